"""Differentiate a linear map by its transpose, to any order and without storing anything."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def apply_linear(forward: Map, transpose: Map, x: Tensor) -> Tensor:
    """`forward(x)`, with `transpose` as its backward pass."""
    if torch.compiler.is_compiling():  # the compiler cannot trace a custom `jvp`
        return forward(x)
    result: Tensor = _Linear.apply(x, forward, transpose)
    return result


class _Linear(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, forward: Map, transpose: Map) -> Tensor:
        return forward(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.map, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(ctx.transpose, ctx.map, gradients[0]), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return apply_linear(ctx.map, ctx.transpose, tangents[0])
