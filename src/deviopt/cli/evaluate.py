"""`deviopt evaluate`."""

import shlex
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from tqdm.auto import tqdm

from deviopt.cli import build
from deviopt.errors import InputError, require_count, require_positive
from deviopt.evaluation.race import Case, race
from deviopt.evaluation.reference import ReferenceRun
from deviopt.evaluation.report import FILES, figure, write_report
from deviopt.evaluation.results import Results
from deviopt.evaluation.summary import optimum_accuracy, summarise
from deviopt.files import refuse_existing
from deviopt.reconstruction.choice import scan_model
from deviopt.solvers import Solver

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
    count, make_case, described = (_simulated if config.input is None else _measured)(config)
    indices = _shard(config, count)
    if config.solvers is None:
        solvers = build.fitting(build.named_solvers(config.rivals), make_case(0).problem)
    else:
        solvers = build.named_solvers(config.solvers)
    if not (solvers := {**solvers, **trained}):
        raise InputError("There is no solver to evaluate. Name some in solvers=[...].")
    group = config.title or _title(config)
    results = race(
        map(make_case, tqdm(indices, desc="Evaluating", unit="scan", disable=not config.progress)),
        solvers,
        settings.iterations,
        group=group,
        starts=list(settings.starts),
        stop_gap=settings.stop_gap,
        reference=reference_run(config),
    )
    results.settings[group] = {**described, "evaluation": build.plain(settings)}
    publish(results, folder, settings.target_gap)


def publish(results: Results, folder: Path, target_gap: float) -> None:
    """Write the report, and print its gist."""
    page = write_report(results, folder, target_gap=target_gap, overwrite=True)
    for group, solvers in results.grouped().items():
        floor = optimum_accuracy([run for runs in solvers.values() for run in runs])
        rows = [summarise(runs, target_gap) for runs in solvers.values()]
        milestones = sorted({n for row in rows for n in row.mean_gap})
        width = max(len(row.solver) for row in rows)
        print(f"\n{group}: mean gap F − F*")
        print(" " * width + "".join(f"{f'n = {n}':>11}" for n in milestones))
        for row in rows:
            gaps = "".join(f"{figure(row.mean_gap.get(n), floor):>11}" for n in milestones)
            print(f"{row.solver:<{width}}{gaps}{'  diverged' * bool(row.diverged)}")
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

    return len(rows), make_case, {"problem": model.settings, "scan": model.scan.describe()}


def _simulated(config: DictConfig) -> _Cases:
    scanner, make_problem = build.instantiate(config.scan), build.problem_maker(config)
    slices = build.instantiate(config.data).named(config.evaluation.split)
    chosen = evenly_chosen(len(slices), config.evaluation.slices)
    device, seed = build.device(config.device), require_count("seed", config.seed, least=0)

    def make_case(index: int) -> Case:
        image = scanner.image_of(slices[chosen[index]]).to(device)
        problem = scanner.pose(make_problem, image, seed=(seed << 20) + chosen[index])
        return Case(index, problem, scanner.truth(image), scanner.window(config.window))

    described = {key: build.plain(config[key]) for key in ("problem", "scan", "seed")}
    return len(chosen), make_case, described


def evenly_chosen(available: int, wanted: int | None) -> list[int]:
    """At most `wanted` indices, spread over the whole range."""
    count = available if wanted is None else min(require_count("slices", wanted), available)
    return [int(index) for index in (np.arange(count) + 0.5) * available / count]


def _shard(config: DictConfig, count: int) -> range:
    shards = require_count("shards", config.shards)
    if not require_count("shard", config.shard, least=0) < shards <= count:
        raise InputError(f"Choose shard < shards ≤ {count}, not {config.shard} and {shards}.")
    return range(config.shard, count, shards)


def _problem_name() -> str:
    return str(HydraConfig.get().runtime.choices["problem"])


def _title(config: DictConfig) -> str:
    """A heading that differs between any two jobs of a sweep whose problems differ."""
    size = config.scan.size
    what = f"at {size}×{size}" if config.input is None else "on a measured scan"
    keys = [
        "scan.",
        "problem.",
        "data=",
        "seed=",
        "weight=",
        "strength=",
        "view_step=",
        "rows=",
    ]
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
