"""The GPU back end for volumes. Never run on a real GPU."""

import math

import torch
from torch import Tensor

from deviopt.operators.ray.gpu import BLOCK, launches
from deviopt.operators.ray3d import triton_kernels
from deviopt.operators.ray3d.lines import FAR, TIE, Lines


class TritonVolumeProjector:
    """Projects (samples, Z, H, W) and backprojects (samples, views, rows, bins) on one device."""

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
        sizes = *self.shape, max(self.shape), *self.data_shape[1:], BLOCK
        for x, y in launches(images, sinograms):
            triton_kernels.trace[math.ceil(count / BLOCK), len(x)](
                x, y, *self.tables, count, *sizes, backwards
            )
