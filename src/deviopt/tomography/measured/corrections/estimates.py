"""What a measured sinogram reveals about its rotation axis and its noise."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from deviopt.io.arrays import Floats, Values
from deviopt.tomography.measured.corrections.opposites import OppositeRays
from deviopt.tomography.projectors.redundancy import view_shares

_DENSE = np.deg2rad(2.1)  # up to this step, views can be extrapolated to the end of a half turn
_LEAST_NOISE = 1e-3  # of the largest value: no model of a scan is more exact than this
_LEAST_OVERLAP = 4  # bins
_POOR_MATCH = 0.25  # of the contrast
_CENTROID_ERROR = 5e-4  # of the detector; beam hardening alone moves a centre of mass so far


class Axis(NamedTuple):
    """A bin, counted from 0, and by how many bins it may be off."""

    bin: float
    error: float = 0.0
    mismatch: float = 0.0
    """Of the opposite rays, where there are any."""


def estimate_axis(sinograms: Values, angles: Floats, is_fan: bool, focal: float = math.inf) -> Axis:
    """`focal` is a fan's length in bins, if it is known. Its table may turn either way."""
    sinogram = sinograms.mean(0, dtype=np.float64)
    shares, travelled = view_shares(angles, 2 * np.pi)
    step = float(np.median(shares))
    senses = [
        OppositeRays(sinogram, angles, length) for length in {focal, -focal if is_fan else focal}
    ]
    if np.isclose(shares.sum(), 2 * np.pi):
        return _on_a_full_turn(shares @ sinogram, senses)
    if not is_fan and step <= _DENSE and np.ptp(travelled) >= np.pi - 1.5 * step:
        seam = travelled.min() - max(np.pi - np.ptp(travelled), 0) / 2
        first, second = (_view_at(sinogram, travelled, at) for at in (seam, seam + np.pi))
        return _mirror_point(first, second, len(first) // 5)
    rough = _centre_of_orbit(sinogram, angles)
    mismatch, best = min(rays.best_axis(rough.bin, sinogram.shape[1] / 6) for rays in senses)
    if mismatch > _POOR_MATCH / 10:
        return rough
    return Axis(best if abs(best - rough.bin) > 0.25 else rough.bin, 0.0, mismatch)


def noise_level(sinograms: Values) -> float:
    """The noise's standard deviation, from the median fourth difference along the detector."""
    differences = np.diff(sinograms, 4, axis=-1) / np.sqrt(70)
    # Masked or padded bins are exactly constant, and say nothing.
    measured = np.abs(differences[differences != 0])
    spread = 1.4826 * float(np.median(measured)) if measured.size else 0.0
    return max(spread, _LEAST_NOISE * float(np.abs(sinograms).max()))


def _view_at(sinogram: Floats, travelled: Floats, angle: float) -> Floats:
    nearest = np.argsort(np.abs(travelled - angle))[:3]
    offsets = travelled[nearest] - angle
    return np.polynomial.polynomial.polyfit(offsets, sinogram[nearest], 1)[0]


def _on_a_full_turn(profile: Floats, senses: list[OppositeRays]) -> Axis:
    """Each ray's mirror image is seen, so the sum of all views is symmetric. Near an edge, too
    little of that sum is mirrored, and single views are matched instead."""
    bins = len(profile)
    usual = _mirror_point(profile, profile, bins // 5)
    rough = _mirror_point(*senses[0].opposite_views(), _LEAST_OVERLAP - 1)
    is_central = abs(usual.bin - bins / 2) < 0.3 * bins
    usual = usual._replace(mismatch=min(rays.mismatch(usual.bin) for rays in senses))
    if is_central and abs(rough.bin - usual.bin) < 1 and usual.mismatch < _POOR_MATCH / 10:
        return usual
    mismatch, best = min(rays.best_axis(rough.bin, 1 + bins / 100) for rays in senses)
    if usual.mismatch <= mismatch * (3 if is_central else 1):
        return usual
    if is_central and abs(best - usual.bin) < 1:
        return usual
    return Axis(best, 0.0 if mismatch < _POOR_MATCH else math.inf, mismatch)


def _mirror_point(first: Floats, second: Floats, margin: int) -> Axis:
    """The c for which first[..., k] best matches second[..., 2c − k], over `margin` bins."""
    first, second = gaussian_filter1d([np.atleast_2d(first), np.atleast_2d(second)], 1.0)
    ones = np.ones(first.shape[1])
    count = fftconvolve(ones, ones)
    mean = fftconvolve((first + second).mean(0), ones) / (2 * count)
    energy = fftconvolve((first**2 + second**2).mean(0), ones)
    # Relative to the contrast in the overlap, so that air matching air does not win.
    contrast = energy - 2 * count * mean**2
    floor = 1e-6 * contrast.max() + 1e-30
    difference = energy - 2 * fftconvolve(first, second, axes=1).mean(0)
    mismatch = (difference + floor) / (contrast + floor)
    best = margin + int(mismatch[margin:-margin].argmin())
    before, here, after = mismatch[best - 1 : best + 2]
    bend = before - 2 * here + after
    shift = np.clip((before - after) / (2 * bend), -1, 1) if bend > 0 else 0
    return Axis(float(best + shift) / 2, 0.0 if here < _POOR_MATCH else math.inf, float(here))


def _centre_of_orbit(sinogram: Floats, angles: Floats) -> Axis:
    """The centre of mass swings about the axis as a sine, if the detector sees all the object.

    Its errors are smooth, so they do not average out, and a short arc magnifies them.
    """
    bins = sinogram.shape[1]
    border = max(bins // 50, 1)
    mass = sinogram - np.median([sinogram[:, :border], sinogram[:, -border:]])
    if (mass.sum(1) <= 0).any():
        return Axis((bins - 1) / 2, math.inf)
    sines = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    centres, inverse = mass @ np.arange(bins) / mass.sum(1), np.linalg.pinv(sines)
    fitted = inverse @ centres
    misfit = max(float(np.std(centres - sines @ fitted)), _CENTROID_ERROR * bins)
    error = float(abs(inverse[0]).sum()) * misfit if len(angles) > 3 else math.inf
    return Axis(float(fitted[0]), error)
