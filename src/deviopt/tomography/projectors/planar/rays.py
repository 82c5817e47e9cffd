"""A scan's rays in fixed point: the one definition of the weights that every back end uses.

Joseph's model steps along the image axis nearest to a ray and interpolates across it. With both
coordinates measured from the image's centre, a ray is `across = offset + slope * along`, where
`along` is the row, or the column for a `transposed` ray. Offsets and slopes are integers in units
of 2⁻³² pixels, so a projection and a backprojection find the very same weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deviopt.io.arrays import Floats
from deviopt.tomography.projectors.planar.geometry import Geometry

FRACTION_BITS = 32
ONE = 1 << FRACTION_BITS
Integers = NDArray[np.int64]
Whole = TypeVar("Whole", Integers, Tensor)


class Rays(NamedTuple):
    """One entry per ray in each array."""

    offset: Integers
    slope: Integers
    transposed: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Scan:
    """A geometry reduced to the numbers that kernels need, with lengths in pixels at the axis."""

    height: int
    width: int
    bins: int
    pixel_size: float
    first_bin: float
    bin_width: float
    inverse_source_distance: float
    angles: Floats

    @staticmethod
    def encode(geometry: Geometry) -> Tensor:
        """The geometry as one tensor, which a custom operator can take as an argument."""
        magnification, k = geometry.perspective
        pixel = geometry.pixel_size
        detector = np.array([geometry.bin_positions()[0], geometry.bin_width])
        head = [*geometry.image_shape, geometry.bins, pixel, *detector / (magnification * pixel)]
        return torch.from_numpy(np.concatenate([head, [k * pixel], geometry.angles]))

    @classmethod
    def decode(cls, code: bytes) -> Scan:
        values = np.frombuffer(code)
        height, width, bins, pixel_size, first_bin, bin_width, k = values[:7].tolist()
        sizes = int(height), int(width), int(bins)
        return cls(*sizes, pixel_size, first_bin, bin_width, k, values[7:])

    def rays(self, views: NDArray[np.intp] | slice = slice(None)) -> Rays:
        """The rays of some views, flattened in the sinogram's order."""
        offset, slope, transposed = self._traced(np, "cpu", self.angles[views, None])
        repeats = self.bins // slope.shape[1]
        return Rays(offset.ravel(), slope.repeat(repeats), transposed.repeat(repeats))

    def rays_on(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The same for all views, worked out on a device. They broadcast to (views, bins)."""
        return self._traced(torch, device, self.angles[:, None])

    def _traced(self, xp: Any, device: Any, angles: Floats) -> tuple[Any, Any, Any]:
        """With `xp`, which is NumPy or PyTorch. Parallel rays share a view's slope."""
        t = self.first_bin + self.bin_width * xp.arange(self.bins, dtype=xp.float64, device=device)
        # A ray is u − v·tan γ = t in the view's frame; turn that into the image's frame.
        tan_gamma = t * self.inverse_source_distance if self.inverse_source_distance else 0.0
        cos, sin = xp.asarray(np.array([np.cos(angles), np.sin(angles)]), device=device)
        per_column, per_row = cos + sin * tan_gamma, cos * tan_gamma - sin
        transposed = abs(per_row) > abs(per_column)
        across = xp.where(transposed, per_row, per_column)
        along = xp.where(transposed, per_column, per_row)
        beyond = self.height + self.width + 4  # rays this far out miss; clipping avoids overflow
        offset = xp.asarray(((t / across).clip(-beyond, beyond) * ONE).round(), dtype=xp.int64)
        # Even, because the centre may lie half-way between two rows.
        slope = 2 * xp.asarray((-along / across * (ONE / 2)).round(), dtype=xp.int64)
        return offset, slope, transposed

    def step_lengths(self, slope: Integers) -> Floats:
        """How far each ray travels from one row to the next."""
        return np.sqrt(1 + np.square(slope / ONE)) * self.pixel_size


def start_positions(offset: Whole, slope: Whole, rows: Whole | int, columns: Whole | int) -> Whole:
    """Where each ray crosses row 0, measured from column 0."""
    return cast(Whole, offset - slope // 2 * (rows - 1) + (columns - 1) * (ONE // 2))
