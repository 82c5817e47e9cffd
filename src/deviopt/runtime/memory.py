"""Keep freed memory for reuse, or hand it back."""

import ctypes
import math
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

VECTOR_BYTES = 64
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_GIGABYTE, _LARGE = 1 << 30, 1 << 23
_is_reusing = False


def reuse_memory() -> bool:
    """Stop glibc from handing large freed tensors back to the system. Returns whether it did.

    Otherwise each new activation is faulted in page by page, which can take longer than the
    convolution that fills it. This affects the whole process, so only deviopt's commands and its
    training call it unasked. With other C libraries it does nothing.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    global _is_reusing
    _is_reusing = _set(_MMAP_THRESHOLD, _GIGABYTE) and _set(_TRIM_THRESHOLD, _GIGABYTE)
    return _is_reusing


@contextmanager
def large_blocks_returned() -> Iterator[None]:
    """Suspend `reuse_memory` for large tensors, since the gaps between them can triple the peak."""
    if _is_reusing:
        _set(_MMAP_THRESHOLD, _LARGE)
    try:
        yield
    finally:
        if _is_reusing:
            _set(_MMAP_THRESHOLD, _GIGABYTE)


def aligned_bytes(count: int) -> NDArray[np.uint8]:
    fresh = np.empty(count + VECTOR_BYTES, np.uint8)
    return fresh[-fresh.ctypes.data % VECTOR_BYTES :][:count]


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """`like.new_empty`. NumPy asks for huge pages, which are several times as quick to come by."""
    if (size := math.prod(shape) * like.element_size()) < _LARGE or not like.is_cpu:
        return like.new_empty(shape)
    return torch.from_numpy(aligned_bytes(size)).view(like.dtype).view(shape).detach()


def _set(option: int, size: int) -> bool:
    return bool(ctypes.CDLL(None).mallopt(option, size))
