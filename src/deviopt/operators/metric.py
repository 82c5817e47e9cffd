"""The basis of the data in which A·Aᵀ is nearly diagonal. A solver evens out its gains there."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from deviopt.operators.autograd import Map
from deviopt.operators.probing import noise
from deviopt.runtime.samples import squares

FLOOR = 0.05
"""Of the largest gain. Those below it are not evened out."""
_PROBES, _WINDOW = 4, 7  # the window is in frequencies, over which the probes' noise is averaged


@dataclass(frozen=True)
class AlongDetector:
    """Rays: the basis is the frequencies along the last axis, and a subset costs only its share.

    Args:
        step_lengths: For each view, the longest step of its rays through the grid, in pixels.
        angles: In radians, if views that are half a turn apart see nearly the same lines.
    """

    step_lengths: NDArray[np.float64] | None = None
    angles: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class Gains:
    """Any other operator: the gains of A·Aᵀ, up to a factor.

    They broadcast against the data, after a Fourier transform of their last `axes` axes.
    """

    values: Tensor
    axes: int = 0


Metric = AlongDetector | Gains


def probed_gains(A: Map, example: Tensor) -> Gains:
    """From the projections of noise, by entry or by frequency.

    By Hadamard's inequality, the basis in which they are less even is the nearer to diagonal.
    """
    probes = [A(noise(example.shape, example, seed)) for seed in range(_PROBES)]
    by_entry = torch.stack([squares(y) for y in probes]).mean(0)
    # Noise that looks like unevenness would only slow a solver down.
    level = by_entry.sum() / (by_entry > 0).sum().clamp(min=1)
    rounded = level * (by_entry > 0) * torch.where(by_entry > 4 * level, by_entry / level, 1)
    found = [Gains(rounded)]
    if by_entry.ndim >= 2 and min(by_entry.shape[-2:]) >= _WINDOW:
        power = torch.stack([squares(torch.fft.fft2(y)) for y in probes]).mean(0)
        planes = pad(power.reshape(1, -1, *power.shape[-2:]), [_WINDOW // 2] * 4, "circular")
        found.append(Gains(avg_pool2d(planes, _WINDOW, 1).view(power.shape), axes=2))
    return min(found, key=_evenness)


def _evenness(gains: Gains) -> float:
    shares = gains.values / gains.values.mean().clamp(min=1e-30) + FLOOR
    return float(shares.log().mean())
