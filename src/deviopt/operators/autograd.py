"""Differentiate a linear map by its transpose, to any order and without storing anything."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.runtime.kernels import is_in_forward_mode
from deviopt.runtime.precision import full_precision

Map = Callable[[Tensor], Tensor]


def apply_linear(forward: Map, transpose: Map, x: Tensor) -> Tensor:
    """`forward(x)` for a constant map, with `transpose` as its backward pass."""
    if torch.compiler.is_compiling():  # the compiler cannot trace a custom `jvp`
        return forward(x)
    if not (torch.is_grad_enabled() or is_in_forward_mode()):
        return forward(x)  # on small problems, a Function's own overhead would dominate
    return _Linear.apply(x, forward, transpose)


def apply_real(forward: Map, transpose: Map, x: Tensor) -> Tensor:
    return on_parts(lambda real: apply_linear(forward, transpose, real), x)


def on_parts(real_map: Map, x: Tensor) -> Tensor:
    """Apply a real linear map. The two parts of a complex x go through it as one batch."""
    if not x.is_complex():
        return real_map(x)
    return torch.complex(*real_map(torch.stack([x.real, x.imag])).unbind())


def through_adjoint(forward: Map, transpose: Map, x: Tensor) -> Tensor:
    """`forward(x)` for a map that may be written in anything, and may hold weights of its own.

    The gradient reaches x through `transpose`, and the weights through whatever graph it builds.
    """
    wants_backward = x.requires_grad and torch.is_grad_enabled()
    if torch.compiler.is_compiling():
        return forward(x)
    with full_precision(x.device):
        y = forward(x.detach() if x.requires_grad or is_in_forward_mode() else x)
    if not (wants_backward or is_in_forward_mode()):
        return y
    return _Attached.apply(x, y, forward, transpose)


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


class _Attached(torch.autograd.Function):
    """Makes y, which was computed from a detached x, depend on x again."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, y: Tensor, forward: Map, transpose: Map) -> Tensor:
        return y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, _, ctx.map, ctx.transpose = inputs
        ctx.dtype = x.dtype

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        if torch.is_grad_enabled() and ctx.needs_input_grad[1]:
            raise InputError(
                "An operator of your own that holds weights has first derivatives only. Leave "
                "create_graph out, or detach its weights."
            )
        back = through_adjoint(ctx.transpose, ctx.map, gradients[0])
        back = back if ctx.dtype.is_complex else back.real
        return back.to(ctx.dtype), gradients[0], None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return through_adjoint(ctx.map, ctx.transpose, tangents[0]) + tangents[1]
