"""`deviopt.train` and `deviopt.evaluate`: the two commands, from Python.

Lightning and matplotlib are imported only when they are called.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch

from deviopt.errors import InputError
from deviopt.evaluation.entrants import fair_entrants
from deviopt.evaluation.progress import RaceProgress
from deviopt.evaluation.race import Case, race
from deviopt.evaluation.reference import ReferenceRun, with_best_classical
from deviopt.evaluation.results import Results
from deviopt.files import PathLike, refuse_existing
from deviopt.problems.family import Family, FunctionFamily, as_family
from deviopt.solvers import LearnedSolver, Solver
from deviopt.solvers.choice import BASELINES, fitting
from deviopt.solvers.learned.storage import plain_values
from deviopt.training.losses import FinalObjective, Loss

L = TypeVar("L", bound=LearnedSolver[Any])

_USUAL_REFERENCE = ReferenceRun()


def train(
    solver: L,
    family: Family | Callable[[int], Any],
    steps: int = 500,
    *,
    output: PathLike | None = None,
    unroll: int | Sequence[int] = (10, 20),
    learning_rate: float = 3e-3,
    optimiser: str = "adam",
    loss: Loss | None = None,
    pool: int | None = None,
    recompute: bool = True,
    seed: int = 0,
    epoch_steps: int = 50,
    reference: ReferenceRun = _USUAL_REFERENCE,
    test: bool = True,
    overwrite: bool = False,
    progress: bool = True,
    trainer: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
) -> L:
    """Train a learned solver in place on a family of problems, and return it.

    Args:
        family: A function from a seed to a `Problem`, or to (problem, truth). Training draws its
            seeds from 2²⁴ to 2³¹, so smaller ones are unseen.
        output: A folder for `solver.pt`, checkpoints, TensorBoard and the report. The same call
            resumes an interrupted run there. Without it nothing is written.
        unroll: The iterations of a step: one number, or the fewest and the most.
        optimiser: "adam", or "muon", with which small networks learn in fewer steps.
        loss: By default `FinalObjective()`. `LogGap()` and `LogRate()` need each problem's F*,
            so set a `pool`.
        pool: Cycle through this many problems. By default each step has a new one.
        recompute: Redo each iteration in the backward pass, for a fraction of the memory.
        epoch_steps: The steps between validations, and between checkpoints.
        reference: The classical run that finds F*.
        test: With an `output`, end by racing the solver against its former self and the rivals.
        trainer: Arguments of Lightning's `Trainer`, such as `{"devices": 2}` for DDP.
        device: For the families that come with deviopt; by default a CUDA GPU if there is one. A
            function chooses its own.
    """
    from deviopt.evaluation.report import FILES
    from deviopt.training.checkpoints import resumes
    from deviopt.training.harness import SOLVER, Harness, require_learnable
    from deviopt.training.module import Schedule

    require_learnable(solver)
    family, loss = as_family(family), loss or FinalObjective()
    folder = None if output is None else Path(output).expanduser()
    lengths = list(unroll) if isinstance(unroll, Sequence) else [unroll, unroll]
    schedule = Schedule(
        steps, lengths, learning_rate, recompute=recompute, seed=seed, optimiser=optimiser
    )
    shapes = {name: list(values.shape) for name, values in solver.state_dict().items()}
    settings = {
        "solver": {"class": type(solver).__name__, **solver.settings, "weights": shapes},
        "family": _described(family),
        "loss": _described(loss),
        "training": {**asdict(schedule), "pool": pool},
    }
    harness = Harness(
        solver=solver,
        family=family,
        loss=loss,
        schedule=schedule,
        optimum=reference.value,
        settings=plain_values(settings),
        folder=folder,
        pool=pool,
        epoch_steps=epoch_steps,
        validation_iterations=schedule.unroll[0],
        baselines=BASELINES,
        trainer=trainer or {},
        progress=progress,
        device=None if device is None else torch.device(device),
    )
    if folder is None:
        harness.run()
        return solver
    if resumes(folder, harness.settings, [SOLVER, *FILES], overwrite):
        refuse_existing(folder / (FILES[0] if test else SOLVER))
    before = {"before training": copy.deepcopy(solver).eval()} if test else {}
    if harness.run() and test:
        solvers, length = {"trained": solver, **before}, 10 * schedule.unroll[1]
        evaluate(
            solvers,
            family,
            length,
            output=folder,
            reference=reference,
            device=harness.place,
            overwrite=True,
            progress=progress,
        )
    return solver


def evaluate(
    solvers: Mapping[str, Solver[Any]],
    family: Family | Callable[[int], Any],
    iterations: int = 200,
    *,
    problems: int = 8,
    rivals: bool = True,
    output: PathLike | None = None,
    reference: ReferenceRun = _USUAL_REFERENCE,
    device: torch.device | str = "cpu",
    overwrite: bool = False,
    progress: bool = False,
) -> Results:
    """Race solvers, given by their labels, on a family's test problems: the seeds 0, 1, 2 and on.

    Args:
        rivals: Add the usual classical solvers that fit, the strongest that are known, and each
            trained solver's untrained twin.
        output: A folder for the report. Without it nothing is written.
        device: For the families that come with deviopt. A function chooses its own.
    """
    from deviopt.evaluation.report import FILES, write_report

    if not isinstance(solvers, Mapping):
        raise InputError("Give the solvers by their labels, as in {'mine': solver}.")
    folder, family = None if output is None else Path(output).expanduser(), as_family(family)
    if folder is not None and not overwrite:
        refuse_existing(*(folder / name for name in FILES))
    makers, device = family.held_out("test", problems), torch.device(device)
    twins: dict[str, str | None] = {}
    if rivals:
        problem = makers[0](device).problem
        solvers = {**with_best_classical(fitting(BASELINES, problem), problem), **solvers}
        solvers, twins = fair_entrants(solvers, problem)
    cases = (Case(index, *make(device)) for index, make in enumerate(makers))
    group = _described(family).partition("(")[0]
    with RaceProgress(len(makers), progress) as bar:
        results = race(cases, solvers, iterations, group=group, reference=reference, progress=bar)
    results.twins[group] = twins
    results.settings[group] = {"family": _described(family), "iterations": iterations}
    if folder is not None:
        write_report(results, folder, overwrite=True)
    return results


def _described(item: Any) -> str:
    """A name with any plain settings, which is the same in every process."""
    if isinstance(item, FunctionFamily):
        return _described(item.function)
    if isinstance(item, list | tuple):
        is_plain = all(isinstance(part, int | float | str) for part in item)
        return repr(list(item)) if is_plain else f"<{len(item)} items>"
    if isinstance(item, int | float | str | None):
        return repr(item)
    name = getattr(item, "__name__", type(item).__name__)
    settings = {f.name: getattr(item, f.name) for f in fields(item)} if is_dataclass(item) else {}
    if isinstance(item, partial):
        name = _described(item.func)
        settings = {f"#{i}": argument for i, argument in enumerate(item.args)} | item.keywords
    listed = ", ".join(f"{key}={_described(value)}" for key, value in settings.items())
    return f"{name}({listed})" if listed else name
