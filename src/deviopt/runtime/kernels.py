"""The one table of compiled kernels, and when they may stand in for plain PyTorch."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from deviopt.runtime import gpu

PLAIN_TYPES: tuple[type, ...] = (Tensor,)
"""A subclass may hold its entries in any way, or none."""
TABLE: dict[str, "Kernels"] = {}


class Kernels:
    """One job's kernels by back end. Making it enters it in the `TABLE`.

    Args:
        numba: Imports and returns those for the CPU, and `triton` those for a GPU. Numba is slow
            to load and Triton is optional, so neither is called before it is needed.
        fewest: The entries below which the CPU's would never win back the time to load them.
    """

    def __init__(
        self,
        name: str,
        numba: Callable[[], Any],
        triton: Callable[[], Any] | None = None,
        fewest: int = 0,
    ) -> None:
        self.name, self.fewest = name, fewest
        self._numba, self._triton = cache(numba), triton and cache(triton)
        TABLE[name] = self

    def run_on(self, device: torch.device) -> bool:
        return device.type == "cpu" or (self._triton is not None and gpu.has_kernels(device))

    def on(self, device: torch.device) -> Any:
        load = self._numba if device.type == "cpu" else self._triton
        assert load is not None
        return load()

    def suit(self, *tensors: Tensor) -> bool:
        """Whether these are real arrays that they take, and nothing differentiates or traces."""
        if torch.compiler.is_compiling() or is_in_forward_mode():
            return False
        first = tensors[0]
        pays = first.numel() >= self.fewest if first.is_cpu else self.run_on(first.device)
        return pays and all(
            type(tensor) in PLAIN_TYPES
            and tensor.device == first.device
            and tensor.dtype == first.dtype
            and tensor.dtype in (torch.float32, torch.float64)
            and not (tensor.requires_grad and torch.is_grad_enabled())
            and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
            for tensor in tensors
        )


def is_in_forward_mode() -> bool:
    """`unpack_dual` would tell too, but fails under vmap. In doubt, the answer is yes."""
    return bool(getattr(forward_ad, "_current_level", 0) >= 0)
