"""The CPU back ends for volumes: the choice between them, and the one that takes any rays."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from deviopt.runtime.jit import thread_count
from deviopt.tomography.projectors.volume import ray_kernels
from deviopt.tomography.projectors.volume.columns import ColumnProjector, Columns
from deviopt.tomography.projectors.volume.lines import Lines


class AnyRayProjector:
    """Projects (samples, Z, H, W) and backprojects (samples, views, rows, bins), ray by ray."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.tables: Any = lines.bins, lines.rows, lines.shape, lines.voxel_size, lines.reach

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty(len(images), *self.lines.data_shape)
        for x, y in zip(images.detach(), sinograms, strict=True):
            ray_kernels.project(pad(x, (1,) * 6).numpy(), *self.tables, y.numpy())
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        (depth, height, width), threads = self.lines.shape, thread_count()
        images = sinograms.new_zeros(len(sinograms), *self.lines.shape)
        size = -(-(depth + 1) // threads)
        slabs = torch.empty(threads, size + 1, height + 2, width + 2, dtype=images.dtype)
        for x, y in zip(images, sinograms.detach(), strict=True):
            ray_kernels.backproject(slabs.numpy(), *self.tables, y.numpy())
            for low, slab in zip(range(-1, depth, size), slabs, strict=False):
                part = x[max(low, 0) : low + size + 1]
                part += slab[max(-low, 0) :][: len(part), 1:-1, 1:-1]
        return images


def cpu_projector(lines: Lines) -> ColumnProjector | AnyRayProjector:
    """Both give the same result, up to rounding."""
    columns = Columns.of(lines)
    return AnyRayProjector(lines) if columns is None else ColumnProjector(lines, columns)
