"""Users' networks and proposers as tensors and plain values, and back again.

A module is described by its class's name, its attributes, its tensors and its children, so it is
rebuilt without knowing its constructor's arguments. One that holds something else, such as a
lambda, is built again from its config, or from a constructor that takes no arguments.
"""

import inspect
from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deviopt.errors import InputError
from deviopt.solvers.learned.imports import (
    Allowed,
    Indescribable,
    is_layer,
    path_of,
    path_of_target,
)

_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "Size": torch.Size}
_CONTENTS = ("training", "_parameters", "_buffers", "_non_persistent_buffers_set", "_modules")
_HOOKS = set(vars(nn.Module())) - set(_CONTENTS)


def describe(part: Any, config: Any = None) -> Any:
    """A part's description. `config` is what Hydra built it from, if it did."""
    try:
        return _described(part, {})
    except Indescribable:
        if config is not None:
            return _described_config(config)
        kind = type(part)
        if is_layer(kind) and path_of(kind) and not inspect.signature(kind).parameters:
            return {"call": path_of(kind), "arguments": {"dict": []}}
        raise


def rebuild(description: Any, allowed: Allowed) -> Any:
    """The part again. It runs no code that `allowed` does not cover."""
    made: dict[int, Any] = {}

    def build(node: Any) -> Any:
        match node:
            case {"same": number}:
                return made[number]
            case {"module": path, "number": number, "state": state}:
                if not is_layer(kind := allowed.find(path)):
                    raise InputError(f"The solver names {path} as a module, but it is none.")
                made[number] = module = object.__new__(kind)
                module.__setstate__({**vars(nn.Module()), **_without_hooks(build(state))})
                return module
            case {"parameter": values, "number": number, "learns": learns}:
                return made.setdefault(number, nn.Parameter(values.clone(), learns))
            case {"call": path, "arguments": arguments}:
                named = build(arguments)
                call = partial(allowed.find(path), *named.pop("_args_", ()))
                return partial(call, **named) if node.get("later") else call(**named)
            case {"function": path}:
                return allowed.find(path)
            case {"array": values}:
                return values.numpy()
            case {"dict": pairs}:
                return {build(key): build(value) for key, value in pairs}
            case {"container": kind, "items": items}:
                return _CONTAINERS[kind]([build(item) for item in items])
            case dict() | list() | tuple():
                raise InputError("The solver's file is damaged: a part's description is not valid.")
        return node

    return build(description)


def _described(value: Any, numbers: dict[int, int]) -> Any:
    """`numbers` has the modules and parameters seen so far, so that shared ones stay shared."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, complex, str, torch.dtype, torch.device):
        return value
    if id(value) in numbers:
        return {"same": numbers[id(value)]}
    if type(value) is nn.Parameter:
        number = numbers[id(value)] = len(numbers)
        return {"parameter": value.detach().cpu(), "number": number, "learns": value.requires_grad}
    if type(value) is Tensor:
        return value.detach().cpu()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {"array": torch.tensor(value.copy())}
    if type(value) in (dict, OrderedDict):
        return {"dict": [[_described(part, numbers) for part in pair] for pair in value.items()]}
    if type(value) in _CONTAINERS.values():
        return {"container": type(value).__name__, "items": [_described(v, numbers) for v in value]}
    if isinstance(value, nn.Module) and (path := path_of(type(value))):
        if any(vars(value).get(name) for name in _HOOKS):
            raise Indescribable(f"a {type(value).__name__} with hooks")
        number = numbers[id(value)] = len(numbers)
        state = _described(_without_hooks(vars(value)), numbers)
        return {"module": path, "number": number, "state": state}
    if (inspect.isroutine(value) or is_layer(value)) and (path := path_of(value)):
        return {"function": path}
    raise Indescribable(f"a {getattr(value, '__name__', type(value).__name__)}")


def _described_config(config: Any) -> Any:
    if isinstance(config, list):
        return {"container": "list", "items": [*map(_described_config, config)]}
    if not isinstance(config, dict):
        return config
    kept = [key for key in config if key not in ("_target_", "_partial_", "_convert_")]
    arguments = {"dict": [[key, _described_config(config[key])] for key in kept]}
    if "_target_" not in config:
        return arguments
    path = path_of_target(config["_target_"])
    return {"call": path, "arguments": arguments, "later": bool(config.get("_partial_"))}


def _without_hooks(state: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in state.items() if name not in _HOOKS}
