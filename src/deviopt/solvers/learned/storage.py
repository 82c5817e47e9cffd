"""Trained solvers on disk."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.files import PathLike, reading
from deviopt.solvers.base import solver_kinds
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.descriptions import describe, rebuild
from deviopt.solvers.learned.deviations.published import Stored, read_published
from deviopt.solvers.learned.imports import Allowed, Imports, Indescribable
from deviopt.tensor_files import load_tensors, plain_values, save_tensors

FORMAT, VERSION = "deviopt solver", 2  # version 1 has no `parts`
SHIPPED = Path(__file__).parents[2] / "weights"


def shipped_solvers() -> list[str]:
    """The names that `load_solver` knows without a file."""
    return sorted(path.stem for path in SHIPPED.glob("*.pt"))


def save_solver(solver: LearnedSolver[Any], path: PathLike, *, overwrite: bool = False) -> None:
    """Store a solver's class name, settings, weights, own parts and `trained_for` in one file."""
    if not isinstance(solver, LearnedSolver):
        raise InputError(f"Only a learned solver can be saved, not a {type(solver).__name__}.")
    parts = _described_parts(solver)
    contents = {
        "format": FORMAT,
        "version": VERSION if parts else 1,  # the lowest that will do
        **({"parts": parts, "untrained_weights": solver.untrained_weights} if parts else {}),
        "solver": type(solver).__name__,
        "settings": plain_values(solver.settings),
        "trained_for": plain_values(solver.trained_for),
        "weights": {name: value.detach().cpu() for name, value in solver.state_dict().items()},
    }
    save_tensors(contents, path, overwrite=overwrite)


def load_solver(source: PathLike, *, imports: Imports = (), **settings: Any) -> LearnedSolver[Any]:
    """Load a shipped solver by name, a trained file, or one of the authors' `.npz` files.

    Args:
        imports: The modules, or their names, that define your own solver, network or proposer.
            A file only names its classes, and no code runs that you have not named here.
        settings: These replace the stored ones. `network=` or `proposer=` replaces that part.
    """
    path, allowed = _located(source), Allowed(imports)
    with torch.random.fork_rng(devices=[]):  # the initial weights are about to be replaced
        contents = {} if path.suffix == ".npz" else load_tensors(path, FORMAT, VERSION)
        kind, stored, weights, trained_for = (
            _read_ours(path, contents, settings, allowed)
            if contents
            else read_published(path, settings)
        )
        try:
            solver = kind(**{**stored, **settings})
            solver.load_state_dict(weights)
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"{path} does not fit {kind.__name__}: {' '.join(str(error).split())[:200]}. "
                "If it was trained with your own network, pass a new one of those to load_solver."
            ) from error
    solver.trained_for, solver.untrained_weights = trained_for, contents.get("untrained_weights")
    return solver.eval()


def load_weights(source: PathLike) -> dict[str, Tensor]:
    """The weights alone, for which no class of the user's has to be at hand."""
    if (path := _located(source)).suffix == ".npz":
        return read_published(path, {"alpha": None})[2]
    with reading(path, f"a {FORMAT} file"):
        return dict(load_tensors(path, FORMAT, VERSION)["weights"])


def _located(source: PathLike) -> Path:
    path = SHIPPED / f"{source}.pt" if source in shipped_solvers() else Path(source)
    if not path.is_file():
        raise InputError(
            f"{source} is neither a file nor a shipped solver ({', '.join(shipped_solvers())})."
        )
    return path


def _described_parts(solver: LearnedSolver[Any]) -> dict[str, Any]:
    """A part that cannot be described is None."""
    described: dict[str, Any] = {}
    for name, part in solver.own_parts().items():
        try:
            described[name] = describe(part, solver.part_configs.get(name))
        except Indescribable as cause:
            described[name] = None
            warnings.warn(
                f"The {name} is or holds {cause}, so only its weights are saved. To load it, "
                f"pass a new one as load_solver(path, {name}=...).",
                stacklevel=3,
            )
    return described


def _read_ours(
    path: Path, contents: dict[str, Any], given: dict[str, Any], allowed: Allowed
) -> Stored:
    with reading(path, f"a {FORMAT} file"):
        kinds = [kind for kind in solver_kinds() if kind.__name__ == contents["solver"]]
        if not (learned := [kind for kind in kinds if issubclass(kind, LearnedSolver)]):
            raise InputError(
                f"{path} holds a {contents['solver']}, a class that has not been imported. Add "
                "imports=[your_module]."
            )
        parts = {
            name: part for name, part in contents.get("parts", {}).items() if name not in given
        }
        if missing := [name for name, part in parts.items() if part is None]:
            raise InputError(
                f"{path} holds only the weights of your own {missing[0]}. Pass a new one as "
                f"load_solver(path, {missing[0]}=...)."
            )
        settings = contents["settings"] | {name: rebuild(p, allowed) for name, p in parts.items()}
        return learned[0], settings, contents["weights"], contents["trained_for"]
