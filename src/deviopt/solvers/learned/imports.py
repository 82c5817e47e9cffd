"""The code that a stored solver may refer to: layers, and whatever the user has named."""

import inspect
import sys
from collections.abc import Iterable, Sequence
from functools import cache, reduce
from importlib import import_module
from pathlib import Path
from types import BuiltinFunctionType, ModuleType
from typing import Any

import torch
from torch import nn

from deviopt.errors import InputError

Imports = Iterable[Any] | str | ModuleType
"""Modules, their names, or single classes and functions."""


class Indescribable(InputError):
    """A part holds something that only code could rebuild."""


class Allowed:
    """Imports what the user has named, and nothing else. The running script's layers count too."""

    def __init__(self, imports: Imports = ()) -> None:
        items: Any = [imports] if isinstance(imports, str | ModuleType | type) else imports
        named = [import_named(item) if isinstance(item, str) else item for item in items]
        self.modules = [item for item in named if isinstance(item, ModuleType)]
        self.objects = {path_of(item): item for item in named if not isinstance(item, ModuleType)}

    def find(self, path: str) -> Any:
        """The class or function at "module:name"."""
        if found := self.objects.get(path) or _torch_layers().get(path):
            return found
        home, _, name = path.partition(":")
        is_ours = _is_under(home, "deviopt") and "__" not in home  # __main__ would run a command
        found = _attribute(import_named(home), name) if is_ours else None
        if is_layer(found) and _is_in(found, "deviopt"):
            return found
        # A script's classes may since have been imported from it as a module, or the reverse.
        main = sys.modules["__main__"]
        homes = [sys.modules.get(home), *(self.modules if home == "__main__" else [])]
        homes += [main] * (Path(getattr(main, "__file__", None) or "").stem == home)
        for found in (_attribute(module, name) for module in homes):
            is_the_scripts = is_layer(found) and _is_in(found, "__main__")
            if is_the_scripts or any(_offers(module, found) for module in self.modules):
                return found
        if home in sys.modules and any(_is_under(home, m.__name__) for m in self.modules):
            raise InputError(f"The solver holds a {name}, which {home} no longer defines.")
        module = "your_script" if home == "__main__" else home
        raise InputError(
            f"The solver holds a {name} from {home}, and loading runs no code that you have not "
            f"named. If you trust it, add imports=[{module}]."
        )


class AllOf(Allowed):
    """Allows whatever is imported already, to rebuild something of this very process."""

    def __init__(self, *modules: nn.Module) -> None:
        super().__init__()
        self.objects = {path_of(type(one)): type(one) for root in modules for one in root.modules()}

    def find(self, path: str) -> Any:
        home, _, name = path.partition(":")
        found = _attribute(sys.modules.get(home), name)
        return _torch_layers().get(path) or found or self.objects[path]


def class_among(kinds: Sequence[type], name: str, path: str | None) -> type | None:
    """The one that a file means. Of several definitions in one module, the present one counts."""
    named = [kind for kind in kinds if kind.__name__ == name]
    if path is None:  # ours, if it is one of ours
        return _present([kind for kind in named if _is_in(kind, "deviopt")] or named)
    if exact := [kind for kind in named if path_of(kind) == path]:
        return _present(exact)
    # It may have moved, as when a script is imported, but not between the user's code and ours.
    is_ours = _is_under(path.partition(":")[0], "deviopt")
    return _present([kind for kind in named if _is_in(kind, "deviopt") == is_ours])


def _present(kinds: list[type]) -> type | None:
    if len(paths := {str(path_of(kind)) for kind in kinds}) > 1:
        raise InputError(f"The solver could be any of {', '.join(sorted(paths))}. Import only one.")
    bound = (k for k in kinds if _attribute(inspect.getmodule(k), k.__qualname__) is k)
    return next(bound, kinds[-1] if kinds else None)


def import_named(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(f"Cannot import {name!r}: {error}. Check PYTHONPATH.") from error


def path_of(item: Any) -> str | None:
    """Where `Allowed.find` finds a class or function again; None for a lambda and the like."""
    if known := next((path for path, layer in _torch_layers().items() if layer is item), None):
        return known
    home, name = getattr(item, "__module__", None), getattr(item, "__qualname__", "")
    is_own_class = isinstance(item, type) and not _is_in(item, "torch")
    is_there = not _is_in(item, "torch") and _attribute(sys.modules.get(home or ""), name) is item
    return f"{home}:{name}" if is_own_class or is_there else None


def path_of_target(target: str) -> str:
    """The path of a config's `_target_`, which has been imported."""
    names = target.split(".")
    if (path := path_of(_attribute(sys.modules.get(names[0]), ".".join(names[1:])))) is None:
        raise Indescribable(f"a {target}")
    return path


def is_layer(item: Any) -> bool:
    return isinstance(item, type) and issubclass(item, nn.Module)


@cache
def _torch_layers() -> dict[str, Any]:
    table = {f"torch.nn:{name}": item for name, item in vars(nn).items() if is_layer(item)}
    for name, item in vars(nn.functional).items():
        homes = ("torch", "torch._C._nn", "torch.nn.functional")
        if inspect.isroutine(item) and item.__module__ in homes and not name.startswith("_"):
            table[f"torch.nn.functional:{name}"] = item
    for name in dir(torch.Tensor):
        if isinstance(item := vars(torch).get(name), BuiltinFunctionType) and name[0] != "_":
            table[f"torch:{name}"] = item
    return table


def _offers(module: ModuleType, found: Any) -> bool:
    """A function that the module has only imported, such as `os.system`, does not count."""
    if is_layer(found) and any(found is value for value in vars(module).values()):
        return True
    return callable(found) and _is_in(found, module.__name__)


def _attribute(module: ModuleType | None, name: str) -> Any:
    return reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)


def _is_in(item: Any, package: str) -> bool:
    return _is_under(getattr(item, "__module__", None) or "", package)


def _is_under(module: str, package: str) -> bool:
    return f"{module}.".startswith(f"{package}.")
