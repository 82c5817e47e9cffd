"""The CPU back end."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from deviopt.runtime.allocation import VECTOR_BYTES
from deviopt.runtime.jit import scratch, thread_count
from deviopt.tomography.projectors.planar import kernels, packing
from deviopt.tomography.projectors.planar.plan import Pass, plan_passes
from deviopt.tomography.projectors.planar.rays import Scan

_BAND = 32  # rows that are finished together, so that they stay in cache
_LARGE_BAND, _FEW_RAYS = 1 << 19, 40  # bytes, and rays for each column


class CpuProjector:
    """Projects (samples, H, W) and backprojects (samples, views, bins) with the Numba kernels."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.passes = scan, plan_passes(scan)
        self._fewest_copies = min(len(p.copies) for p in self.passes)

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty(images.shape[0], len(self.scan.angles), self.scan.bins)
        for x, planes, y in self._groups(images, sinograms):
            packing.spread_out(x, planes)
            for p, samples, bands, lanes in self._jobs(planes):
                shape = kernels.parts_for(len(p.rays)), len(p.rays), len(lanes)
                sums = scratch("sums", shape, x.dtype)
                kernels.project(planes[samples], p.copies, p.rows, bands, p.rays, sums, lanes)
                packing.distribute(y[samples], p.owners, p.lengths, sums[0])
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_empty(sinograms.shape[0], self.scan.height, self.scan.width)
        for x, planes, y in self._groups(images, sinograms):
            planes.fill(0)
            for p, samples, bands, lanes in self._jobs(planes):
                sums = scratch("sums", (len(p.rays), len(lanes)), x.dtype)
                packing.collect(y[samples], p.owners, p.lengths, sums)
                bands = _to_write_to(bands, p)
                kernels.backproject(planes[samples], p.copies, p.rows, bands, p.rays, sums, lanes)
            packing.gather_in(x, planes)
        return images

    def _groups(self, images: Tensor, sinograms: Tensor) -> Iterator[tuple[Any, Any, Any]]:
        """As many samples at a time as any pass can take, which bounds the scratch memory."""
        x, y = images.numpy(force=True), sinograms.numpy(force=True)
        most = _room(self._fewest_copies, x.dtype)
        for first in range(0, len(x), most):
            group = x[first : first + most]
            planes = scratch("planes", (len(group), 2 * group[0].size), x.dtype)
            yield group, planes, y[first : first + most].reshape(len(group), -1)

    def _jobs(self, planes: Any) -> Iterator[tuple[Pass, slice, Any, Any]]:
        """Each pass with as many samples at a time as fill a vector register."""
        dtype, threads = planes.dtype, thread_count()
        for p in self.passes:
            done, pitch = 0, p.columns + 2 * packing.MARGIN
            while done < len(planes):
                count = min(_room(len(p.copies), dtype), 1 << (len(planes) - done).bit_length() - 1)
                width = count * len(p.copies)
                bands = scratch("bands", (threads, _BAND, pitch, width), dtype)
                yield p, slice(done, done + count), bands, _lanes(width, dtype)
                done += count


def _to_write_to(bands: Any, p: Pass) -> Any:
    """Threads crowd each other's large bands out of the cache, which few rays cannot repay."""
    threads, rows, *row = bands.shape
    if threads > 1 and bands[0].nbytes > _LARGE_BAND and len(p.rays) < _FEW_RAYS * p.columns:
        return scratch("bands", (threads, rows // 2, *row), bands.dtype)
    return bands


def _room(copies: int, dtype: np.dtype[Any]) -> int:
    return max(VECTOR_BYTES // (dtype.itemsize * copies), 1)


@cache
def _lanes(width: int, dtype: np.dtype[Any]) -> tuple[Any, ...]:
    return (dtype.type(0),) * width
