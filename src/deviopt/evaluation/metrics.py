"""How close an image is to the truth."""

import math

from skimage.metrics import structural_similarity
from torch import Tensor


def psnr(image: Tensor, truth: Tensor) -> float:
    """The peak signal-to-noise ratio in dB, with the truth's range as the peak."""
    return float(10 * ((truth.max() - truth.min()) ** 2 / (image - truth).square().mean()).log10())


def ssim(image: Tensor, truth: Tensor) -> float:
    """The structural similarity of two images, over any channels; NaN if they are too small."""
    span = float(truth.max() - truth.min())
    if truth.ndim < 2 or min(truth.shape[-2:]) < 7 or span == 0:
        return math.nan
    arrays = (
        tensor.reshape(-1, *truth.shape[-2:]).cpu().double().numpy() for tensor in (image, truth)
    )
    return float(structural_similarity(*arrays, data_range=span, channel_axis=0))
