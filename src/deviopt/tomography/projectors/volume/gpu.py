"""The GPU back ends for volumes, and the choice between them."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deviopt import gpu
from deviopt.gpu import blocks
from deviopt.io.arrays import Floats
from deviopt.tomography.projectors.planar.gpu import launches
from deviopt.tomography.projectors.volume import triton_columns, triton_kernels
from deviopt.tomography.projectors.volume.columns import Columns
from deviopt.tomography.projectors.volume.lines import FAR, TIE, Lines

_RAYS = 128  # in a block
_COLUMNS, _ROWS = (2, 2), 128  # in a block of the projection: (views, bins), and rows
_SIDE, _SLICES = 1, 256  # in a block of the backprojection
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
        self.shadows = torch.tensor(shadows, dtype=torch.float32, device=device)
        # Candidates are found in float32, and this margin in bins or rows covers its rounding.
        self.rounding = 0.01 + 1e-6 * max(*self.data_shape[1:], self.shape[0] / columns.strides[0])
        self.reached = int(2 / columns.strides[0] + 2 * self.rounding) + 1

    def project(self, images: Tensor) -> Tensor:
        (views, rows, bins), count = self.data_shape, len(images)
        sinograms = images.new_empty(count, *self.data_shape)
        grid = blocks(views, _COLUMNS[0]) * blocks(bins, _COLUMNS[1]), blocks(rows, _ROWS)
        for x, y in zip(images, sinograms, strict=True):
            columns = pad(x.permute(1, 2, 0), (_MARGIN,) * 6).contiguous()
            gpu.launch(
                triton_columns.project,
                grid,
                *(y, columns, self.paths, self.rises, self.lengths[x.dtype]),
                *(*self.shape, *self.data_shape, *_COLUMNS, _ROWS),
            )
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        (depth, height, width), (views, rows, bins) = self.shape, self.data_shape
        images, pitch = sinograms.new_zeros(len(sinograms), *self.shape), rows + 2 * _MARGIN
        columns = sinograms.new_empty(min(views, _VIEWS), bins, pitch)
        grid = blocks(height, _SIDE) * blocks(width, _SIDE), blocks(depth, _SLICES)
        tables = self.lengths[images.dtype], self.paths, self.rises, self.shadows
        for x, y in zip(images, sinograms, strict=True):
            chunks = (whole.split(_VIEWS) for whole in (y, *tables))
            for data, lengths, *paths in zip(*chunks, strict=True):
                tiles = blocks(bins, _TILE), blocks(pitch, _TILE), len(data)
                gpu.launch(
                    triton_columns.pack_data, tiles, columns, data, lengths, rows, bins, _TILE
                )
                gpu.launch(
                    triton_columns.backproject,
                    grid,
                    *(x, columns, *paths, self.rounding, self.reached),
                    *(*self.shape, *data.shape, _SIDE, _SLICES),
                    warps=_SIDE**2,
                )
        return images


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
