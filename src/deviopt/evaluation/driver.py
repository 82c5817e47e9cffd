"""`deviopt.evaluate`, which the command of that name calls too."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import torch

from deviopt.errors import InputError, require_count, require_positive
from deviopt.evaluation.candidates import changed, settings_to_try
from deviopt.evaluation.entrants import fair_entrants, with_the_field
from deviopt.evaluation.progress import RaceProgress
from deviopt.evaluation.race import Case, race
from deviopt.evaluation.reference import ReferenceRun, with_best_classical
from deviopt.evaluation.results import Results
from deviopt.evaluation.summary import resolution
from deviopt.evaluation.tuning import Candidate, Tuning
from deviopt.problems.family import Family, as_family, described
from deviopt.runtime.devices import usual_device
from deviopt.runtime.samples import ratio
from deviopt.solvers import Solver
from deviopt.solvers.choice import BASELINES, fitting, solver_named
from deviopt.solvers.starts import Start
from deviopt.storage.files import PathLike, refuse_existing
from deviopt.storage.locks import alone_in

_USUAL_REFERENCE = ReferenceRun()
_VALIDATION_PROBLEMS = 2


def evaluate(
    solvers: Mapping[str, Solver[Any] | PathLike],
    family: Family | Callable[[int], Any],
    iterations: int = 200,
    *,
    problems: int | None = 8,
    rivals: bool | Mapping[str, Solver[Any]] = True,
    fair: bool | None = None,
    tune: bool = False,
    output: PathLike | None = None,
    reference: ReferenceRun = _USUAL_REFERENCE,
    device: torch.device | str | None = None,
    overwrite: bool = False,
    progress: bool = False,
    split: str = "test",
    seed: int = 0,
    starts: Sequence[str | None] | None = None,
    target_gap: float = 1e-5,
    stop_gap: float | None = None,
    set_up: bool = True,
    shard: int = 0,
    shards: int = 1,
    title: str | None = None,
    settings: dict[str, Any] | None = None,
) -> Results:
    """Race solvers, given by their labels, on a family's test problems: the seeds 0, 1, 2 and on.

    Args:
        rivals: Add the usual classical solvers, or those given here, if they fit; and the one that
            finds F*.
        fair: Add each trained solver's untrained twin, and its strongest rivals. By default this
            follows `rivals`.
        tune: First choose the settings of twins and rivals, and every solver's start, on two
            validation problems. Unless `fair` is off, the field of rivals is widened too.
        output: A folder for the report. Without it nothing is written.
        device: For the families that come with deviopt; by default a CUDA GPU if there is one. A
            function chooses its own.
        seed: For the noise of simulated scans.
        starts: Every solver runs from each of these, or with `tune` from its best.
        target_gap: Calls and seconds are counted up to this (F − F*)/F*. `stop_gap` ends a run.
        set_up: Each run's seconds include the norms, tables and models that it needs.
        shard: This job's part of the problems, out of `shards`.
        title: The report's heading. `settings` are the plain values that it lists.
    """
    from deviopt.evaluation.report import FILES, write_report  # matplotlib is slow to load

    if not isinstance(solvers, Mapping):
        raise InputError("Give the solvers by their labels, as in {'mine': solver}.")
    require_positive("target_gap", target_gap)
    folder, family = None if output is None else Path(output).expanduser(), as_family(family)
    if folder is not None and not overwrite:
        refuse_existing(*(folder / name for name in FILES))
    makers, device = family.held_out(split, problems, seed), torch.device(device or usual_device())
    if not require_count("shard", shard, least=0) < require_count("shards", shards) <= len(makers):
        raise InputError(f"Choose shard < shards ≤ {len(makers)}, not {shard} and {shards}.")
    if tune and shards > 1:
        raise InputError(
            "Each shard would tune for itself, and choose differently. Leave shards out."
        )

    first, twins = cache(lambda: makers[0](device).problem), dict[str, str | None]()
    field = {label: solver_named(solver) for label, solver in solvers.items()}
    if rivals is not False:
        usual = fitting(BASELINES if rivals is True else rivals, first())
        field = with_best_classical(usual, first()) | field
    if fair or (fair is None and rivals is not False):
        field, twins = fair_entrants(field, first())
        field = with_the_field(field, first()) if tune else field
    if not field:
        raise InputError("There is no solver to evaluate. Name some in solvers=[...].")

    group, indices = title or described(family).partition("(")[0], range(shard, len(makers), shards)
    listed = {**(settings or {"family": described(family), "iterations": iterations})}
    origins: Sequence[Start] | dict[str, Start] = starts or [None]
    place = nullcontext() if folder is None else alone_in(folder)
    with place, RaceProgress(len(indices), progress) as bar:
        if tune:
            bar.show(0, "finding F* for validation")
            cases = _validation_cases(family, seed, device, reference, target_gap)
            origins, listed["tuned"] = {}, {}
            for label, solver in field.items():
                bar.show(0, f"tuning {label}")
                best = _tuned(solver, cases, iterations, starts or first().starts, set_up)
                field[label], origins[label] = changed(solver, best.settings), best.start
                changes = (f"{k}={v}" for k, v in best.settings.items() if v is not None)
                listed["tuned"][label] = {"start": best.start, "settings": ", ".join(changes)}
        results = race(
            (Case(index, *makers[index](device)) for index in indices),
            field,
            iterations,
            group=group,
            starts=origins,
            stop_gap=stop_gap,
            reference=reference,
            set_up=set_up,
            progress=bar,
        )
        bar.show(len(indices), "")
        results.twins[group], results.settings[group] = twins, listed
        if folder is not None:
            write_report(results, folder, target_gap=target_gap, overwrite=overwrite)
    return results


def _validation_cases(
    family: Family, seed: int, device: torch.device, reference: ReferenceRun, gap: float
) -> list[Case]:
    """Their goal is the gap, or the least that the accuracy of F* can bear."""
    cases = []
    for index, make in enumerate(family.held_out("val", _VALIDATION_PROBLEMS, seed)):
        optimum = reference((case := Case(index, *make(device))).problem)
        least = resolution(float(ratio(optimum.accuracy, optimum.value.abs()).max()))
        cases.append(case.to_gap(optimum.value, max(gap, least)))
    return cases


def _tuned(
    solver: Solver[Any],
    cases: list[Case],
    iterations: int,
    starts: Sequence[str | None],
    set_up: bool,
) -> Candidate:
    tuning = Tuning(cases, lambda who: changed(solver, who.settings), iterations, starts, set_up)
    candidates = (Candidate("", settings) for settings in settings_to_try(solver, cases[0].problem))
    return tuning.ranked(map(tuning.searched, candidates))[0][0]
