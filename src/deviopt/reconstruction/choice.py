"""Which problem to pose for a scan, and which solver to run on it."""

from dataclasses import fields
from typing import Any

from deviopt.errors import InputError
from deviopt.files import PathLike
from deviopt.reconstruction.counts import EmissionModel, MaterialModel
from deviopt.reconstruction.model import ModelOptions, ScanModel, digest
from deviopt.reconstruction.transmission import TransmissionModel
from deviopt.solvers import LearnedSolver, Solver, load_solver

_KINDS: tuple[type[ScanModel], ...] = (TransmissionModel, EmissionModel, MaterialModel)
MODELS = {name: kind for kind in _KINDS for name in kind.problems}


def scan_model(input: PathLike, problem: str | None = None, **options: Any) -> ScanModel:
    """Open a scan for a problem. `options` are those of `ScanOptions` and `ModelOptions`."""
    name = problem or "huber_tv"
    if name not in MODELS:
        raise InputError(f"A measured scan's problem must be one of {', '.join(MODELS)}: {name!r}.")
    kind, chosen = MODELS[name], {}
    for option in fields(ModelOptions):
        if (value := options.pop(option.name, option.default)) != option.default:
            if option.name not in kind.takes:
                other = next(other for other in _KINDS if option.name in other.takes)
                raise InputError(f"{option.name}= is for problem={other.problems[0]}, not {name}.")
            chosen[option.name] = value
    return kind(kind.reader(input, **options), name, ModelOptions(**chosen))


def solver_for(
    model: ScanModel, solver: Solver[Any] | PathLike | None, may_switch: bool
) -> tuple[Solver[Any], ScanModel, dict[str, Any]]:
    """The solver, the model for it, and a description of both.

    With `may_switch`, that is the first problem of the model's kind that the solver fits.
    """
    candidates = [model.name, *(model.problems if may_switch and solver is not None else ())]
    solver = model.default_solver() if solver is None else solver
    name = type(solver).__name__ if isinstance(solver, Solver) else str(solver)
    solver = solver if isinstance(solver, Solver) else load_solver(solver)
    described: dict[str, Any] = {"solver": name}
    if isinstance(solver, LearnedSolver):
        candidates.sort(key=lambda candidate: not _was_trained_for(solver, candidate))
        described |= {"settings": solver.settings, "weights": digest(*solver.state_dict().values())}
    else:
        described["settings"] = {key: repr(value) for key, value in vars(solver).items()}
    model = _first_that_fits(model, solver, candidates)
    return solver, model, {**described, "problem": model.name, **model.settings}


def _was_trained_for(solver: LearnedSolver[Any], name: str) -> bool:
    problem, family = (str(solver.trained_for.get(key)) for key in ("problem", "family"))
    return f".{name}_problem" in problem or ("WeightedCTFamily" in family and repr(name) in family)


def _first_that_fits(model: ScanModel, solver: Solver[Any], names: list[str]) -> ScanModel:
    problems = {}
    for name in dict.fromkeys(names):
        candidate = model if name == model.name else model.posing(name)
        problems[name] = candidate.problem(0)
        if not solver.needs(problems[name]):
            return candidate
    solver.check(problems[model.name])
    return model
