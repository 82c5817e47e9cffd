"""A cylindrical PET scanner."""

from collections.abc import Sequence

import numpy as np

from deviopt.errors import InputError, require_count, require_positive
from deviopt.io.arrays import Floats
from deviopt.operators.views import Indices
from deviopt.tomography.projectors.planar.geometry import centred
from deviopt.tomography.projectors.volume.geometry import Sides, Size, VolumeGeometry


class CylindricalPET(VolumeGeometry):
    """Lines of response between the crystals of rings that lie along the z axis.

    Data are (views, ring pairs, bins), with half as many views as a ring has crystals. Neighbouring
    bins take their step at one end and then at the other, as in a scanner's own sinograms.
    `ring_pairs` lists the rings at the start and at the end of each line.

    Args:
        crystals: In each ring; an even number.
        ring_spacing: The distance between the middles of neighbouring rings.
        bins: By default all that cross the circle within the volume.
        max_ring_difference: By default any two rings form a pair.

    >>> CylindricalPET((5, 32, 32), radius=40, crystals=96, rings=3, ring_spacing=2).sinogram_shape
    (48, 9, 27)
    """

    _reach, _per_view = (0.0, 1.0), ("views",)

    def __init__(
        self,
        volume_size: Size,
        *,
        radius: float,
        crystals: int,
        rings: int,
        ring_spacing: float,
        bins: int | None = None,
        max_ring_difference: int | None = None,
        pixel_size: Sides = 1.0,
        centre: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        super().__init__(volume_size, pixel_size, centre)
        self.radius, self.rings = require_positive("radius", radius), require_count("rings", rings)
        self.ring_spacing = require_positive("ring_spacing", ring_spacing)
        self.crystals = require_count("crystals", crystals, least=4)
        if crystals % 2:
            raise InputError(f"A ring needs an even number of crystals, not {crystals}.")
        if bins is None:
            half = max(np.multiply(self.image_shape, self.image_shape.voxel_size)[1:]) / 2
            steps = np.arcsin(min(half / radius, 1)) * crystals / np.pi
            bins = min(2 * int(np.ceil(steps)) + 1, crystals - 1)
        if require_count("bins", bins) >= crystals:
            raise InputError(f"{crystals} crystals give at most {crystals - 1} bins, not {bins}.")
        widest = rings - 1 if max_ring_difference is None else max_ring_difference
        self.max_ring_difference = require_count("max_ring_difference", widest, least=0)
        self.bins, self.views = bins, np.arange(crystals // 2)

    @property
    def ring_pairs(self) -> Indices:
        """(pairs, 2), in the order of the data: by their difference, and then along the axis."""
        pairs = np.indices((self.rings, self.rings)).reshape(2, -1).T
        differences = pairs[:, 1] - pairs[:, 0]
        order = np.argsort(differences, kind="stable")
        return pairs[order[abs(differences[order]) <= self.max_ring_difference]]

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return len(self.views), len(self.ring_pairs), self.bins

    def _rays(self) -> tuple[Floats, Floats]:
        steps, views = np.arange(self.bins) - self.bins // 2, self.views[:, None]
        crystals = np.stack([views + steps // 2, views + self.crystals // 2 - (steps + 1) // 2], -1)
        turns = 2 * np.pi * crystals / self.crystals
        bins = self.radius * np.stack([np.sin(turns), -np.cos(turns), 0 * turns], -1)
        rows = np.zeros((*self.sinogram_shape[:2], 2, 3))
        rows[..., 2] = self.ring_spacing * centred(self.rings)[self.ring_pairs]
        for ends in (bins, rows):
            ends[..., 1, :] -= ends[..., 0, :]
        return bins, rows
