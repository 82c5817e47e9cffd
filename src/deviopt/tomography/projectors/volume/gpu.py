"""The GPU back ends for volumes, and the choice between them."""

import math

import numpy as np
import torch
from torch import Tensor

from deviopt.io.arrays import Floats
from deviopt.runtime import gpu
from deviopt.runtime.gpu import blocks
from deviopt.tomography.projectors.planar.gpu import launches
from deviopt.tomography.projectors.volume import triton_columns, triton_kernels
from deviopt.tomography.projectors.volume.columns import Columns
from deviopt.tomography.projectors.volume.lines import FAR, TIE, Lines

_RAYS = 128  # in a block
_ROWS = 128  # in a block of the projection
_GROUP = 16  # views that are projected side by side
_SLICES, _STRIP = 256, 16  # the most in a block of the backprojection
_ENOUGH_BLOCKS = 8192  # to fill a large card
_TILE = 32
_VIEWS = 48  # at a time, which bounds the scratch memory and keeps their columns in cache
_MARGIN: int = triton_columns.MARGIN.value


class TritonVolumeProjector:
    """Projects (samples, Z, H, W) and backprojects (samples, views, rows, bins), ray by ray."""

    def __init__(self, lines: Lines, device: torch.device) -> None:
        self.shape, self.data_shape = lines.shape, lines.data_shape
        tables = lines.bins, lines.rows, [*lines.voxel_size, *lines.reach, TIE, FAR]
        self.tables = [
            torch.tensor(table, dtype=torch.float64, device=device).contiguous() for table in tables
        ]

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty(len(images), *self.data_shape)
        self._trace(images, sinograms, backwards=False)
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_zeros(len(sinograms), *self.shape)
        self._trace(images, sinograms, backwards=True)
        return images

    def _trace(self, images: Tensor, sinograms: Tensor, backwards: bool) -> None:
        count = math.prod(self.data_shape)
        sizes = count, *self.shape, *self.data_shape[1:], _RAYS
        for x, y in launches(images, sinograms):
            grid = blocks(count, _RAYS), len(x)
            gpu.launch(triton_kernels.trace, grid, x, y, *self.tables, *sizes, backwards)


class TritonColumnProjector:
    """The same for flat, upright detectors. It is faster, and its results repeat exactly."""

    def __init__(
        self, lines: Lines, columns: Columns, shadows: Floats, device: torch.device
    ) -> None:
        self.shape, self.data_shape = lines.shape, lines.data_shape
        (views, _, bins), (start, slope, first, stop) = lines.data_shape, columns.paths.T
        first, stop = np.where(first < stop, [first, stop], 0)
        paths = np.stack([start, slope, stop << 32 | first << 1 | columns.transposed], 1)
        bits = triton_columns.RISE_BITS.value
        rises = np.rint(columns.rises.clip(-FAR, FAR) * 2**bits).astype(np.int64)
        rises[:, ::2] += 1 << (bits - triton_columns.Z_BITS.value - 1)  # so that shifting rounds
        self.paths, self.rises, lengths = (
            torch.tensor(table, device=device).contiguous().view(views, bins, -1)
            for table in (paths, rises, columns.step_lengths(lines).T)
        )
        self.lengths = {torch.float64: lengths, torch.float32: lengths.float()}
        ways = [_for_one_way(shadows, columns, transposed) for transposed in (False, True)]
        self.shadows = torch.tensor(np.stack(ways), dtype=torch.float32, device=device).contiguous()
        self.has_paths = [way[:, -2] <= way[:, -1] for way in ways]
        # Candidates are found in float32, and this margin in bins or rows covers its rounding.
        self.rounding = 0.01 + 1e-6 * max(*self.data_shape[1:], self.shape[0] / columns.strides[0])
        self.reached = int(2 / columns.strides[0] + 2 * self.rounding) + 1

    def project(self, images: Tensor) -> Tensor:
        (views, rows, bins), count = self.data_shape, len(images)
        sinograms = images.new_empty(count, *self.data_shape)
        group = min(views, _GROUP)
        grid = blocks(views, group) * group * bins, blocks(rows, _ROWS)
        depth, height, width = (side + 2 * _MARGIN for side in self.shape)
        columns, inside = images.new_zeros(height, width, depth), slice(_MARGIN, -_MARGIN)
        for x, y in zip(images, sinograms, strict=True):
            _transpose(columns[inside, inside, inside], x.transpose(0, 1))
            gpu.launch(
                triton_columns.project,
                grid,
                *(y, columns, self.paths, self.rises, self.lengths[x.dtype]),
                *(*self.shape, *self.data_shape, group, _ROWS),
                warps=1,
            )
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        (depth, height, width), (views, rows, bins) = self.shape, self.data_shape
        volumes = sinograms.new_empty(len(sinograms), *self.shape)
        pitch = rows + 2 * _MARGIN
        columns, lengths = sinograms.new_empty(min(views, _VIEWS), bins, pitch), self.lengths
        for volume, y in zip(volumes, sinograms, strict=True):
            x = y.new_zeros(height, width, depth)
            for part in (slice(first, first + _VIEWS) for first in range(0, views, _VIEWS)):
                tiles = blocks(bins, _TILE), blocks(pitch, _TILE), len(data := y[part])
                packing = columns, data, lengths[x.dtype][part], rows, bins, _TILE
                gpu.launch(triton_columns.pack_data, tiles, *packing)
                for transposed in (0, 1):
                    if self.has_paths[transposed][part].any():
                        self._add(x, columns[: len(data)], part, transposed)
            _transpose(volume.transpose(0, 1), x)
        return volumes

    def _add(self, volume: Tensor, columns: Tensor, views: slice, transposed: int) -> None:
        steps, count, depth = (planes := volume.transpose(0, transposed)).shape
        slabs, shadows = blocks(depth, _SLICES), self.shadows[transposed, views]
        strip = min(blocks(steps * count * slabs, _ENOUGH_BLOCKS), _STRIP)
        gpu.launch(
            triton_columns.backproject,
            (steps, blocks(count, strip), slabs),
            *(volume, columns, self.paths[views], self.rises[views], shadows),
            *(self.rounding, self.reached, transposed, *planes.stride()[:2], count, strip, depth),
            *(len(columns), *self.data_shape[1:], _SLICES),
            warps=1,
        )


def _transpose(target: Tensor, source: Tensor) -> None:
    """By tiles, so that reads and writes both follow the last axis, which is contiguous."""
    planes, rows, columns = source.shape
    grid = blocks(columns, _TILE), blocks(rows, _TILE), planes
    strides = *target.stride()[:2], *source.stride()[:2]
    gpu.launch(triton_columns.transpose, grid, target, source, rows, columns, *strides, _TILE)


def gpu_projector(
    lines: Lines, device: torch.device
) -> TritonColumnProjector | TritonVolumeProjector:
    """Both give the same result, up to rounding."""
    if (columns := Columns.of(lines)) is None or (shadows := _shadows(lines)) is None:
        return TritonVolumeProjector(lines, device)
    return TritonColumnProjector(lines, columns, shadows, device)


def _shadows(lines: Lines) -> Floats | None:
    """For each view, bin·depth and depth of a voxel (i, j), as linear functions of (1, i, j).

    None unless the bins are evenly spaced on a line, and the source keeps clear of the volume.
    """
    rays, count = (lines.bins + lines.rows[:, :1])[..., 1:], lines.bins.shape[1]
    first, per_bin = rays[:, 0], (rays[:, -1] - rays[:, 0]) / max(count - 1, 1)
    even = first[:, None] + np.arange(count)[:, None, None] * per_bin[:, None]
    if abs(even - rays).max() > 1e-9 or (abs(per_bin).max(-1).min(-1) > 1e-12).any():
        return None

    def side(origin: Floats, direction: Floats) -> Floats:
        """The cross product of (i, j) − origin with the direction."""
        (i, j), (di, dj) = origin.T, direction.T
        return np.stack([j * di - i * dj, dj, -di], 1)

    (origin, direction), (shift, turn) = first.swapaxes(0, 1), per_bin.swapaxes(0, 1)
    depth = -side(origin, turn) - side(shift, direction) * [1, 0, 0]
    _, height, width = lines.shape
    corners = depth @ [[1, 1, 1, 1], [-2, -2, height + 1, height + 1], [-2, width + 1] * 2]
    nearest, furthest = np.sort(corners * np.sign(corners[:, :1]))[:, [0, -1]].T
    if (nearest <= 0.05 * furthest).any():
        return None
    return np.hstack([side(origin, direction), depth]) / corners[:, :1]


def _for_one_way(shadows: Floats, columns: Columns, transposed: bool) -> Floats:
    """Shadows as functions of (1, step, across), and the first and last bin that steps so."""
    is_chosen = (columns.transposed == transposed) & (columns.paths[:, 2] < columns.paths[:, 3])
    is_chosen = is_chosen.reshape(len(shadows), -1)
    bins = np.arange(is_chosen.shape[1])
    first, last = np.where(is_chosen, bins, len(bins)).min(1), np.where(is_chosen, bins, -1).max(1)
    return np.column_stack([shadows[:, [0, 2, 1, 3, 5, 4]] if transposed else shadows, first, last])
