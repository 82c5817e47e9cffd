"""Find the tensors in an operator, a function or a problem, and those that want gradients."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import fields, is_dataclass
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor, nn

T = TypeVar("T")


class HoldsTensors:
    """Marks a class whose attributes `held_tensors` looks through."""


def held_tensors(holder: Any) -> Iterator[Tensor]:
    """The tensors in an object's attributes, and in their lists, dicts and modules."""
    waiting, seen = [holder], set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, HoldsTensors | nn.Module | dict) and id(item) not in seen:
            seen.add(id(item))
            waiting += (item if isinstance(item, dict) else vars(item)).values()
        elif isinstance(item, list | tuple):
            waiting += item


def is_learnable(holder: Any) -> bool:
    """Whether it holds a tensor that requires a gradient, and so may change in place."""
    return any(tensor.requires_grad for tensor in held_tensors(holder))


def wants_gradient(holder: Any) -> bool:
    """Whether what is computed from it now has to stay in the graph."""
    return torch.is_grad_enabled() and is_learnable(holder)


def versions(holder: Any) -> list[int]:
    """It changes whenever an optimiser changes one of the tensors."""
    return [tensor._version for tensor in held_tensors(holder) if tensor.requires_grad]


def without_graph(item: T) -> T:
    """The same values, cut off from their history. It looks into dataclasses and containers."""
    cut: Any = item
    if isinstance(item, Tensor) and item.grad_fn is not None:
        cut = item.detach()
    elif isinstance(item, dict):
        cut = {key: without_graph(value) for key, value in item.items()}
    elif isinstance(item, list | tuple):
        cut = getattr(item, "_make", type(item))(map(without_graph, item))
    elif is_dataclass(item) and not isinstance(item, type):
        cut = copy(item)
        for part in fields(item):
            object.__setattr__(cut, part.name, without_graph(getattr(item, part.name)))
    return cast(T, cut)


class cached_unless_learnable(Generic[T]):
    """A `cached_property` that keeps neither a graph nor a value that could go stale."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, holder: Any, _: type | None = None) -> T:
        if holder is None:
            return self  # type: ignore[return-value]
        value = self.compute(holder)
        if not is_learnable(holder):
            vars(holder)[self.compute.__name__] = value
        return value
