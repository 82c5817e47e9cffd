"""Which problem to pose for a scan, and which solver to run on it."""

import warnings
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from deviopt.errors import InputError, require_count
from deviopt.files import PathLike
from deviopt.solvers import OSLALM, LearnedSolver, Solver, load_solver
from deviopt.tomography.measured.cone import ConeModel
from deviopt.tomography.measured.counts import EmissionModel, MaterialModel
from deviopt.tomography.measured.footprint import gigabytes_allowed, require_fit
from deviopt.tomography.measured.jobs import (
    SLICES_PER_BATCH,
    Job,
    RowByRow,
    SlabBySlab,
    WholeVolume,
)
from deviopt.tomography.measured.model import ModelOptions, ScanModel, digest
from deviopt.tomography.measured.transmission import TransmissionModel

_KINDS: tuple[type[ScanModel], ...] = (TransmissionModel, EmissionModel, MaterialModel)
MODELS = {name: kind for kind in _KINDS for name in kind.problems}


@dataclass(frozen=True)
class Choice:
    """What the user asked of the method. `reconstruct` explains each."""

    solver: Solver[Any] | PathLike | None
    problem: str | None
    iterations: int | None
    tolerance: float | None
    filter_name: str
    memory: float | None


def scan_model(input: PathLike, problem: str | None = None, **options: Any) -> ScanModel:
    """Open a scan for a problem. `options` are those of `ScanOptions` and `ModelOptions`."""
    name = problem or "huber_tv"
    names = [option.name for option in fields(ModelOptions)]
    chosen = ModelOptions(**{key: options.pop(key) for key in names if key in options})
    scan = MODELS.get(name, TransmissionModel).reader(input, **options)
    is_cone = scan.options.beam == "cone"
    models = dict.fromkeys(ConeModel.problems, ConeModel) if is_cone else MODELS
    name = "huber_tv" if is_cone and name == "pwls" else name  # a cone is always weighted
    if name not in models:
        whose = "cone beam's" if is_cone else "measured scan's"
        raise InputError(f"A {whose} problem must be one of {', '.join(models)}: {name!r}.")
    for key in names:
        if getattr(chosen, key) != getattr(ModelOptions, key) and key not in models[name].takes:
            other = next(kind.problems[0] for kind in _KINDS if key in kind.takes)
            other = "pwls" if key == "nonnegative" else other
            raise InputError(f"{key}= is for problem={other}, not {name}.")
    return models[name](scan, name, chosen)


def job_for(
    model: ScanModel,
    choice: Choice,
    batch_size: int,
    device: torch.device,
    progress: bool,
    distributed: bool,
) -> Job:
    """The work of reconstructing a scan. A volume that cannot fit in memory is refused."""
    method, solver = {"solver": "fbp", "filter": choice.filter_name}, None
    if choice.solver != "fbp":
        solver, model, method = _method(model, choice)
    elif not isinstance(model, TransmissionModel | ConeModel):
        raise InputError(f"FBP is for line integrals, not problem={model.name}. Leave solver out.")
    if not isinstance(model, ConeModel):
        return RowByRow(method, batch_size, device, progress, model, solver)
    allowed, shared = gigabytes_allowed(choice.memory, device), (SLICES_PER_BATCH, device, progress)
    if solver is None:
        return SlabBySlab(method, *shared, model, allowed)
    job = WholeVolume(method, *shared, model, solver, distributed)
    if job.gigabytes > allowed and choice.solver is None and model.name != "tv":
        wanted = f"{method['solver']} would need {job.gigabytes:.1f} GB"
        solver, _, method = _method(model, replace(choice, solver=OSLALM()))
        job = WholeVolume(method, *shared, model, solver, distributed)
        if job.gigabytes <= allowed:
            warnings.warn(
                f"{wanted} of the {allowed:.1f} GB allowed, so OS-LALM takes its place. It ends "
                "near the minimiser, but has no guarantee.",
                stacklevel=3,
            )
    require_fit(job.gigabytes, allowed, str(method["solver"]), " or solver=fbp")
    return job


def _method(model: ScanModel, choice: Choice) -> tuple[Solver[Any], ScanModel, dict[str, Any]]:
    solver, model, method = solver_for(model, choice.solver, choice.problem in (None, "pet"))
    iterations = model.iterations if choice.iterations is None else choice.iterations
    method["iterations"] = require_count("iterations", iterations, least=0)
    method["tolerance"] = model.tolerance if choice.tolerance is None else choice.tolerance
    return solver, model, method


def solver_for(
    model: ScanModel, solver: Solver[Any] | PathLike | None, may_switch: bool
) -> tuple[Solver[Any], ScanModel, dict[str, Any]]:
    """The solver, the model for it, and a description of both.

    With `may_switch`, that is the first problem of the model's kind that the solver fits.
    """
    if may_switch and solver is None and model.usual_problem != model.name:
        model = model.posing(model.usual_problem)
    candidates = [model.name, *(model.problems if may_switch and solver is not None else ())]
    solver = model.default_solver() if solver is None else solver
    name = type(solver).__name__ if isinstance(solver, Solver) else str(solver)
    solver = solver if isinstance(solver, Solver) else load_solver(solver)
    described: dict[str, Any] = {"solver": name}
    if isinstance(solver, LearnedSolver):
        if may_switch and _was_trained_for(solver, model.usual_problem):
            candidates.insert(0, model.usual_problem)
        candidates.sort(key=lambda candidate: not _was_trained_for(solver, candidate))
        described |= {"settings": solver.settings, "weights": digest(*solver.state_dict().values())}
    else:
        described["settings"] = {key: repr(value) for key, value in vars(solver).items()}
    model = _first_that_fits(model, solver, candidates)
    return solver, model, {**described, "problem": model.name, **model.settings}


def _was_trained_for(solver: LearnedSolver[Any], name: str) -> bool:
    problem, family = (str(solver.trained_for.get(key)) for key in ("problem", "family"))
    is_of_its_family = repr("huber_tv" if name == "pwls" else name) in family
    is_of_its_family |= name in ("pwls", "huber_tv") and "priors" not in family  # the usual ones
    return f".{name}_problem" in problem or ("WeightedCTFamily" in family and is_of_its_family)


def _first_that_fits(model: ScanModel, solver: Solver[Any], names: list[str]) -> ScanModel:
    problems = {}
    for name in dict.fromkeys(names):
        candidate = model if name == model.name else model.posing(name)
        problems[name] = candidate.specimen()
        if not solver.needs(problems[name]):
            return candidate
    solver.check(problems[model.name])
    return model
