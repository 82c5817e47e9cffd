"""Which voxels a cone beam sees. Towards the ends of a volume, ever fewer views do."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deviopt.tomography.projectors.volume.cone import ConeBeam
from deviopt.tomography.projectors.volume.fdk import voxel_positions

_AT_ONCE, _AT_ONCE_ON_A_GPU = 1 << 17, 1 << 23  # columns of voxels times views
_REACH = 1.5  # voxels; so far from a ray may one that it meets lie


class Slices(NamedTuple):
    """For each column of voxels (H, W), the heights between which some lie, counted in slices."""

    bottom: Tensor
    top: Tensor

    def mask(self, depth: int, first: int = 0) -> Tensor:
        z = torch.arange(first, first + depth, device=self.top.device).view(-1, 1, 1)
        return (z >= self.bottom) & (z <= self.top)

    def continued(self, x: Tensor) -> Tensor:
        """Beyond them, each column repeats the last but one of these voxels, if it has any."""
        depth, found = x.shape[-3], x
        z = torch.arange(depth, device=x.device).view(-1, 1, 1)
        first, last = (self.bottom + 1).ceil(), (self.top - 1).floor()
        has_any = first.clamp(min=0) <= last.clamp(max=depth - 1)
        for end, is_beyond in ((first, z < first), (last, z > last)):
            places = end.clamp(0, depth - 1).long().expand(*x.shape[:-3], 1, *end.shape)
            found = torch.where(is_beyond & has_any, x.gather(-3, places), found)
        return found


class Visibility(NamedTuple):
    to_some: Slices
    """They hold every voxel that a ray meets, and a few more."""
    to_all: Slices
    """Those that lie between the first and the last row in every view. A helix may have none."""

    @classmethod
    def of(cls, geometry: ConeBeam, device: torch.device) -> "Visibility":
        """For a detector without tilt."""
        (magnification, k), (z, *plane) = geometry.perspective, voxel_positions(geometry)
        thickness, *sides = geometry.image_shape.voxel_size
        views = [np.cos(geometry.angles), np.sin(geometry.angles), geometry.heights - z[0]]
        down, across, poses = (
            torch.tensor(np.array(values), dtype=torch.float32, device=device)
            for values in (plane[0][:, None], plane[1], views)
        )
        left, right = geometry.bin_positions()[[0, -1]] / magnification
        low, high = geometry.row_positions()[[0, -1]] / magnification
        reach = _REACH * max(sides) * (1 + k * max(-left, right))
        at_once = _AT_ONCE if down.is_cpu else _AT_ONCE_ON_A_GPU
        count = max(at_once // (len(down) * len(across)), 1)
        extremes = down.new_full((4, len(down), len(across)), -math.inf)
        for cos, sin, height in poses[..., None, None].split(count, 1):
            t, depth = across * cos + down * sin, (1 + k * down * cos) - k * across * sin
            is_beside = (t - left * depth < -reach) | (t - right * depth > reach)
            bottom, top = height + low * depth, height + high * depth
            outer = (end.masked_fill(is_beside, -math.inf) for end in (-bottom, top))
            extremes = extremes.maximum(torch.stack([a.amax(0) for a in (*outer, bottom, -top)]))
        lowest, highest, bottom, top = extremes / thickness
        margin = 1 + k * reach * max(abs(low), abs(high)) / thickness
        return cls(Slices(-lowest - margin, highest + margin), Slices(bottom, -top))
