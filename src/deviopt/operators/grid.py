"""The shape of a volume, which carries the size of its voxels to every prior and solver."""

import itertools
import math
from collections.abc import Sequence
from operator import mul
from typing import Any, Self

from deviopt.errors import InputError, require_count, require_positive

Triple = tuple[float, float, float]


class VolumeShape(tuple[int, ...]):
    """A shape (..., Z, H, W) whose last three axes are space. It equals the plain tuple.

    With a plain shape, differences and wavelets take each (H, W) plane for a channel of its own.

    >>> shape = VolumeShape((40, 64, 64), voxel_size=(2.5, 1.0, 1.0))
    >>> shape == (40, 64, 64), shape.spacing
    (True, (2.5, 1.0, 1.0))
    """

    voxel_size: Triple

    def __new__(cls, size: int | Sequence[int], voxel_size: float | Sequence[float] = 1.0) -> Self:
        sizes = tuple(size) if isinstance(size, Sequence) else (size,) * 3
        if len(sizes) < 3:
            raise InputError(f"A volume's size must be a number or (Z, H, W), not {size}.")
        volume = super().__new__(cls, (require_count("The volume's size", n) for n in sizes))
        sides = tuple(voxel_size) if isinstance(voxel_size, Sequence) else (voxel_size,) * 3
        if len(sides) != 3:
            raise InputError(f"A voxel's size must be a number or (Z, H, W), not {voxel_size}.")
        thickness, height, width = (require_positive("A voxel's size", side) for side in sides)
        volume.voxel_size = thickness, height, width
        return volume

    @property
    def spacing(self) -> Triple:
        """The voxel's sides in units of its width. So priors keep their weights of 2-D."""
        thickness, height, width = self.voxel_size
        return thickness / width, height / width, 1.0

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self), self.voxel_size


def spatial_ndim(shape: Sequence[int]) -> int:
    """How many of the last axes are space."""
    return 3 if isinstance(shape, VolumeShape) else min(len(shape), 2)


def spacing_of(shape: Sequence[int]) -> tuple[float, ...]:
    """The distance between neighbours along each axis of space."""
    return shape.spacing if isinstance(shape, VolumeShape) else (1.0,) * spatial_ndim(shape)


def neighbours(spacing: Sequence[float]) -> list[tuple[tuple[int, ...], float]]:
    """Each pair of neighbours once: the step between them, and its length. The axes come first."""
    steps = sorted(itertools.product((1, 0, -1), repeat=len(spacing)), key=lambda s: -s.count(0))
    ahead = (step for step in steps if step > (0,) * len(spacing))
    return [(step, math.hypot(*map(mul, step, spacing))) for step in ahead]


def stacked(count: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of several channels of one image or volume."""
    whole = count, *shape
    return VolumeShape(whole, shape.voxel_size) if isinstance(shape, VolumeShape) else whole
