"""How well an image explains the readings that it was made from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, pad

from deviopt.io.arrays import Floats, Values

# Misfits that are allowed, as shares of the readings' root mean square. Beam hardening, scatter
# and the pixel grid leave good scans well below them.
MISFIT, VIEW_MISFIT, BIN_MISFIT = 0.008, 0.025, 0.06
_USUAL_FLATS = 8  # their noise is the same in every view, so a bin's mean is no surer than theirs
_OF_THE_AIR = 0.3  # of an offset in every reading, so much is left that no image explains
_BLOCKS = 32  # along the detector; within each, noise and the grid's errors average out
_SIGMAS = 3.0
_PICTURE = 192
WHITE = 0.05  # the residual that the picture shows as 1


@dataclass(frozen=True)
class Fit:
    """A misfit is what remains of the residual beyond three times its noise.

    The counts are sums over `rows`. The rest is of the row that fits worst.
    """

    rows: int
    readings: int
    starved: int
    missing: int
    row: int
    residual_over_noise: float
    misfit: float
    view: int
    view_misfit: float
    bin: int
    bin_misfit: float
    picture: Values
    """The residual by view and bin, from −1 to 1."""
    iterations: int = 0
    """The most that a solver took on any row, and the largest error that it estimated."""
    error: float = 0.0
    judged: Sequence[int] = ()
    """For a volume, the extent of the voxels that this error is of."""

    @property
    def excess(self) -> float:
        """The largest misfit, over what is allowed of it."""
        return max(
            self.misfit / MISFIT, self.view_misfit / VIEW_MISFIT, self.bin_misfit / BIN_MISFIT
        )

    def __add__(self, other: "Fit") -> "Fit":
        counted = ("rows", "readings", "starved", "missing")
        sums = {name: getattr(self, name) + getattr(other, name) for name in counted}
        sums |= {
            name: max(getattr(self, name), getattr(other, name)) for name in ("iterations", "error")
        }
        return replace(max(self, other, key=lambda fit: fit.excess), **sums)


def combined(fits: Iterable[Fit | None]) -> Fit | None:
    known = (fit for fit in fits if fit is not None)
    return None if (first := next(known, None)) is None else sum(known, first)


@dataclass(frozen=True)
class Yardstick:
    """A reading's variance is noise²/weight. An empty row is held to the scan's `signal`."""

    noise: float = 1.0
    signal: float = 0.0
    air: float = 0.0

    def fit(
        self,
        rows: Iterable[int],
        measured: Tensor,
        expected: Tensor,
        weights: Tensor,
        starved: Tensor | None = None,
    ) -> Fit:
        """Of arrays (rows, views, bins). `starved` is that share of each row's readings."""
        shares = [0.0] * len(measured) if starved is None else starved.tolist()
        return reduce(Fit.__add__, map(self._of_a_row, rows, measured, expected, weights, shares))

    def _of_a_row(
        self, row: int, measured: Tensor, expected: Tensor, weights: Tensor, starved: float
    ) -> Fit:
        measured, expected, weights = (a.cpu().double() for a in (measured, expected, weights))
        precision, is_used = weights / max(self.noise, 1e-30) ** 2, weights > 0
        residual, (views, bins) = (measured - expected).nan_to_num(1e30), measured.shape
        signal = max(_rms(measured[is_used]), self.signal, 1e-30)
        sums, width = torch.stack([precision * residual, precision]), max(bins // _BLOCKS, 4)
        blocks = pad(sums, (0, -bins % width)).unflatten(-1, (-1, width)).sum(-1)
        in_blocks = self._beyond_noise(blocks) / signal
        by_view = in_blocks.square().mean(1).sqrt()
        by_bin = self._beyond_noise(sums.mean(1) * min(views, _USUAL_FLATS)) / signal
        size = min(views, _PICTURE), min(bins, _PICTURE)
        picture = adaptive_avg_pool2d((is_used * residual)[None], size)[0] / (WHITE * signal)
        unused, count = int((~is_used).sum()), round(starved * views * bins)
        return Fit(
            rows=1,
            readings=views * bins,
            starved=count,
            missing=max(unused - count, 0),
            row=row,
            residual_over_noise=_rms((residual * precision.sqrt())[is_used]),
            misfit=_rms(in_blocks),
            view=int(by_view.argmax()),
            view_misfit=float(by_view.max()),
            bin=int(by_bin.argmax()),
            bin_misfit=float(by_bin.max()),
            picture=picture.clamp(-1, 1).numpy().astype(np.float32),
        )

    def _beyond_noise(self, sums: Tensor) -> Tensor:
        """The size of a weighted mean, from the sums of its weighted residuals and precisions."""
        precision = sums[1].clamp(min=1e-300)
        allowed = _SIGMAS * precision.rsqrt() + _OF_THE_AIR * self.air
        return (sums[0].abs() / precision - allowed).relu()


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt()) if values.numel() else 0.0


def within_radius(down: Floats, across: Floats, radius: float, like: Tensor) -> Tensor:
    """The field of view. Further out the detector loses sight of a pixel, and FBP is no guide."""
    return torch.hypot(like.new_tensor(down)[:, None], like.new_tensor(across)) <= radius
