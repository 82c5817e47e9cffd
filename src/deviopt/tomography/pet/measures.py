"""The measures of the PET Rapid Image Reconstruction Challenge, against a converged image."""

import torch
from torch import Tensor

from deviopt.evaluation.pass_mark import LIMITS, PSNR
from deviopt.io.images.quality import psnr
from deviopt.operators import GaussianBlur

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
