"""When the kernels of `stencils` may stand in for PyTorch, and how they are called."""

from typing import Any

import torch
from torch import Tensor

from deviopt.operators.autograd import is_in_forward_mode

_FEWEST_PIXELS = 1 << 14  # below this, they would never win back the time to load them


def can_fuse(*tensors: Tensor) -> bool:
    """Whether these are large real arrays on the CPU that nothing differentiates or traces."""
    if torch.compiler.is_compiling() or is_in_forward_mode():
        return False
    return tensors[0].numel() >= _FEWEST_PIXELS and all(
        type(tensor) is Tensor
        and tensor.is_cpu
        and tensor.dtype == tensors[0].dtype
        and tensor.dtype in (torch.float32, torch.float64)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        for tensor in tensors
    )


def fused(name: str, x: Tensor, *others: Tensor | float, out: Tensor | None = None) -> Tensor:
    """Run a kernel on images (..., H, W). By default its result has their shape."""
    from deviopt.operators import stencils  # Numba is slow to load

    def planes(tensor: Tensor) -> Any:
        return tensor.detach().contiguous().view(-1, *tensor.shape[x.ndim - 2 :]).numpy()

    images, out = planes(x), x.new_empty(x.shape) if out is None else out
    rest = (planes(o) if isinstance(o, Tensor) else images.dtype.type(o) for o in others)
    getattr(stencils, name)(images, *rest, planes(out))
    return out
