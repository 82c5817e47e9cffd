"""Keep freed memory for reuse."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_GIGABYTE = 1 << 30


def reuse_memory() -> bool:
    """Stop glibc from handing large freed tensors back to the system. Returns whether it did.

    Otherwise each new activation is faulted in page by page, which can take longer than the
    convolution that fills it. This affects the whole process, so only deviopt's commands and its
    training call it unasked. With other C libraries it does nothing.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    mallopt = ctypes.CDLL(None).mallopt
    return bool(mallopt(_MMAP_THRESHOLD, _GIGABYTE) and mallopt(_TRIM_THRESHOLD, _GIGABYTE))
