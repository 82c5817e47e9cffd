"""What an operator may tell a preconditioner about AᵀWA."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from deviopt.operators.spectra import cycles
from deviopt.runtime.devices import CPU

SECTORS = 4


class MissingCone(NamedTuple):
    """A circle misses the frequencies near the z axis, and more of them the higher a slice lies.

    A frequency is missed in a slice where the product of the two is above 1.
    """

    elevation: Tensor
    """Of each slice above or below the source, from 0 to 1."""
    steepness: Tensor
    """Of each frequency of the half spectrum."""


class NormalModel(NamedTuple):
    """Near a pixel, AᵀWA is about a convolution with the half spectrum weights·symbol."""

    weights: Tensor
    symbol: Tensor
    sectors: Tensor
    """(..., SECTORS, H, W): the log of each direction's weight over the mean."""
    cone: MissingCone | None = None


Modeller = Callable[[Tensor], NormalModel]
"""From the diagonal of W, which has the data's shape."""


def frequencies(shape: tuple[int, ...], device: torch.device = CPU) -> tuple[Tensor, Tensor]:
    """Over an image's half spectrum: the radians per pixel, and the view that measures them."""
    down, across = cycles(shape, device)
    radii = 2 * math.pi * torch.hypot(down, across)
    return radii.clamp(min=math.pi / max(shape)), torch.atan2(-down, across)


def sector_shares(angles: Tensor) -> Tensor:
    """(SECTORS, *angles.shape): smooth windows over half a turn, which sum to 1."""
    centres = torch.arange(SECTORS, dtype=angles.dtype, device=angles.device)
    centres = centres.view(-1, *[1] * angles.ndim) * math.pi / SECTORS
    return (2 * (angles - centres)).cos().relu().square()
