"""`deviopt.train` and `deviopt.train_prior`, which the command `train` calls too.

Lightning and matplotlib are imported only when one is called.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch

from deviopt.errors import InputError
from deviopt.evaluation.driver import evaluate
from deviopt.evaluation.reference import ReferenceRun
from deviopt.files import PathLike, alone_in, refuse_existing
from deviopt.problems.family import Family, as_family, described
from deviopt.problems.ridge import RidgePrior
from deviopt.solvers import LearnedSolver, Solver
from deviopt.solvers.choice import BASELINES, solver_named
from deviopt.tensor_files import plain_values
from deviopt.training.losses import FinalObjective, Loss, needs_minimiser

L = TypeVar("L", bound=LearnedSolver[Any])

_USUAL_REFERENCE = ReferenceRun()


class FinishedRunError(InputError):
    """The output already holds the end of this very run."""


def train(
    solver: L,
    family: Family | Callable[[int], Any],
    steps: int = 500,
    *,
    output: PathLike | None = None,
    unroll: int | Sequence[int] = (10, 20),
    learning_rate: float | None = None,
    optimiser: str | Callable[..., torch.optim.Optimizer] = "adam",
    scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
    loss: Loss | Callable[..., torch.Tensor] | None = None,
    pool: int | None = None,
    recompute: bool = True,
    seed: int = 0,
    epoch_steps: int = 50,
    reference: ReferenceRun = _USUAL_REFERENCE,
    test: bool | Literal["own"] = True,
    overwrite: bool = False,
    progress: bool = True,
    trainer: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    cosine_decay: bool = True,
    patience: int = 10,
    workers: int = 0,
    validation_problems: int = 2,
    validation_iterations: int | None = None,
    baselines: Mapping[str, Solver[Any]] = BASELINES,
    settings: dict[str, Any] | None = None,
    name: str = "training",
    on_start: Callable[[], None] = lambda: None,
    on_end: Callable[[L], None] = lambda _: None,
) -> L:
    """Train a learned solver in place on a family of problems, and return it.

    Args:
        family: A function from a seed to a `Problem`, or to (problem, truth). Training draws its
            seeds from 2²⁴ to 2³¹, so smaller ones are unseen.
        output: A folder for `solver.pt`, checkpoints, TensorBoard and the report. The same call
            resumes an interrupted run there. Without it nothing is written.
        unroll: The iterations of a step: one number, or the fewest and the most.
        learning_rate: Without one, short trials find it, and the solver ends with the weights
            that did best in validation. With one, it ends with the last weights.
        optimiser: "adam", "adamw", or "muon", with which small networks learn in fewer steps. Or
            a function of the parameters and `lr`, such as `partial(SGD, momentum=0.9)`.
        scheduler: A function of the optimiser, such as `partial(StepLR, step_size=100)`. It
            replaces the cosine decay.
        loss: By default `FinalObjective()`. `LogGap()` and `LogRate()` need each problem's F*,
            so set a `pool`. A plain function is given what its arguments name, among `x`,
            `iterates`, `objective`, `optimum`, `truth` and `problem`.
        pool: Cycle through this many problems. By default each step has a new one.
        recompute: Redo each iteration in the backward pass, for a fraction of the memory.
        epoch_steps: The steps between validations, and between checkpoints.
        reference: The classical run that finds F*.
        test: With an `output`, end by racing the solver against its former self and the rivals.
            With "own", `on_end` writes that report, and the run is not finished without it.
        trainer: Arguments of Lightning's `Trainer`, such as `{"devices": 2}` for DDP. A `logger`
            and `callbacks` join the usual ones.
        device: For the families that come with deviopt; by default a CUDA GPU if there is one. A
            function chooses its own.
        patience: So many steps in a row that are not finite stop the run.
        validation_iterations: By default the fewest of `unroll`. The `baselines` run as long.
        settings: Plain values that describe the run, in place of its arguments. A checkpoint
            resumes only with the same.
        name: Of the run in TensorBoard.
        on_start: Called in the main process, once the run may write to `output`. `on_end` is
            called there with the solver, once that is saved.
    """
    from deviopt.evaluation.report import FILES, has_a_report
    from deviopt.training.harness import SOLVER, Harness, require_learnable
    from deviopt.training.schedule import Schedule

    require_learnable(solver)
    test = test if test == "own" else bool(test)
    family, loss = as_family(family), loss or FinalObjective()
    folder = None if output is None else Path(output).expanduser()
    schedule = Schedule(
        steps,
        _range_of(unroll),
        learning_rate,
        cosine_decay=cosine_decay,
        patience=patience,
        recompute=recompute,
        seed=seed,
        optimiser=optimiser,
        scheduler=scheduler,
    )
    shapes = {key: list(values.shape) for key, values in solver.state_dict().items()}
    settings = settings or {
        "solver": {"class": type(solver).__name__, **solver.settings, "weights": shapes},
        "family": described(family),
        "loss": described(loss),
        "training": {**schedule.described(), "pool": pool},
    }
    harness = Harness(
        solver=solver,
        family=family,
        loss=loss,
        schedule=schedule,
        optimum=reference.minimiser if needs_minimiser(loss) else reference.value,
        minimiser=reference.minimiser,
        settings=plain_values(settings),
        name=name,
        folder=folder,
        pool=pool,
        epoch_steps=epoch_steps,
        workers=workers,
        validation_problems=validation_problems,
        validation_iterations=schedule.unroll[0]
        if validation_iterations is None
        else validation_iterations,
        baselines=baselines,
        trainer=trainer or {},
        progress=progress,
        device=None if device is None else torch.device(device),
    )
    if folder is None:
        harness.run()
        return solver
    results, last = [SOLVER, *FILES], folder / (FILES[0] if test else SOLVER)
    with _claimed(folder, harness.settings, results, last, overwrite):
        # What appears under these names meanwhile is someone else's.
        absent = [folder / file for file in results if not (overwrite or (folder / file).exists())]
        before = copy.deepcopy(solver).eval() if test is True else solver
        if test is True:
            family.held_out("test")  # what would fail after the training fails now
        if not harness.run(on_start, folder / SOLVER not in absent):
            return solver
        refuse_existing(*(path for path in absent if test and path.name != SOLVER))
        on_end(solver)
        if test is True:
            evaluate(
                {"trained": solver, "before training": before},
                family,
                10 * schedule.unroll[1],
                output=folder,
                reference=reference,
                device=harness.place,
                overwrite=overwrite or has_a_report(folder),
                progress=progress,
            )
    return solver


def train_prior(
    prior: RidgePrior,
    family: Family | Callable[[int], Any],
    steps: int = 500,
    *,
    output: PathLike | None = None,
    solver: Solver[Any] | PathLike | None = None,
    unroll: int | Sequence[int] = 60,
    learning_rate: float | None = None,
    overwrite: bool = False,
    device: torch.device | str | None = None,
    trainer: Mapping[str, Any] | None = None,
    settings: dict[str, Any] | None = None,
    on_start: Callable[[], None] = lambda: None,
    **options: Any,
) -> RidgePrior:
    """Learn a prior's filters in place, so that minimisers come close to the truth, and return it.

    Args:
        family: A function from a seed to (problem, truth). If the problem has a prior, the learned
            one takes its place, and its weight too.
        output: A folder for `prior.pt`, checkpoints and TensorBoard. The same call resumes there.
        solver: It finds each minimiser, and then its gradient. By default a quasi-Newton solver.
        unroll: The iterations for a minimiser. Too few spoil its gradient, which takes a third.
        options: `optimiser`, `scheduler`, `cosine_decay`, `patience`, `seed`, `pool`,
            `epoch_steps`, `workers`, `validation_problems`, `progress` and `name`. `train`
            explains these and the rest.
    """
    from deviopt.training.prior_harness import PRIOR, PriorHarness
    from deviopt.training.schedule import Schedule

    if not isinstance(prior, RidgePrior):
        raise InputError(f"train_prior takes a RidgePrior, not a {type(prior).__name__}.")
    family, folder = as_family(family), None if output is None else Path(output).expanduser()
    of_schedule = {key: options.pop(key) for key in options.keys() & Schedule.__annotations__}
    schedule = Schedule(steps, _range_of(unroll), learning_rate, **of_schedule)
    settings = settings or {
        "prior": prior.settings,
        "family": described(family),
        "training": {**schedule.described(), "pool": options.get("pool")},
    }
    harness = PriorHarness(
        prior=prior,
        solver=None if solver is None else solver_named(solver),
        family=family,
        schedule=schedule,
        settings=plain_values(settings),
        folder=folder,
        trainer=trainer or {},
        device=None if device is None else torch.device(device),
        **options,
    )
    if folder is None:
        harness.run()
        return prior
    with _claimed(folder, harness.settings, [PRIOR], folder / PRIOR, overwrite):
        harness.run(on_start, overwrite)
    return prior


def _range_of(unroll: int | Sequence[int]) -> list[int]:
    return list(unroll) if isinstance(unroll, Sequence) else [unroll, unroll]


@contextmanager
def _claimed(
    folder: Path, settings: dict[str, Any], results: list[str], last: Path, overwrite: bool
) -> Iterator[None]:
    """The folder, if it is free or holds the beginning of this very run."""
    from lightning.pytorch.utilities import rank_zero_only

    from deviopt.training.checkpoints import resumes

    with nullcontext() if getattr(rank_zero_only, "rank", 0) else alone_in(folder):
        if resumes(folder, settings, results, overwrite) and last.exists():
            raise FinishedRunError(f"{last} exists. Choose another output, or set overwrite=true.")
        yield
