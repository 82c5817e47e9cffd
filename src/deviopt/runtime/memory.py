"""Keep freed memory for reuse, or hand it back."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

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


def _set(option: int, size: int) -> bool:
    return bool(ctypes.CDLL(None).mallopt(option, size))
