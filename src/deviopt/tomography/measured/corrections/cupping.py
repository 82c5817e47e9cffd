"""Line integrals that are not in proportion to thickness, which makes one material look uneven.

FBP is linear. So the images of a few candidate terms show how much of each would even it out.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import binary_erosion, median_filter

from deviopt.io.arrays import Floats, Values
from deviopt.runtime.devices import set_up_device
from deviopt.tomography.projectors import FanBeam, Geometry, ParallelBeam, fbp

_COARSE = 128  # bins, at least
_RIM, _FEWEST_PIXELS = 3, 150
_ALIKE = 0.4  # of the usual value


@dataclass(frozen=True)
class Evening:
    """So much of each term, added to the line integrals, leaves this share of the unevenness."""

    amounts: Floats
    left: float


def evened(geometry: Geometry, y: Values, terms: list[Values]) -> Evening | None:
    """For one sinogram. None if no material is thick enough to judge by."""
    image, *parts = _coarse_images(geometry, np.stack([y, *terms]))
    smooth = median_filter(image, 3)
    usual = float(np.median(smooth[smooth > np.percentile(smooth, 98) / 4]))
    if not usual > 0:
        return None
    is_inside = binary_erosion(abs(smooth / usual - 1) < _ALIKE, iterations=_RIM)
    if is_inside.sum() < _FEWEST_PIXELS:
        return None
    values = image[is_inside].astype(np.float64)
    columns = np.stack([*(part[is_inside] for part in parts), -np.ones_like(values)], 1)
    rest = values - np.median(values)
    before = spread = float(np.median(abs(rest))) + 1e-6 * usual
    for _ in range(20):  # other materials lose their weight
        weights = 1 / (1 + np.square(rest / (3 * spread)))
        amounts = np.linalg.lstsq(columns * weights[:, None], -values * weights, rcond=None)[0]
        rest = values + columns @ amounts
        spread = float(np.median(abs(rest))) + 1e-6 * usual
    if amounts[-1] < usual / 2:  # the terms have cancelled the image
        return None
    return Evening(amounts[:-1], spread / amounts[-1] * usual / before)


def _coarse_images(geometry: Geometry, sinograms: Values) -> Values:
    n = max(geometry.bins // _COARSE, 1)
    bins, size = geometry.bins // n, geometry.image_shape[0] // n
    offset = geometry.detector_offset - (geometry.bins - n * bins) / 2 * geometry.bin_width
    shared = {"pixel_size": n * geometry.pixel_size, "detector_offset": offset}
    if isinstance(geometry, FanBeam):
        shared |= {key: getattr(geometry, key) for key in ("source_distance", "detector_distance")}
    kind = FanBeam if isinstance(geometry, FanBeam) else ParallelBeam
    coarse = kind(size, geometry.angles, bins, n * geometry.bin_width, **shared)
    binned = sinograms[..., : n * bins].reshape(*sinograms.shape[:-1], bins, n).mean(-1)
    y = torch.tensor(binned, dtype=torch.float32, device=set_up_device())
    images: Values = fbp(coarse, y, "hann").numpy(force=True)
    at = np.arange(size) - (size - 1) / 2
    return images * (np.hypot(at[:, None], at) < 0.47 * size)
