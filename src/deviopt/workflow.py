"""`deviopt.train` and `deviopt.train_prior`, which the command `train` calls too.

Lightning and matplotlib are imported only when one is called.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import torch

from deviopt.errors import InputError, require_count
from deviopt.evaluation.driver import evaluate
from deviopt.evaluation.reference import ReferenceRun
from deviopt.problems.family import Family, as_family, described
from deviopt.problems.ridge import RidgePrior, save_prior
from deviopt.solvers import LearnedSolver, Solver
from deviopt.solvers.choice import BASELINES, fitting, solver_named, to_train_on
from deviopt.solvers.learned.recipe import TrainingRecipe
from deviopt.solvers.learned.storage import contents_of, save_solver
from deviopt.storage.files import PathLike, refuse_existing
from deviopt.storage.tensor_files import plain_values
from deviopt.training import losses
from deviopt.training.losses import Loss, needs_minimiser

L = TypeVar("L", bound=LearnedSolver[Any])

_USUAL_REFERENCE = ReferenceRun()
SOLVER, PRIOR = "solver.pt", "prior.pt"


def train(
    solver: L | Literal["auto"],
    family: Family | Callable[[int], Any],
    steps: int = 500,
    *,
    output: PathLike | None = None,
    unroll: int | Sequence[int] | None = None,
    learning_rate: float | None = None,
    optimiser: str | Callable[..., torch.optim.Optimizer] | None = None,
    scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
    loss: Loss | Callable[..., torch.Tensor] | None = None,
    pool: int | None = None,
    recompute: bool | None = None,
    seed: int = 0,
    epoch_steps: int = 50,
    reference: ReferenceRun | None = None,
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

    Without a `loss`, the solver's own recipe gives that and whatever is left out of `unroll`,
    `learning_rate`, `optimiser`, `pool`, `recompute` and `reference`.

    Args:
        solver: With "auto", the shipped solver that suits the family, or else an untrained one.
        family: A function from a seed to a `Problem`, or to (problem, truth). Training draws its
            seeds from 2²⁴ to 2³¹, so smaller ones are unseen.
        output: A folder for `solver.pt`, checkpoints, TensorBoard and the report. The same call
            resumes an interrupted run there. Without it nothing is written.
        unroll: The iterations of a step: one number, or the fewest and the most, as in (10, 20).
        learning_rate: Without one, short trials find it, and the solver ends with the weights
            that did best in validation. With one, it ends with the last weights.
        optimiser: "adam", "adamw", or "muon", with which small networks learn in fewer steps. Or
            a function of the parameters and `lr`, such as `partial(SGD, momentum=0.9)`.
        scheduler: A function of the optimiser, such as `partial(StepLR, step_size=100)`. It
            replaces the cosine decay.
        loss: `FinalObjective()`, `LogGap()` or `LogRate()`. The last two need each problem's F*,
            so set a `pool`. A plain function is given what its arguments name, among `x`,
            `iterates`, `objective`, `optimum`, `truth` and `problem`.
        pool: Cycle through this many problems. By default each step has a new one.
        recompute: Redo each iteration in the backward pass, for a fraction of the memory.
        epoch_steps: The steps between validations, and between checkpoints.
        reference: The classical run that finds F*.
        test: With an `output`, end by racing the solver against its former self and the rivals.
            With "own", `on_end` writes that report, and the run is not finished without it.
        trainer: Arguments of Lightning's `Trainer`, such as `{"devices": 2}` for DDP. A `logger`
            and `callbacks` join the usual ones. `max_time` pauses the run, which can be resumed.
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
    from deviopt.training.harness import fitted
    from deviopt.training.module import SolverTraining, require_learnable
    from deviopt.training.schedule import Schedule
    from deviopt.training.solver_validation import SolverValidation
    from deviopt.training.trainer import likely_device

    family = as_family(family)
    example = cache(lambda: family.training_problem(family.batches(seed)[0]))
    solver = cast(L, to_train_on(example())) if solver == "auto" else cast(L, solver)
    require_learnable(solver)
    has_its_own = loss is None and type(solver).recipe is not LearnedSolver.recipe
    recipe = solver.recipe(example()) if has_its_own else TrainingRecipe()
    loss = loss or getattr(losses, recipe.loss)(**recipe.loss_settings)
    reference = reference or ReferenceRun(**recipe.reference)
    if pool is None and recipe.steps_per_problem is not None:
        pool = max(require_count("steps", steps) // recipe.steps_per_problem, min(steps, 4))
    if learning_rate is None and optimiser is None:  # a recipe's rate is for its own optimiser
        learning_rate = recipe.learning_rate
    test = test if test == "own" else bool(test)
    folder = None if output is None else Path(output).expanduser()
    schedule = Schedule(
        steps,
        recipe.unroll if unroll is None else unroll,
        learning_rate,
        cosine_decay=cosine_decay,
        patience=patience,
        recompute=recipe.recompute if recompute is None else recompute,
        seed=seed,
        optimiser=recipe.optimiser if optimiser is None else optimiser,
        scheduler=scheduler,
        pool=pool,
    )
    shapes = {key: list(values.shape) for key, values in solver.state_dict().items()}
    settings = settings or {
        "solver": {"class": type(solver).__name__, **solver.settings, "weights": shapes},
        "family": described(family),
        "loss": described(loss),
        "training": schedule.described(),
    }
    home = likely_device(trainer, device)
    optimum = reference.minimiser if needs_minimiser(loss) else reference.value
    module = SolverTraining(solver, family, loss, schedule, optimum, plain_values(settings), home)
    module.validation = SolverValidation(
        module.validation_examples(validation_problems),
        fitting(baselines, module.first_problem),
        schedule.unroll[0] if validation_iterations is None else validation_iterations,
        reference.minimiser,
    )
    before = copy.deepcopy(solver).eval() if folder and test is True else solver
    if folder is not None:  # what would fail after the training fails now
        contents_of(solver)
        if test is True:
            family.held_out("test")
    with fitted(
        module,
        folder,
        [SOLVER, *FILES],
        FILES[0] if test else SOLVER,
        overwrite=overwrite,
        trainer=trainer,
        device=device,
        epoch_steps=epoch_steps,
        workers=workers,
        validates=bool(validation_problems) and family.has_validation,
        progress=progress,
        name=name,
        on_start=on_start,
    ) as run:
        scale = torch.as_tensor(module.first_problem.operator.unscaled()[0], dtype=torch.float64)
        horizon = max(schedule.unroll[1], getattr(loss, "longest", 0))
        own = {"horizon": horizon, "operator_scale": scale.item()}
        solver.eval().trained_for = run.record | own
        if run.folder is None:
            return solver
        save_solver(solver, run.folder / SOLVER, overwrite=run.folder / SOLVER not in run.absent)
        if not run.is_finished:
            return solver
        refuse_existing(*(path for path in run.absent if test and path.name != SOLVER))
        on_end(solver)
        if test is True:
            evaluate(
                {"trained": solver, "before training": before},
                family,
                10 * schedule.unroll[1],
                output=run.folder,
                reference=reference,
                device=home,
                overwrite=overwrite or has_a_report(run.folder),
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
    from deviopt.training.harness import fitted
    from deviopt.training.prior import PriorTraining, PriorValidation
    from deviopt.training.schedule import Schedule
    from deviopt.training.trainer import likely_device

    if not isinstance(prior, RidgePrior) or (output and type(prior) is not RidgePrior):
        raise InputError(f"train_prior takes a RidgePrior, not a {type(prior).__name__}.")
    family, folder = as_family(family), None if output is None else Path(output).expanduser()
    of_schedule = {key: options.pop(key) for key in options.keys() & Schedule.__annotations__}
    schedule = Schedule(steps, unroll, learning_rate, **of_schedule)
    settings = settings or {
        "prior": prior.settings,
        "family": described(family),
        "training": schedule.described(),
    }
    solver = None if solver is None else solver_named(solver)
    module = PriorTraining(
        prior, family, solver, schedule, plain_values(settings), likely_device(trainer, device)
    )
    count = options.pop("validation_problems", 2)
    module.validation = PriorValidation(module.validation_examples(count))
    options |= {"overwrite": overwrite, "trainer": trainer, "device": device, "on_start": on_start}
    validates = bool(count) and family.has_validation
    with fitted(module, folder, [PRIOR], PRIOR, validates=validates, **options) as run:
        prior.requires_grad_(False).trained_for = run.record
        if run.folder is not None:
            save_prior(prior, run.folder / PRIOR, overwrite=run.folder / PRIOR not in run.absent)
    return prior
