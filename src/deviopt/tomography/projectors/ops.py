"""`torch.ops.deviopt.project` and `backproject`: the kernels as custom operators.

Both take a tensor, the scan from `Scan.encode` or `Lines.encode`, and the size of their result's
last axes: two for an image's scan, and three for a volume's.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deviopt.tomography.projectors.backends import PROJECTORS, projectors_of

_library = torch.library.Library("deviopt", "DEF")


def run(name: str, x: Tensor, scan: Tensor, size: Sequence[int]) -> Tensor:
    projector = projectors_of(scan, len(size)).on(x.device)
    result: Tensor = getattr(projector, name)(x.reshape(-1, *x.shape[-len(size) :]).contiguous())
    return result.view(*x.shape[: -len(size)], *size)


def _register(name: str, transpose: str) -> None:
    def fake(x: Tensor, scan: Tensor, size: list[int]) -> Tensor:
        return x.new_empty(*x.shape[: -len(size)], *size)

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, scan, size = inputs
        ctx.save_for_backward(scan)
        ctx.size = x.shape[-len(size) :]

    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        back = getattr(torch.ops.deviopt, transpose)
        return back(gradient, *ctx.saved_tensors, ctx.size), None, None

    def batched(_: Any, dims: Any, x: Tensor, scan: Tensor, size: list[int]) -> tuple[Tensor, int]:
        return getattr(torch.ops.deviopt, name)(x.movedim(dims[0], 0), scan, size), 0

    qualified = f"deviopt::{name}"
    _library.define(f"{name}(Tensor x, Tensor scan, SymInt[] size) -> Tensor")
    _library.impl(name, partial(run, name), "CompositeExplicitAutograd")
    torch.library.register_fake(qualified, fake, lib=_library)
    torch.library.register_autograd(qualified, backward, setup_context=remember, lib=_library)
    torch.library.register_vmap(qualified, batched, lib=_library)


_register("project", transpose="backproject")
_register("backproject", transpose="project")
project, backproject = torch.ops.deviopt.project, torch.ops.deviopt.backproject


def call(name: str, x: Tensor, scan: Tensor, size: Sequence[int]) -> Tensor:
    """One of the two. The dispatcher is avoided, since it can take longer than a subset does."""
    if PROJECTORS.suit(x):
        return run(name, x, scan, size)
    return getattr(torch.ops.deviopt, name)(x, scan, size)
