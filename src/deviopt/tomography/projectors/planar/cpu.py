"""The CPU back end."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray
from torch import Tensor

from deviopt.jit import VECTOR_BYTES, scratch, thread_count
from deviopt.tomography.projectors.planar import kernels, packing
from deviopt.tomography.projectors.planar.plan import Pass, plan_passes
from deviopt.tomography.projectors.planar.rays import Scan

_BAND = 32  # rows that are finished together, so that they stay in cache


class CpuProjector:
    """Projects (samples, H, W) and backprojects (samples, views, bins) with the Numba kernels."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.passes = scan, plan_passes(scan)

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty(len(images), len(self.scan.angles), self.scan.bins)
        for x, planes, y in self._groups(images, sinograms):
            packing.spread_out(x, planes)
            for p, samples, bands, sums, lanes in self._jobs(planes):
                kernels.project(planes[samples], p.copies, p.rows, bands, p.rays, sums, lanes)
                packing.distribute(y[samples], p.owners, p.lengths, sums)
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_empty(len(sinograms), self.scan.height, self.scan.width)
        for x, planes, y in self._groups(images, sinograms):
            planes.fill(0)
            for p, samples, bands, sums, lanes in self._jobs(planes):
                packing.collect(y[samples], p.owners, p.lengths, sums)
                kernels.backproject(planes[samples], p.copies, p.rows, bands, p.rays, sums, lanes)
            packing.gather_in(x, planes)
        return images

    def _groups(self, images: Tensor, sinograms: Tensor) -> Iterator[tuple[Any, Any, Any]]:
        """As many samples at a time as any pass can take, which bounds the scratch memory."""
        x, y = images.detach().numpy(), sinograms.detach().flatten(1).numpy()
        most = self._room(min(self.passes, key=lambda p: len(p.copies)), x)
        for first in range(0, len(x), most):
            group = x[first : first + most]
            planes = scratch("planes", (len(group), 2 * group[0].size), x.dtype)
            yield group, planes, y[first : first + most]

    def _jobs(self, planes: NDArray[Any]) -> Iterator[tuple[Pass, slice, Any, Any, Any]]:
        """Each pass with as many samples at a time as fill a vector register."""
        for p in self.passes:
            done, pitch = 0, p.columns + 2 * packing.MARGIN
            while done < len(planes):
                count = min(self._room(p, planes), 1 << (len(planes) - done).bit_length() - 1)
                width = count * len(p.copies)
                bands = scratch("bands", (thread_count(), _BAND, pitch, width), planes.dtype)
                sums = scratch("sums", (len(p.rays), width), planes.dtype)
                yield p, slice(done, done + count), bands, sums, (planes.dtype.type(0),) * width
                done += count

    @staticmethod
    def _room(p: Pass, values: NDArray[Any]) -> int:
        return max(VECTOR_BYTES // (values.itemsize * len(p.copies)), 1)
