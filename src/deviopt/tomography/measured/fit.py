"""How well an image explains the readings that it was made from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, pad

from deviopt.io.arrays import Floats, Values
from deviopt.tomography.measured.corrections.survey import Survey

# Misfits that are allowed, as shares of the readings' root mean square. Beam hardening, scatter
# and the pixel grid leave good scans well below them.
MISFIT, VIEW_MISFIT, BIN_MISFIT = 0.008, 0.025, 0.06
_USUAL_FLATS = 8  # their noise is the same in every view, so a bin's mean is no surer than theirs
_OF_THE_AIR = 0.3  # of an offset in every reading, so much is left that no image explains
_BLOCKS = 32  # along the detector; within each, noise and the grid's errors average out
_SIGMAS = 3.0
_PICTURE, _HUGE = 192, 1e9
_AT_ONCE, _AT_ONCE_ON_A_GPU = 1 << 18, 1 << 24  # readings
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
        return float(_excesses(self.misfit, self.view_misfit, self.bin_misfit))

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

    @classmethod
    def of(cls, survey: Survey, binning: int = 1) -> "Yardstick":
        return cls(survey.noise / binning, survey.signal, survey.air_reading)

    def fit(
        self,
        rows: Sequence[int],
        measured: Tensor,
        expected: Tensor,
        weights: Tensor,
        starved: Tensor | None = None,
    ) -> Fit:
        """Of arrays (rows, views, bins). `starved` is that share of each row's readings."""
        count, size = len(measured), measured[0].numel()
        at_once = max((_AT_ONCE if expected.is_cpu else _AT_ONCE_ON_A_GPU) // size, 1)

        def residuals(part: slice) -> tuple[Tensor, Tensor, Tensor]:
            y, w = (one[part].to(expected) for one in (measured, weights))
            used = w.sign()
            signal = _rms(y, used, used.sum((1, 2))).clamp(min=max(self.signal, 1e-20))
            residual = (y - expected[part]).div_(signal[:, None, None]).nan_to_num_(_HUGE)
            return residual.clamp_(-_HUGE, _HUGE), w, signal

        parts = (slice(first, first + at_once) for first in range(0, count, at_once))
        figures = torch.cat([self._figures(*residuals(part)) for part in parts], 1).cpu()
        used, over_noise, misfit, view_misfit, view, bin_misfit, bin = figures.double().numpy()
        worst = int(_excesses(misfit, view_misfit, bin_misfit).argmax())
        residual, w, _ = residuals(slice(worst, worst + 1))
        shape = min(residual.shape[1], _PICTURE), min(residual.shape[2], _PICTURE)
        picture = adaptive_avg_pool2d(residual * w.sign(), shape)[0] / WHITE
        lost = np.zeros(count) if starved is None else (starved.numpy(force=True) * size).round()
        return Fit(
            rows=count,
            readings=count * size,
            starved=int(lost.sum()),
            missing=int((size - used - lost).clip(0).sum()),
            row=rows[worst],
            residual_over_noise=float(over_noise[worst]),
            misfit=float(misfit[worst]),
            view=int(view[worst]),
            view_misfit=float(view_misfit[worst]),
            bin=int(bin[worst]),
            bin_misfit=float(bin_misfit[worst]),
            picture=picture.clamp(-1, 1).float().numpy(force=True),
        )

    def _figures(self, residual: Tensor, weights: Tensor, signal: Tensor) -> Tensor:
        """For each row, from its residual over its signal."""
        (_, views, bins), unit = residual.shape, 1 / signal[:, None, None]

        def beyond_noise(weighted: Tensor, weight: Tensor) -> Tensor:
            """The size of a weighted mean, from the sums of weighted residuals and of weights."""
            weight = weight.clamp(min=1e-30)
            allowed = _SIGMAS * self.noise * weight.rsqrt() + _OF_THE_AIR * self.air
            return (weighted.abs() / weight - unit * allowed).relu()

        sums, width = (weights * residual, weights), max(bins // _BLOCKS, 4)
        blocks = (pad(one, (0, -bins % width)).unflatten(-1, (-1, width)).sum(-1) for one in sums)
        squares = beyond_noise(*blocks).square()
        by_bin = beyond_noise(*(one.mean(1, True) * min(views, _USUAL_FLATS) for one in sums))
        used = weights.sign().sum((1, 2))
        over_noise = _rms(residual, weights, used) * signal / max(self.noise, 1e-30)
        worst = *squares.mean(2).sqrt().max(1), *by_bin[:, 0].max(1)
        figures = used, over_noise, squares.mean((1, 2)).sqrt(), *worst
        return torch.stack([one.to(residual.dtype) for one in figures])


def _excesses(misfit: Any, view_misfit: Any, bin_misfit: Any) -> Any:
    return np.max([misfit / MISFIT, view_misfit / VIEW_MISFIT, bin_misfit / BIN_MISFIT], 0)


def _rms(values: Tensor, weights: Tensor, count: Tensor) -> Tensor:
    return (values.square().mul_(weights).sum((1, 2)) / count.clamp(min=1)).sqrt()


def within_radius(down: Floats, across: Floats, radius: float, like: Tensor) -> Tensor:
    """The field of view. Further out the detector loses sight of a pixel, and FBP is no guide."""
    return torch.hypot(like.new_tensor(down)[:, None], like.new_tensor(across)) <= radius
