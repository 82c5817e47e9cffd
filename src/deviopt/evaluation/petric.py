"""The measures of the PET Rapid Image Reconstruction Challenge, against a converged image."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from deviopt.evaluation.metrics import psnr
from deviopt.operators import GaussianBlur

LIMITS = {"object RMSE": 0.01, "background RMSE": 0.01, "error of a region's mean": 0.005}
PSNR = "PSNR against the converged image"
HOLD = 10
_OBJECT = 0.2  # of the mean over the pixels that are above zero
_BACKGROUND, _REGIONS = (0.25, 0.75), [(0.05, 0.15), (0.85, 0.95), (0.99, 1.0)]  # quantiles


class PetricMeasures:
    """Errors as shares of the converged image's mean in the background.

    PETRIC draws its regions by hand. Here they are bands of the smoothed converged image's values
    within the object: the middle half is the background, beside a cold, a warm and a hot band.
    """

    def __init__(self, converged: Tensor) -> None:
        self.converged, smooth = converged, GaussianBlur(converged.shape, 3)(converged)
        self.object = smooth >= _OBJECT * smooth[smooth > 0].mean().nan_to_num()

        def band(quantiles: tuple[float, float]) -> Tensor:
            low, high = torch.quantile(smooth[self.object], smooth.new_tensor(quantiles))
            return self.object & (smooth >= low) & (smooth <= high)

        self.background = band(_BACKGROUND)
        self.regions = [self.background, *filter(torch.any, map(band, _REGIONS))]

    def __call__(self, x: Tensor) -> dict[str, Tensor]:
        error = (x - self.converged) / self.converged[self.background].mean()
        values = [error[mask].square().mean().sqrt() for mask in (self.object, self.background)]
        values.append(torch.stack([error[mask].mean().abs() for mask in self.regions]).max())
        return dict(zip(LIMITS, values, strict=True)) | {
            PSNR: torch.tensor(psnr(x, self.converged))
        }


def first_pass(measures: Mapping[str, Sequence[float]]) -> int | None:
    """The iteration, counted from 1, from which every limit holds `HOLD` times in a row."""
    within = np.all([np.array(measures[name], float) <= LIMITS[name] for name in LIMITS], axis=0)
    held = np.flatnonzero(np.convolve(within, np.ones(HOLD))[HOLD - 1 :] == HOLD)
    return int(held[0]) + 1 if len(held) else None
