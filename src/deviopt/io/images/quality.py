"""How close an image is to the truth."""

import math

from skimage.metrics import structural_similarity
from torch import Tensor

from deviopt.runtime.samples import squares


def psnr(image: Tensor, truth: Tensor) -> float:
    """The peak signal-to-noise ratio in dB. The peak is the range of the truth, or of its size."""
    values = truth.abs() if truth.is_complex() else truth
    return float(10 * ((values.max() - values.min()) ** 2 / squares(image - truth).mean()).log10())


def ssim(image: Tensor, truth: Tensor) -> float:
    """The structural similarity of two images, over any channels; NaN if they are too small."""
    if image.is_complex() or truth.is_complex():
        image, truth = image.abs(), truth.abs()
    span = float(truth.max() - truth.min())
    if truth.ndim < 2 or min(truth.shape[-2:]) < 7 or span == 0:
        return math.nan
    arrays = (
        tensor.reshape(-1, *truth.shape[-2:]).cpu().double().numpy() for tensor in (image, truth)
    )
    return float(structural_similarity(*arrays, data_range=span, channel_axis=0))
