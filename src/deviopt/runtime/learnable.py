"""Find the tensors in an operator, a function or a problem, and those that want gradients."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import fields, is_dataclass
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from deviopt.runtime.declarations import Declaring

T = TypeVar("T")


class HoldsTensors(Declaring):
    """Marks a class whose attributes `held_tensors` looks through."""


def held_tensors(holder: Any) -> Iterator[Tensor]:
    """The tensors in an object's attributes, and in their lists, dicts and modules."""
    return (item for item in _held(holder) if isinstance(item, Tensor))


def holders(holder: Any) -> Iterator[Any]:
    """The objects and modules that `held_tensors` looks through."""
    return (item for item in _held(holder) if not isinstance(item, Tensor | dict))


def _held(holder: Any) -> Iterator[Any]:
    waiting, seen = [holder], set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, HoldsTensors | nn.Module | dict) and id(item) not in seen:
            seen.add(id(item))
            waiting += (item if isinstance(item, dict) else vars(item)).values()
            yield item
        elif isinstance(item, list | tuple):
            waiting += item


def graph_leaves(output: Tensor) -> list[Tensor]:
    """The tensors that want a gradient from `output`, wherever they are kept."""
    waiting, seen = [output.grad_fn], {}
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen[node] = getattr(node, "variable", None)
            waiting += [following for following, _ in node.next_functions]
    return [leaf for leaf in seen.values() if leaf is not None]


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

    def cut(leaf: Any) -> Any:
        return leaf.detach() if isinstance(leaf, Tensor) and leaf.grad_fn is not None else leaf

    return mapped(item, cut)


def mapped(item: T, change: Callable[[Any], Any], count: Callable[[int], int] | None = None) -> T:
    """PyTorch's `tree_map`, which here opens dataclasses too. A part of a problem is a leaf.

    If `count` is given, the fields that a dataclass lists as its `counters` go through that.
    """

    def visit(leaf: Any) -> Any:
        if not is_dataclass(leaf) or isinstance(leaf, type | HoldsTensors):
            return change(leaf)
        new, counters = copy(leaf), getattr(leaf, "counters", ()) if count else ()
        for name in (field.name for field in fields(leaf)):
            value = getattr(leaf, name)
            value = count(value) if count and name in counters else opened(value)
            object.__setattr__(new, name, value)
        return new

    def opened(value: Any) -> Any:
        return change(value) if isinstance(value, Tensor | int | float) else tree_map(visit, value)

    return cast(T, opened(item))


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
