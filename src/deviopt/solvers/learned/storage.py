"""Trained solvers on disk."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from deviopt.errors import InputError
from deviopt.solvers.base import solver_kinds
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.changes import changes
from deviopt.solvers.learned.descriptions import describe, rebuild
from deviopt.solvers.learned.deviations.published import read_published
from deviopt.solvers.learned.imports import (
    AllOf,
    Allowed,
    Imports,
    Indescribable,
    class_among,
    path_of,
)
from deviopt.storage import migrations
from deviopt.storage.files import PathLike, reading
from deviopt.storage.tensor_files import (
    load_tensors,
    plain_values,
    restore_weights,
    save_tensors,
    weights_of,
)

FORMAT, VERSION = "deviopt solver", 4
SHIPPED = Path(__file__).parents[2] / "weights"


def shipped_solvers() -> list[str]:
    """The names that `load_solver` knows without a file."""
    return sorted(path.stem for path in SHIPPED.glob("*.pt"))


def save_solver(solver: LearnedSolver[Any], path: PathLike, *, overwrite: bool = False) -> None:
    """Store a solver in one file. It fails unless `load_solver` would give the same solver back."""
    save_tensors(contents_of(solver), path, overwrite=overwrite)


def contents_of(solver: LearnedSolver[Any]) -> dict[str, Any]:
    """Its class's name, arguments, weights and `trained_for`, and what has been changed in it."""
    if not isinstance(solver, LearnedSolver):
        raise InputError(f"Only a learned solver can be saved, not a {type(solver).__name__}.")
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "solver": (name := type(solver).__name__),
        "path": path_of(type(solver)),
        "settings": tree_map_only(np.generic, np.generic.item, solver.settings),
        "parts": (parts := _described_parts(solver)),
        "changes": {},
        "trained_for": plain_values(solver.trained_for),
        "weights": weights_of(solver),
        "untrained_weights": solver.untrained_weights,
    }
    given = {key: deepcopy(solver.given_parts[key]) for key in parts if parts[key] is None}
    try:
        with warnings.catch_warnings(action="ignore"):
            kind, arguments = _class_and_arguments(name, contents, given, allowed := AllOf(solver))
            rebuilt = _made(name, kind, arguments)
            for old in _redefined(solver, kind, allowed):
                raise InputError(
                    f"{type(old).__name__} has been defined anew since this one was made. Make a "
                    "new solver, and give it this one's weights with load_state_dict."
                )
            changed = dict(changes(solver, rebuilt))
            contents["changes"] = {key: describe(value) for key, value in changed.items()}
            _restore(name, rebuilt, contents, {}, allowed)
    except InputError as error:
        is_held = isinstance(error, Indescribable)
        cause = f"It holds {error} that its arguments do not give." if is_held else error
        raise InputError(
            f"This {name} would not load as it is, so it is not saved. {cause}"
        ) from error
    return contents


def load_solver(source: PathLike, *, imports: Imports = (), **settings: Any) -> LearnedSolver[Any]:
    """Load a shipped solver by name, a trained file, or one of the authors' `.npz` files.

    Args:
        imports: The modules, or their names, that define your own solver, network or proposer.
            A file only names its classes, and no code runs that you have not named here.
        settings: These replace the stored ones. `network=` or `proposer=` replaces that part.
    """
    path, allowed = _located(source), Allowed(imports)
    if path.suffix == ".npz":
        kind, arguments, weights, trained_for = read_published(path, settings)
        contents = migrations.solver({"weights": weights, "trained_for": trained_for})
    else:
        contents = migrations.solver(load_tensors(path, FORMAT, VERSION))
        with reading(path, f"a {FORMAT} file"):
            kind, arguments = _class_and_arguments(path, contents, settings, allowed)
    solver = _made(path, kind, arguments | settings)
    _restore(path, solver, contents, settings, allowed)
    return solver.eval()


def load_weights(source: PathLike) -> dict[str, Tensor]:
    """The weights alone, for which no class of the user's has to be at hand."""
    if (path := _located(source)).suffix == ".npz":
        return read_published(path, {"alpha": None})[2]
    with reading(path, f"a {FORMAT} file"):
        return dict(migrations.solver(load_tensors(path, FORMAT, VERSION))["weights"])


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
    for name, part in solver.given_parts.items():
        try:
            described[name] = describe(part, solver.part_configs.get(name))
        except Indescribable as cause:
            described[name] = None
            warnings.warn(
                f"The {name} is or holds {cause}, so only its weights are saved. To load it, "
                f"pass a new one as load_solver(path, {name}=...).",
                stacklevel=4,
            )
    return described


def _redefined(solver: nn.Module, kind: type, allowed: Allowed) -> Iterator[nn.Module]:
    """Those of its modules whose names now stand for other classes."""
    for module in solver.modules():
        path = path_of(type(module))
        if path and type(module) is not (kind if module is solver else allowed.find(path)):
            yield module


def _class_and_arguments(
    source: object, contents: dict[str, Any], given: dict[str, Any], allowed: Allowed
) -> tuple[Any, dict[str, Any]]:
    kinds = [kind for kind in solver_kinds() if issubclass(kind, LearnedSolver)]
    if (kind := class_among(kinds, contents["solver"], contents["path"])) is None:
        raise InputError(
            f"{source} holds a {contents['solver']}, a class that has not been imported. Add "
            "imports=[your_module]."
        )
    parts = {name: part for name, part in contents["parts"].items() if name not in given}
    if missing := [name for name, part in parts.items() if part is None]:
        raise InputError(
            f"{source} holds only the weights of your own {missing[0]}. Pass a new one as "
            f"load_solver(path, {missing[0]}=...)."
        )
    with torch.random.fork_rng(devices=[]):
        rebuilt = {name: rebuild(part, allowed) for name, part in parts.items()}
    return kind, contents["settings"] | rebuilt | given


def _made(source: object, kind: Any, arguments: dict[str, Any]) -> LearnedSolver[Any]:
    with _fitting(source, kind), torch.random.fork_rng(devices=[]):  # the user's seed stays
        return kind(**arguments)


def _restore(
    source: object,
    solver: LearnedSolver[Any],
    contents: dict[str, Any],
    given: dict[str, Any],
    allowed: Allowed,
) -> None:
    """What is `given` outranks any change to it."""
    with _fitting(source, type(solver)):
        for place, value in contents["changes"].items():
            owner, _, name = place.rpartition(".")
            if place.partition(".")[0] not in given and not name.startswith("__"):
                setattr(solver.get_submodule(owner), name, rebuild(value, allowed))
        restore_weights(solver, contents["weights"])
    solver.trained_for = contents["trained_for"]
    solver.untrained_weights = contents["untrained_weights"]


@contextmanager
def _fitting(source: object, kind: type) -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{source} does not fit {kind.__name__}: {' '.join(str(error).split())[:200]}. "
            "If it was trained with your own network, pass a new one of those to load_solver."
        ) from error
