"""Which problem to pose for a scan, and which solver to run on it."""

import math
from dataclasses import dataclass, fields
from typing import Any

import torch

from deviopt.errors import InputError, require_count
from deviopt.runtime.limits import gigabytes_allowed
from deviopt.solvers import LearnedSolver, Solver
from deviopt.solvers.base import choices_for
from deviopt.solvers.choice import solver_named
from deviopt.solvers.starts import best_start
from deviopt.storage.files import PathLike
from deviopt.storage.migrations import trained_problems
from deviopt.tomography.measured.by_fdk import ByFDK
from deviopt.tomography.measured.cone import ConeModel
from deviopt.tomography.measured.footprint import (
    gigabytes_for_a_weight,
    gigabytes_for_rows,
    require_fit,
    require_rows_to_fit,
)
from deviopt.tomography.measured.jobs import (
    Job,
    RowByRow,
    WholeVolume,
)
from deviopt.tomography.measured.model import ModelOptions, Recipe, ScanModel, digest
from deviopt.tomography.measured.recipes import MODELS, RECIPES
from deviopt.tomography.measured.sweeps import BySweeps
from deviopt.tomography.measured.transmission import TransmissionModel

_FILLS_A_CPU, _FILLS_A_GPU, _MOST_ROWS = 1 << 21, 1 << 26, 256  # pixels or readings; and rows


@dataclass(frozen=True)
class Choice:
    """What the user asked of the method. `reconstruct` explains each."""

    solver: Solver[Any] | PathLike | None
    problem: str | None
    iterations: int | None
    tolerance: float | None
    filter_name: str
    memory: float | None
    accuracy: float | None = None
    batch_size: int | None = None


def scan_model(input: PathLike, problem: str | None = None, **options: Any) -> ScanModel:
    """Open a scan for a problem. `options` are those of `ScanOptions` and `ModelOptions`."""
    name = problem or "huber_tv"
    names = [option.name for option in fields(ModelOptions)]
    chosen = ModelOptions(**{key: options.pop(key) for key in names if key in options})
    scan = MODELS.get(name, ScanModel).reader(input, **options)
    is_cone = scan.options.is_volume
    recipes = RECIPES["cone" if is_cone else "rows"]
    name = "huber_tv" if is_cone and name == "pwls" else name  # a cone is always weighted
    if name not in recipes:
        whose = "cone beam's" if is_cone else "measured scan's"
        raise InputError(f"A {whose} problem must be one of {', '.join(recipes)}: {name!r}.")
    if chosen.prior_file is not None and name != "ridge":
        raise InputError(f"prior_file= is for problem=ridge, not {name}.")
    for key in names:
        is_given = getattr(chosen, key) != getattr(ModelOptions, key)
        if is_given and key not in recipes[name].model.takes:
            rows = RECIPES["rows"].items()
            takers = [(not r.is_weighted, n) for n, r in rows if key in r.model.takes]
            raise InputError(f"{key}= is for problem={min(takers)[1]}, not {name}.")
    return recipes[name].model(scan, recipes, name, chosen)


def job_for(
    model: ScanModel,
    choice: Choice,
    device: torch.device,
    progress: bool,
    distributed: bool,
    shards: int,
) -> Job:
    """The work of reconstructing a scan. It is refused if it would not fit in memory."""
    allowed = gigabytes_allowed(choice.memory, device)

    def job_of(model: ScanModel, solver: Solver[Any] | None, method: dict[str, Any]) -> Job:
        if not isinstance(model, ConeModel):
            rows = choice.batch_size or _rows_that_fill(model, solver, device, allowed)
            return RowByRow(model, method, device, progress, allowed, solver, rows)
        shared = model, method, device, progress, allowed
        if solver is None:
            return ByFDK(*shared)
        whole = WholeVolume(*shared, solver, distributed)
        if whole.gigabytes <= allowed and shards == 1:
            return whole
        return BySweeps(*shared, solver, shards if whole.gigabytes <= allowed else 1)

    if not isinstance(model, ConeModel):  # before a trial problem takes the memory
        usual = "subsets-ct" if model.recipe.has_fbp else "fista"
        asked = None if choice.solver == "fbp" else solver_named(choice.solver or usual)
        require_rows_to_fit(
            model.scan.padded_geometry, asked, min(choice.batch_size or 1, len(model)), allowed
        )
    if choice.solver == "fbp":
        if not model.recipe.has_fbp:
            raise InputError(
                f"FBP is for line integrals, not problem={model.name}. Leave solver out."
            )
        return job_of(model, None, {"solver": "fbp", "filter": choice.filter_name})
    if isinstance(model, ConeModel) and model.options.weight == "auto":  # it solves at once
        needed = gigabytes_for_a_weight(model.geometry, model.name)
        require_fit(needed, allowed, "weight=auto", " or a number as the weight")
    solver, model, method = solver_for(model, choice.solver, choice.problem in (None, "pet"))
    stops = _stops(model.recipe, choice)
    if choice.solver is None and not model.recipe.solver:
        shape = model.geometry.image_shape if isinstance(model, ConeModel) else None
        stops["start"] = best_start(model.trial_problem(), shape)
    return job_of(model, solver, method | stops)


def _rows_that_fill(
    model: ScanModel, solver: Solver[Any] | None, device: torch.device, allowed: float
) -> int:
    """Enough to keep the device busy, if they fit with room to spare."""
    if not isinstance(model, TransmissionModel):  # each slice has an operator of its own
        return 1
    geometry, pixels = (
        model.scan.padded_geometry,
        _FILLS_A_CPU if device.type == "cpu" else _FILLS_A_GPU,
    )
    size = max(math.prod(geometry.image_shape), math.prod(geometry.sinogram_shape))
    rows = min(max(2 ** round(math.log2(pixels / size)), 2), _MOST_ROWS)
    while rows > 1 and gigabytes_for_rows(geometry, solver, 2 * rows) > allowed:
        rows //= 2
    return int(rows)


def _stops(recipe: Recipe, choice: Choice) -> dict[str, Any]:
    iterations = recipe.iterations if choice.iterations is None else choice.iterations
    given = choice if (choice.accuracy, choice.tolerance) != (None, None) else recipe
    iterations = require_count("iterations", iterations, least=0)
    return {"iterations": iterations, "accuracy": given.accuracy, "tolerance": given.tolerance}


def solver_for(
    model: ScanModel, solver: Solver[Any] | PathLike | None, may_switch: bool
) -> tuple[Solver[Any], ScanModel, dict[str, Any]]:
    """The solver, the model for it, and a description of both.

    With `may_switch`, that is the first problem of the model's kind that the solver fits. Those
    that it was trained for come first.
    """
    if solver is None:
        model = model.posing(model.usual_problem) if may_switch else model
        solver = model.recipe.solver or choices_for(model.trial_problem())[0][1].name
        may_switch = False
    source = None if isinstance(solver, Solver) else str(solver)
    solver = solver_named(solver)
    name = source if source and isinstance(solver, LearnedSolver) else type(solver).__name__
    names = [model.name, *model.problems * may_switch]
    if isinstance(solver, LearnedSolver):
        trained = trained_problems(solver.trained_for)
        names = [n for n in [model.usual_problem, *names] if may_switch and n in trained] + names
        details = {"settings": solver.settings, "weights": digest(*solver.state_dict().values())}
    else:
        details = {"settings": {key: repr(value) for key, value in vars(solver).items()}}
    model = _first_that_fits(model, solver, names)
    return solver, model, {"solver": name, **details, "problem": model.name, **model.settings}


def _first_that_fits(model: ScanModel, solver: Solver[Any], names: list[str]) -> ScanModel:
    for name in dict.fromkeys(names):
        candidate = model if name == model.name else model.posing(name)
        if not solver.needs(candidate.trial_problem()):
            return candidate
    solver.check(model.trial_problem())
    return model
