"""Fresh arrays that are aligned for vectors, and quick to come by."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

VECTOR_BYTES = 64
_LARGE = 1 << 23  # bytes


def aligned_bytes(count: int) -> NDArray[np.uint8]:
    fresh = np.empty(count + VECTOR_BYTES, np.uint8)
    return fresh[-fresh.ctypes.data % VECTOR_BYTES :][:count]


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """`like.new_empty`. NumPy asks for huge pages, which fault in several times as quickly."""
    if (size := math.prod(shape) * like.element_size()) < _LARGE or not like.is_cpu:
        return like.new_empty(shape)
    return torch.from_numpy(aligned_bytes(size)).view(like.dtype).view(shape).detach()
