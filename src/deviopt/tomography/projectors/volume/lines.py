"""A scan's rays in voxel coordinates: the one description that every back end reads.

Joseph's model steps from plane to plane along the axis nearest to a ray, and interpolates
bilinearly within each plane. Voxel (k, i, j) lies at the point (k, i, j), and beyond the border the
volume is zero.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deviopt.io.arrays import Floats
from deviopt.operators.grid import Triple

TIE = 1 + 1e-9
"""An axis is taken over the next in (H, W, Z) only if it leads by this factor, not by rounding."""
FAR = float(1 << 20)
"""A ray that is this many voxels off misses. Clipping to it keeps fixed point from overflowing."""

_DIGEST, _HEAD = 4, 15


@dataclass(frozen=True, eq=False)
class Lines:
    """Ray (view, row, bin) is origin + t·direction for t within `reach`.

    Its origin and direction are `bins[view, bin] + rows[view, row]`, each of the shape (2, 3).
    """

    shape: tuple[int, int, int]
    voxel_size: Triple
    reach: tuple[float, float]
    bins: Floats
    rows: Floats

    @property
    def data_shape(self) -> tuple[int, int, int]:
        return len(self.bins), self.rows.shape[1], self.bins.shape[1]

    def encode(self) -> Tensor:
        """One tensor, which a custom operator can take. It starts with a digest of the rest."""
        head = [0] * _DIGEST + [*self.shape, *self.data_shape, *self.voxel_size, *self.reach]
        code = np.concatenate([head, self.bins.ravel(), self.rows.ravel()])
        code[:_DIGEST] = np.frombuffer(hashlib.sha256(code.data).digest(), np.uint32)[:_DIGEST]
        return torch.from_numpy(code)

    @staticmethod
    def key(code: Tensor) -> bytes:
        """What tells encoded scans apart, without reading them whole."""
        return code[:_DIGEST].numpy().tobytes()

    @classmethod
    def decode(cls, code: Tensor) -> Lines:
        values = code.numpy()
        depth, height, width, views, _, bins = values[_DIGEST : _DIGEST + 6].astype(int).tolist()
        dz, dy, dx, nearest, furthest = values[_DIGEST + 6 : _HEAD].tolist()
        parts = (p.reshape(views, -1, 2, 3) for p in np.split(values[_HEAD:], [6 * views * bins]))
        return cls((depth, height, width), (dz, dy, dx), (nearest, furthest), *parts)
