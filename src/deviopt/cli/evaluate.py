"""`deviopt evaluate`."""

import shlex
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from deviopt.cli import build
from deviopt.errors import InputError, require_count, require_positive
from deviopt.evaluation.entrants import fair_entrants
from deviopt.evaluation.overview import gap_table
from deviopt.evaluation.progress import RaceProgress
from deviopt.evaluation.race import Case, race
from deviopt.evaluation.reference import ReferenceRun, with_best_classical
from deviopt.evaluation.report import FILES, write_report
from deviopt.evaluation.results import Results
from deviopt.files import refuse_existing
from deviopt.problems.family import evenly_chosen
from deviopt.solvers import Solver
from deviopt.tomography.measured.choice import scan_model

_Cases = tuple[int, Callable[[int], Case], dict[str, Any]]  # their number, maker and settings


def run(config: DictConfig) -> None:
    """Race the configured solvers."""
    if build.overrides_of("solver=", "solver."):
        raise InputError("evaluate takes a list: write solvers=[fista,solver.pt], not solver=.")
    folder = build.output_folder(config)
    if not config.overwrite:
        refuse_existing(*(folder / name for name in FILES))
    evaluate(config, folder, {})


def evaluate(config: DictConfig, folder: Path, trained: Mapping[str, Solver[Any]]) -> None:
    """Race the configured solvers and `trained`, write the report, and say where it is."""
    settings = config.evaluation
    require_positive("evaluation.target_gap", settings.target_gap)
    is_own = build.family_target(config) is not None
    is_measured = config.input is not None and not is_own
    count, make_case, described = (_measured if is_measured else _of_family)(config)
    indices = _shard(config, count)
    problem = make_case(0).problem
    if config.solvers is None:
        solvers = build.fitting(build.named_solvers(config.rivals), problem)
        solvers = with_best_classical(solvers, problem) if is_own else solvers
    else:
        solvers = build.named_solvers(config.solvers)
    if not (solvers := {**solvers, **trained}):
        raise InputError("There is no solver to evaluate. Name some in solvers=[...].")
    twins: dict[str, str | None] = {}
    if settings.get("fair", False):  # a saved config that lacks the key races as it did
        solvers, twins = fair_entrants(solvers, problem)
    group = config.title or _title(config)
    with RaceProgress(len(indices), config.progress) as progress:
        results = race(
            map(make_case, indices),
            solvers,
            settings.iterations,
            group=group,
            starts=settings.starts or [None],
            stop_gap=settings.stop_gap,
            reference=reference_run(config),
            set_up=settings.get("set_up", True),
            progress=progress,
        )
    results.twins[group] = twins
    results.settings[group] = {**described, "evaluation": build.plain(settings)}
    publish(results, folder, settings.target_gap)


def publish(results: Results, folder: Path, target_gap: float) -> None:
    """Write the report, and print its gist."""
    page = write_report(results, folder, target_gap=target_gap, overwrite=True)
    print(f"\n{gap_table(results, target_gap)}")
    print(f"\nReport:       {page.resolve()}")
    print(f"TensorBoard:  {_tensorboard()} --logdir {shlex.quote(str(folder.resolve()))}")


def reference_run(config: DictConfig) -> ReferenceRun:
    """The classical run for F*."""
    settings = build.plain(config.reference)
    if settings["warm_start"] is not None:
        _, settings["warm_start"] = build.named_solver(config.reference.warm_start)
    return ReferenceRun(**settings)


def _measured(config: DictConfig) -> _Cases:
    if build.overrides_of("problem.", "scan."):
        raise InputError("With input=, the scan is as measured: set only weight= or strength=.")
    model = scan_model(config.input, _problem_name(), **build.measured_options(config))
    rows, device = evenly_chosen(len(model), config.evaluation.slices), build.device(config.device)

    def make_case(index: int) -> Case:
        return Case(index, model.problem(rows[index], device))

    return len(rows), make_case, {"problem": model.settings, "scan": model.describe()["scan"]}


def _of_family(config: DictConfig) -> _Cases:
    device, seed = build.device(config.device), require_count("seed", config.seed, least=0)
    makers = build.family(config).held_out(config.evaluation.split, config.evaluation.slices, seed)
    keys = ("family",) if build.family_target(config) else ("problem", "scan", "seed")
    described = {key: build.plain(config[key]) for key in keys}
    return len(makers), lambda index: Case(index, *makers[index](device)), described


def _shard(config: DictConfig, count: int) -> range:
    shards = require_count("shards", config.shards)
    if not require_count("shard", config.shard, least=0) < shards <= count:
        raise InputError(f"Choose shard < shards ≤ {count}, not {config.shard} and {shards}.")
    return range(config.shard, count, shards)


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
    return (
        "tensorboard"
        if is_on_path or not beside_python.exists()
        else shlex.quote(str(beside_python))
    )
