"""An image that carries its projection."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.runtime.samples import scaled, spread


@dataclass(frozen=True)
class Point:
    """x together with Ax. Sums and multiples keep the two in step, and so cost no projection."""

    x: Tensor
    ax: Tensor

    def __add__(self, other: Point) -> Point:
        return Point(self.x + other.x, self.ax + other.ax)

    def __sub__(self, other: Point) -> Point:
        return Point(self.x - other.x, self.ax - other.ax)

    def __mul__(self, factor: Tensor | float) -> Point:
        """Multiply by one number, or by one per sample."""
        return Point(scaled(factor, self.x), scaled(factor, self.ax))

    def where(self, keep: Tensor, other: Point) -> Point:
        """This point for the samples in `keep`, and `other` for the rest."""
        return Point(
            torch.where(spread(keep, self.x), self.x, other.x),
            torch.where(spread(keep, self.ax), self.ax, other.ax),
        )
