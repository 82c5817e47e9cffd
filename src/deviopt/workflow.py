"""`deviopt.train`, which the command of that name calls too.

Lightning and matplotlib are imported only when it is called.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch

from deviopt.errors import InputError
from deviopt.evaluation.driver import evaluate
from deviopt.evaluation.reference import ReferenceRun
from deviopt.files import PathLike, alone_in, refuse_existing
from deviopt.problems.family import Family, as_family, described
from deviopt.solvers import LearnedSolver, Solver
from deviopt.solvers.choice import BASELINES
from deviopt.solvers.learned.storage import plain_values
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
    learning_rate: float = 3e-3,
    optimiser: str = "adam",
    loss: Loss | None = None,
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
        optimiser: "adam", or "muon", with which small networks learn in fewer steps.
        loss: By default `FinalObjective()`. `LogGap()` and `LogRate()` need each problem's F*,
            so set a `pool`.
        pool: Cycle through this many problems. By default each step has a new one.
        recompute: Redo each iteration in the backward pass, for a fraction of the memory.
        epoch_steps: The steps between validations, and between checkpoints.
        reference: The classical run that finds F*.
        test: With an `output`, end by racing the solver against its former self and the rivals.
            With "own", `on_end` writes that report, and the run is not finished without it.
        trainer: Arguments of Lightning's `Trainer`, such as `{"devices": 2}` for DDP.
        device: For the families that come with deviopt; by default a CUDA GPU if there is one. A
            function chooses its own.
        patience: So many steps in a row that are not finite stop the run.
        validation_iterations: By default the fewest of `unroll`. The `baselines` run as long.
        settings: Plain values that describe the run, in place of its arguments. A checkpoint
            resumes only with the same.
        on_start: Called in the main process, once the run may write to `output`. `on_end` is
            called there with the solver, once that is saved.
    """
    from lightning.pytorch.utilities import rank_zero_only

    from deviopt.evaluation.report import FILES, has_a_report
    from deviopt.training.checkpoints import resumes
    from deviopt.training.harness import SOLVER, Harness, require_learnable
    from deviopt.training.module import Schedule

    require_learnable(solver)
    test = test if test == "own" else bool(test)
    family, loss = as_family(family), loss or FinalObjective()
    folder = None if output is None else Path(output).expanduser()
    lengths = list(unroll) if isinstance(unroll, Sequence) else [unroll, unroll]
    schedule = Schedule(
        steps,
        lengths,
        learning_rate,
        cosine_decay=cosine_decay,
        patience=patience,
        recompute=recompute,
        seed=seed,
        optimiser=optimiser,
    )
    shapes = {name: list(values.shape) for name, values in solver.state_dict().items()}
    settings = settings or {
        "solver": {"class": type(solver).__name__, **solver.settings, "weights": shapes},
        "family": described(family),
        "loss": described(loss),
        "training": {**asdict(schedule), "pool": pool},
    }
    harness = Harness(
        solver=solver,
        family=family,
        loss=loss,
        schedule=schedule,
        optimum=reference.minimiser if needs_minimiser(loss) else reference.value,
        settings=plain_values(settings),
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
    with nullcontext() if getattr(rank_zero_only, "rank", 0) else alone_in(folder):
        if resumes(folder, harness.settings, results, overwrite) and last.exists():
            raise FinishedRunError(f"{last} exists. Choose another output, or set overwrite=true.")
        # What appears under these names meanwhile is someone else's.
        absent = [folder / name for name in results if not (overwrite or (folder / name).exists())]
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
