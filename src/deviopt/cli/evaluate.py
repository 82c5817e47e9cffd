"""`deviopt evaluate`."""

import shlex
import shutil
import sys
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from deviopt.cli import build
from deviopt.cli.demo import papers_races
from deviopt.cli.labels import labels_of_files, swept
from deviopt.errors import require_count
from deviopt.evaluation import driver
from deviopt.evaluation.overview import gap_table
from deviopt.evaluation.reference import ReferenceRun
from deviopt.evaluation.report import FILES, has_a_report, write_report
from deviopt.evaluation.results import Results
from deviopt.evaluation.verdict import plain_tables, verdict
from deviopt.problems.family import Family
from deviopt.solvers import Solver
from deviopt.storage.files import refuse_existing
from deviopt.tomography.measured.choice import scan_model
from deviopt.tomography.measured.family import ScanRows


def run(config: DictConfig) -> None:
    folder = build.output_folder(config)
    if not config.overwrite:
        refuse_existing(*(folder / name for name in FILES))
    evaluate(config, folder, {})


def evaluate(config: DictConfig, folder: Path, trained: Mapping[str, Solver[Any]]) -> None:
    """Race the configured solvers and `trained`, write the report, and say where it is."""
    family, described = _family(config)
    options = build.plain(config.evaluation)
    solvers, is_demo = build.named_solvers(config.solvers or []) | {**trained}, config.get("demo")
    # A sweep's jobs do not know of each other's files, so only their paths tell those apart.
    labels = {} if swept("solvers") else labels_of_files(solvers)
    results = driver.evaluate(
        solvers,
        family,
        settings={**described, "evaluation": {**options}} | ({"labels": labels} if labels else {}),
        problems=options.pop("slices"),
        **options,
        **{key: config[key] for key in ("progress", "shard", "shards")},
        seed=require_count("seed", config.seed, least=0),
        rivals=config.solvers is None and build.named_solvers(config.rivals),
        output=None if is_demo else folder,
        overwrite=config.overwrite or has_a_report(folder),  # of the run that is resumed
        reference=reference_run(config),
        device=build.device(config.device),
        title=config.title or _title(config),
    )
    target_gap = config.evaluation.target_gap
    if not is_demo:
        _print_gist(results, folder, target_gap)
        return
    results = Results.merge([results, *papers_races(config)])
    write_report(results, folder, target_gap=target_gap, overwrite=True)
    print(f"\n{plain_tables(results, target_gap)}")
    _print_places(folder)


def publish(results: Results, folder: Path, target_gap: float) -> None:
    write_report(results, folder, target_gap=target_gap, overwrite=True)
    _print_gist(results, folder, target_gap)


def _print_gist(results: Results, folder: Path, target_gap: float) -> None:
    print(f"\n{gap_table(results, target_gap)}\n")
    files = (one.get("labels", {}).items() for one in results.settings.values())
    for path, label in dict(chain(*files)).items():
        print(f"“{label}” is {path}.")
    for group in (shown := results.relabelled()).grouped():
        print(f"{group}: {verdict(shown, group, target_gap)}")
    _print_places(folder)


def _print_places(folder: Path) -> None:
    print(f"\nReport:       {(folder / FILES[0]).resolve()}")
    print(f"TensorBoard:  {_tensorboard()} --logdir {shlex.quote(str(folder.resolve()))}")


def reference_run(config: DictConfig) -> ReferenceRun:
    settings = build.plain(config.reference)
    for key in ("warm_start", "solver"):
        if settings.get(key) is not None:
            _, settings[key] = build.named_solver(config.reference[key])
    return ReferenceRun(**settings)


def _family(config: DictConfig) -> tuple[Family, dict[str, Any]]:
    """With the settings that describe it."""
    if (is_own := build.family_target(config) is not None) or config.input is None:
        keys = ("family",) if is_own else ("problem", "scan", "seed")
        return build.family(config), {key: build.plain(config[key]) for key in keys}
    model = scan_model(config.input, _problem_name(), **build.measured_options(config))
    described = {"problem": model.settings, "scan": model.describe()["scan"]}
    return ScanRows(model, config.evaluation.slices), described


def _problem_name() -> str:
    return str(HydraConfig.get().runtime.choices.get("problem", "problem"))


def _title(config: DictConfig) -> str:
    """A heading that differs between any two jobs of a sweep whose problems differ."""
    if target := build.family_target(config):
        return ", ".join(
            [target, *(build.overrides_of("family.", "family={") if build.is_sweep() else [])]
        )
    size = config.scan.size
    what = f"at {size}×{size}" if config.input is None else "on a measured scan"
    keys = "scan.", "problem.", "data=", "seed=", "weight=", "strength=", "view_step=", "rows="
    changes = build.overrides_of(*keys, *(["input="] if build.is_sweep() else []))
    shown = [change for change in changes if not change.startswith("scan.size")]
    return ", ".join([f"{_problem_name()} {what}", *shown])


def _tensorboard() -> str:
    """The command, with its path if this environment is not activated."""
    beside_python = Path(sys.executable).with_name("tensorboard")
    is_on_path = shutil.which("tensorboard") == str(beside_python)
    needs_path = beside_python.exists() and not is_on_path
    return shlex.quote(str(beside_python)) if needs_path else "tensorboard"
