"""How Numba kernels are compiled, cached on disk, and given threads and scratch memory."""

import math
import os
import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray

from deviopt.runtime.allocation import aligned_bytes

_MOST_VIEWS = 256  # of one scratch array that are kept, since a small projection feels making one

_NOTHING = np.empty(0, np.uint8)
_workspace = threading.local()
_forked = False
_launch = threading.Lock()  # Numba's fallback thread pool aborts when two threads enter it


def _after_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_count() -> int:
    """PyTorch's thread count; 1 in a forked process, where GNU OpenMP would abort."""
    return 1 if _forked else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


def scratch(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """An aligned array that outlives the call, since fresh pages cost as much as packing them."""
    memory, views = vars(_workspace).setdefault(name, (_NOTHING, {}))
    if (view := views.get((shape, dtype))) is None:
        size = math.prod(shape) * dtype.itemsize
        if len(memory) < size or len(views) > _MOST_VIEWS:
            memory, views = aligned_bytes(max(size, len(memory))), {}
            setattr(_workspace, name, (memory, views))
        view = views[shape, dtype] = memory[:size].view(dtype).reshape(shape)
    return view


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(inline="always")(function)


def serial(function: Callable[..., Any]) -> Any:
    return _compile(function, parallel=False)


class Kernel:
    """A function with `prange` loops, compiled on first use to run on `thread_count()` threads.

    The function's first argument is that count, and the caller leaves it out.
    """

    def __init__(self, function: Any) -> None:
        self.serial = _compile(function, parallel=False)
        self.parallel = _compile(function, parallel=True)

    def __call__(self, *args: Any) -> Any:
        threads = thread_count()
        if threads == 1:
            return self.serial(1, *args)
        with _launch:
            if getattr(_workspace, "threads", None) != threads:  # Numba keeps one for each thread
                _set_threads(threads)
            return self.parallel(threads, *args)


def _set_threads(count: int) -> None:
    _workspace.threads, torch_threads = count, torch.get_num_threads()
    numba.set_num_threads(count)
    # The two share one OpenMP pool, and Numba resets its size when it first starts.
    if torch.get_num_threads() != torch_threads:
        torch.set_num_threads(torch_threads)


def _compile(function: Any, parallel: bool) -> Any:
    twin = FunctionType(function.__code__, function.__globals__)
    # The disk cache tells functions apart by name, not by options.
    twin.__qualname__ = f"{function.__qualname__}_{'parallel' if parallel else 'serial'}"
    loops_only = dict.fromkeys(["comprehension", "setitem", "numpy", "inplace_binop"], False)
    options = {
        "parallel": loops_only if parallel else False,
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc"},
    }
    try:
        return numba.njit(cache=True, **options)(twin)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return numba.njit(**options)(twin)
