"""The GPU back end: tables and launches for the Triton kernels."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deviopt.runtime import gpu
from deviopt.runtime.gpu import blocks
from deviopt.tomography.projectors.planar import triton_kernels as kernels
from deviopt.tomography.projectors.planar.rays import ONE, Scan, start_positions

BLOCK = 256
_MARGIN: int = kernels.MARGIN.value
_MOST_SAMPLES = 65528  # CUDA's limit on a grid's second axis, in whole groups
_ENOUGH_BLOCKS = 2048  # to fill a large card
_FEWEST_VIEWS = 16  # in one block's share
_LEAST_TO_INTERLEAVE = 1 << 27  # pixels × views × samples; less takes no longer than a launch


class Tiling(NamedTuple):
    """How many samples a thread takes, and how many rays or pixels a block takes."""

    groups: int
    lanes: int
    rays: tuple[int, int]
    pixels: tuple[int, int]


SINGLE = Tiling(1, 1, rays=(8, 16), pixels=(32, 32))
INTERLEAVED = {
    torch.float32: Tiling(2, 4, rays=(8, 16), pixels=(8, 16)),
    torch.float64: Tiling(2, 2, rays=(8, 16), pixels=(8, 16)),
}


class TritonProjector:
    """Projects (samples, H, W) and backprojects (samples, views, bins) on one device."""

    def __init__(self, scan: Scan, device: torch.device) -> None:
        self.scan, self.device = scan, device
        self.sizes = scan.height, scan.width, len(scan.angles), scan.bins
        offset, slope, transposed = scan.rays_on(device)
        rows = torch.where(transposed, scan.width, scan.height)
        starts = start_positions(offset, slope, rows, scan.height + scan.width - rows)
        lengths = (1 + (slope.double() / ONE).square()).sqrt() * scan.pixel_size
        # Slopes are even, so their last bit is free to mark the transposed rays.
        self.starts, self.slopes, lengths = (
            pad(table.expand_as(offset), (_MARGIN, _MARGIN))
            for table in (starts, slope + transposed, lengths)
        )
        self.lengths = {torch.float64: lengths, torch.float32: lengths.float()}

    def project(self, images: Tensor) -> Tensor:
        height, width, views, bins = self.sizes
        sinograms, tiling = images.new_empty(len(images), views, bins), self._tiling(images)
        size = 2 * (height * width + _MARGIN * (height + width))
        tiles = blocks(views, tiling.rays[0]) * blocks(bins, tiling.rays[1])
        for x, y in launches(images, sinograms):
            planes = _packed(x, size, tiling)
            grid = blocks(size, BLOCK), len(planes)
            packing = planes, x, len(x), height, width, tiling.lanes, BLOCK
            gpu.launch(kernels.pack_images, grid, *packing)
            gpu.launch(
                kernels.project,
                (tiles, len(planes) // tiling.groups),
                *(y, planes, self.starts, self.slopes, self.lengths[x.dtype], len(x), *self.sizes),
                *(tiling.groups, tiling.lanes, *tiling.rays),
            )
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        height, width, views, bins = self.sizes
        images, tiling = sinograms.new_empty(len(sinograms), height, width), self._tiling(sinograms)
        # The even rays' weights are the tables' up to float32's rounding, but not to float64's.
        is_even = not (bend := self.scan.inverse_source_distance) and images.dtype == torch.float32
        shadows = self._even_shadows if is_even else self._shadows
        tiles = blocks(height, tiling.pixels[0]) * blocks(width, tiling.pixels[1])
        for x, y in launches(images, sinograms):
            lines = _packed(y, self.starts.numel(), tiling)
            grid = blocks(self.starts.numel(), BLOCK), len(lines)
            packing = lines, y, self.lengths[y.dtype], len(y), views, bins, tiling.lanes, BLOCK
            gpu.launch(kernels.pack_sinograms, grid, *packing)
            groups = len(lines) // tiling.groups
            shares = max(min(_ENOUGH_BLOCKS // (tiles * groups), views // _FEWEST_VIEWS), 1)
            parts = x.new_empty(shares, *x.shape) if shares > 1 else x
            gpu.launch(
                kernels.backproject,
                (tiles, groups, shares),
                *(parts, lines, self.starts, self.slopes, *shadows, bend, len(y), *self.sizes),
                *(tiling.groups, tiling.lanes, *tiling.pixels, is_even),
            )
            if shares > 1:
                torch.sum(parts, 0, out=x)
        return images

    def _tiling(self, samples: Tensor) -> Tiling:
        tiling, work = INTERLEAVED[samples.dtype], len(samples) * math.prod(self.sizes[:3])
        return tiling if len(samples) >= tiling.lanes and work >= _LEAST_TO_INTERLEAVE else SINGLE

    @cached_property
    def _shadows(self) -> tuple[Tensor, float]:
        """For each view, bin·depth and depth as linear functions of (1, row, column).

        A ray within a pixel of that point is within reach/depth bins of it. That is returned too.
        """
        scan, k = self.scan, self.scan.inverse_source_distance
        along, towards = _frames(scan)
        depth = [1, 0, 0] + k * towards
        table = np.hstack([(along - scan.first_bin * depth) / scan.bin_width, depth])
        outermost = max(abs(scan.first_bin), abs(scan.first_bin + scan.bin_width * scan.bins))
        rounding = 0.01 + 1e-6 * float(abs(table[:, 0]).max())
        reach = math.hypot(1, k * outermost) / scan.bin_width + rounding
        return torch.tensor(table, dtype=torch.float32, device=self.device), reach

    @cached_property
    def _even_shadows(self) -> tuple[Tensor, float]:
        """For each view, a pixel's first bin in fixed point, likewise; and the gap between rays."""
        scan, along = self.scan, _frames(self.scan)[0]
        reach = abs(along[:, 1:]).max(1) / scan.bin_width
        bins = (along - [scan.first_bin, 0, 0]) / scan.bin_width
        bins[:, 0] += 1 - reach
        gaps = (1 / reach).astype(np.float32).view(np.int32)
        table = np.column_stack([np.rint(bins * ONE).astype(np.int64), gaps])
        return torch.tensor(table, device=self.device), float(reach.max())


def launches(images: Tensor, sinograms: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """As many samples at a time as one launch can take."""
    if len(images) > _MOST_SAMPLES:
        yield from zip(images.split(_MOST_SAMPLES), sinograms.split(_MOST_SAMPLES), strict=True)
    elif len(images):
        yield images, sinograms


def _packed(samples: Tensor, size: int, tiling: Tiling) -> Tensor:
    groups = blocks(len(samples), tiling.groups * tiling.lanes) * tiling.groups
    return samples.new_empty(groups, size, tiling.lanes)


def _frames(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """A pixel's distance along the detector and towards it, as functions of (1, row, column)."""
    cos, sin = np.cos(scan.angles)[:, None], np.sin(scan.angles)[:, None]
    x, y = np.array([[(1 - scan.width) / 2, 0, 1], [(scan.height - 1) / 2, -1, 0]])
    return cos * x + sin * y, cos * y - sin * x
