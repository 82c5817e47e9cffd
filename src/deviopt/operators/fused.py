"""How the kernels of `stencils` are called."""

from typing import Any

from torch import Tensor

from deviopt.runtime.kernels import Kernels


def _in_numba() -> Any:
    from deviopt.operators.stencils import run

    return run


def _in_triton() -> Any:
    from deviopt.operators.triton_stencils import run

    return run


STENCILS = Kernels("stencils", _in_numba, _in_triton, fewest=1 << 14)


def fused(name: str, x: Tensor, *others: Tensor | float, out: Tensor | None = None) -> Tensor:
    """Run a stencil on images (..., H, W). By default its result has their shape."""
    out = x.new_empty(x.shape) if out is None else out
    if x.numel():
        STENCILS.on(x.device)(name, x, *others, out)
    return out
