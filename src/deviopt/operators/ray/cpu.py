"""The CPU back end."""

import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deviopt.operators.ray import kernels, packing
from deviopt.operators.ray.plan import Pass, plan_passes
from deviopt.operators.ray.rays import Scan

_VECTOR_BYTES = 64
_workspace = threading.local()


class CpuProjector:
    """Projects (samples, H, W) and backprojects (samples, views, bins) with the Numba kernels."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.passes = scan, plan_passes(scan)

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty(len(images), len(self.scan.angles), self.scan.bins)
        for p, x, y, packed, sums, lanes in self._jobs(images, sinograms):
            packing.pack(x, p.copies, p.rows, packed)
            kernels.project(packed, p.rays, sums, lanes)
            packing.distribute(y, p.owners, p.lengths, sums)
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_zeros(len(sinograms), self.scan.height, self.scan.width)
        for p, x, y, packed, sums, lanes in self._jobs(images, sinograms):
            packing.collect(y, p.owners, p.lengths, sums)
            kernels.backproject(packed, p.rays, sums, lanes)
            packing.unpack(x, p.copies, p.rows, packed)
        return images

    def _jobs(
        self, images: Tensor, sinograms: Tensor
    ) -> Iterator[tuple[Pass, Any, Any, Any, Any, Any]]:
        """Each pass with as many samples at a time as fill a vector register."""
        x, y = (tensor.detach().flatten(1).numpy() for tensor in (images, sinograms))
        for p in self.passes:
            room = max(_VECTOR_BYTES // (x.itemsize * len(p.copies)), 1)
            rows = kernels.UNROLL * math.ceil(p.rows / kernels.UNROLL)
            done = 0
            while done < len(x):
                count = min(room, 1 << (len(x) - done).bit_length() - 1)
                width = count * len(p.copies)
                packed = _reuse("packed", (rows, p.columns + 2 * kernels.MARGIN, width), x.dtype)
                sums = _reuse("sums", (len(p.rays), width), x.dtype)
                samples = slice(done, done + count)
                yield p, x[samples], y[samples], packed, sums, (x.dtype.type(0),) * width
                done += count


def _reuse(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """A scratch array that outlives the call, since fresh pages cost as much as the packing."""
    size = math.prod(shape) * dtype.itemsize
    if len(getattr(_workspace, name, ())) < size:
        # NumPy asks for huge pages, which matter because every row is on another small one.
        fresh = np.empty(size + _VECTOR_BYTES, np.uint8)
        setattr(_workspace, name, fresh[-fresh.ctypes.data % _VECTOR_BYTES :])
    memory: NDArray[np.uint8] = getattr(_workspace, name)
    return memory[:size].view(dtype).reshape(shape)
