"""What has been changed in a solver since it was made, which its arguments cannot bring back."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_KEPT_OTHERWISE = {*vars(nn.Module()), "settings", "given_parts", "part_configs"}
_KEPT_OTHERWISE |= {"trained_for", "untrained_weights"}


def changes(module: nn.Module, rebuilt: nn.Module, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The attributes in which it differs from one that was rebuilt, by their dotted names.

    Weights do not count, since they are stored anyway.
    """
    unsaved = {name: module._buffers[name] for name in module._non_persistent_buffers_set}
    for name, value in (vars(module) | module._modules | unsaved).items():
        other = getattr(rebuilt, name, ...)
        if name in module._modules and value is not None and type(value) is type(other):
            yield from changes(value, other, f"{prefix}{name}.")  # type: ignore[arg-type]
        elif name not in _KEPT_OTHERWISE and not _is_same(value, other, set()):
            yield prefix + name, value


def _is_same(ours: Any, rebuilt: Any, seen: set[int]) -> bool:
    """An object may have gained attributes, which are taken for caches."""
    ours, rebuilt = (one.item() if isinstance(one, np.generic) else one for one in (ours, rebuilt))
    if ours is rebuilt or id(ours) in seen:
        return True
    if type(ours) is not type(rebuilt):
        return False
    if isinstance(ours, nn.Module) or inspect.isroutine(ours):
        return getattr(ours, "__code__", None) == getattr(rebuilt, "__code__", None)
    if isinstance(ours, Tensor):
        return ours.dtype == rebuilt.dtype and torch.equal(ours.cpu(), rebuilt.cpu())
    if isinstance(ours, np.ndarray):
        return np.array_equal(ours, rebuilt)
    seen = seen | {id(ours)}
    if isinstance(ours, list | tuple):
        ours, rebuilt = dict(enumerate(ours)), dict(enumerate(rebuilt))
    elif hasattr(ours, "__dict__") and not isinstance(ours, dict):
        ours, rebuilt = {name: vars(ours).get(name) for name in vars(rebuilt)}, vars(rebuilt)
    if isinstance(ours, dict):
        pairs = ((ours[key], rebuilt[key]) for key in ours)
        return ours.keys() == rebuilt.keys() and all(_is_same(*pair, seen) for pair in pairs)
    return bool(ours == rebuilt) or type(ours).__eq__ is object.__eq__
