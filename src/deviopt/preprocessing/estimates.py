"""What a measured sinogram reveals about its rotation axis and its noise."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from deviopt.io.arrays import Values
from deviopt.operators.ray.fbp import view_shares
from deviopt.operators.ray.geometry import Floats

_DENSE = np.deg2rad(2.1)  # up to this step, views can be extrapolated to the end of a half turn
_LEAST_NOISE = 1e-3  # of the largest value: no model of a scan is more exact than this


def find_axis(sinograms: Values, angles: Floats, is_fan: bool) -> float:
    """The bin, counted from 0, that the axis projects onto. `sinograms` is (rows, views, bins)."""
    sinogram = sinograms.mean(0, dtype=np.float64)
    shares, travelled = view_shares(angles, 2 * np.pi)
    step = float(np.median(shares))
    if np.isclose(shares.sum(), 2 * np.pi):  # over a full turn each ray's mirror image is seen
        profile = shares @ sinogram
        return _mirror_point(profile, profile)
    if not is_fan and step <= _DENSE and np.ptp(travelled) >= np.pi - 1.5 * step:
        seam = travelled.min() - max(np.pi - np.ptp(travelled), 0) / 2
        return _mirror_point(*(_view_at(sinogram, travelled, at) for at in (seam, seam + np.pi)))
    return _centre_of_orbit(sinogram, angles)


def noise_level(sinograms: Values) -> float:
    """The noise's standard deviation, from the median fourth difference along the detector."""
    differences = np.diff(sinograms, 4, axis=-1) / np.sqrt(70)
    # Masked or padded bins are exactly constant, and say nothing.
    measured = np.abs(differences[differences != 0])
    spread = 1.4826 * float(np.median(measured)) if measured.size else 0.0
    return max(spread, _LEAST_NOISE * float(np.abs(sinograms).max()))


def _view_at(sinogram: Floats, travelled: Floats, angle: float) -> Floats:
    nearest = np.argsort(np.abs(travelled - angle))[:3]
    view: Floats = np.polynomial.polynomial.polyfit(
        travelled[nearest] - angle, sinogram[nearest], 1
    )[0]
    return view


def _mirror_point(first: Floats, second: Floats) -> float:
    """The c for which first[k] best matches second[2c − k], within the central 80% of the bins."""
    first, second = gaussian_filter1d([first, second], 1.0)
    ones = np.ones_like(first)
    count = fftconvolve(ones, ones)
    mean = fftconvolve(first + second, ones) / (2 * count)
    energy = fftconvolve(first**2 + second**2, ones)
    # Relative to the contrast in the overlap, so that air matching air does not win.
    contrast = energy - 2 * count * mean**2
    floor = 1e-6 * contrast.max() + 1e-30
    mismatch = (energy - 2 * fftconvolve(first, second) + floor) / (contrast + floor)
    margin = max(len(first) // 5, 1)
    best = margin + int(mismatch[margin:-margin].argmin())
    before, here, after = mismatch[best - 1 : best + 2]
    bend = before - 2 * here + after
    return float(best + (np.clip((before - after) / (2 * bend), -1, 1) if bend > 0 else 0)) / 2


def _centre_of_orbit(sinogram: Floats, angles: Floats) -> float:
    """The centre of mass swings about the axis as a sine, if the detector sees all the object."""
    bins = sinogram.shape[1]
    border = max(bins // 50, 1)
    mass = sinogram - np.median([sinogram[:, :border], sinogram[:, -border:]])
    if (mass.sum(1) <= 0).any():
        return (bins - 1) / 2
    sines = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.linalg.lstsq(sines, mass @ np.arange(bins) / mass.sum(1))[0][0])
