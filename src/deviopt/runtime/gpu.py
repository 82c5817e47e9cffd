"""Whether Triton's kernels run on a device, and how they are launched. `jit` is its CPU twin."""

import warnings
from functools import cache
from typing import Any

import torch


@cache
def has_kernels(device: torch.device) -> bool:
    """Found by trying one, since Triton also needs a C compiler and a card that it knows."""
    if device.type != "cuda":
        return False
    try:
        from deviopt.runtime.triton_tools import mark

        launch(mark, (1,), flag := torch.zeros(1, device=device))
        return bool(flag)
    except Exception as error:  # a compiler can fail in every way
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"Triton cannot run on {device} ({type(error).__name__}: {cause}), so slower code "
            "takes the place of its kernels. It needs the extra 'gpu', a C compiler, and a card "
            "of compute capability 8.0 or more.",
            stacklevel=2,
        )
        return False


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, warps: int = 4) -> None:
    """Run a kernel on the device of its first argument."""
    with torch.cuda.device(arguments[0].get_device()):
        kernel[grid](*arguments, num_warps=warps, enable_fp_fusion=True)


def blocks(count: int, size: int) -> int:
    return -(-count // size)
