"""When kernels such as those of `stencils` may stand in for PyTorch, and how they are called."""

from typing import Any

import torch
from torch import Tensor

from deviopt import gpu
from deviopt.operators.autograd import is_in_forward_mode

PLAIN_TYPES: tuple[type, ...] = (Tensor,)
"""A subclass may hold its entries in any way, or none."""
_FEWEST_PIXELS = 1 << 14  # on the CPU; below this, they would never win back the time to load them


def can_fuse(*tensors: Tensor, fewest: int | None = None) -> bool:
    """Whether these are real arrays that a kernel takes, and nothing differentiates or traces."""
    if torch.compiler.is_compiling() or is_in_forward_mode():
        return False
    first, fewest = tensors[0], _FEWEST_PIXELS if fewest is None else fewest
    pays = first.numel() >= fewest if first.is_cpu else gpu.has_kernels(first.device)
    return pays and all(
        type(tensor) in PLAIN_TYPES
        and tensor.device == first.device
        and tensor.dtype == first.dtype
        and tensor.dtype in (torch.float32, torch.float64)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        for tensor in tensors
    )


def fused(name: str, x: Tensor, *others: Tensor | float, out: Tensor | None = None) -> Tensor:
    """Run a stencil on images (..., H, W). By default its result has their shape."""
    out = x.new_empty(x.shape) if out is None else out
    arguments = [x, *others, out]
    if x.is_cpu:
        from deviopt.operators import stencils  # Numba is slow to load

        def planes(tensor: Tensor) -> Any:
            return tensor.detach().contiguous().view(-1, *tensor.shape[x.ndim - 2 :]).numpy()

        real = x.new_empty(0).numpy().dtype.type
        getattr(stencils, name)(
            *(planes(a) if isinstance(a, Tensor) else real(a) for a in arguments)
        )
    elif x.numel():
        from deviopt.operators import triton_stencils  # Triton is optional

        triton_stencils.run(name, *arguments)
    return out
