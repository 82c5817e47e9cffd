"""Filtered backprojection."""

import math
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import grid_sample

from deviopt.errors import InputError, require_finite, require_shape
from deviopt.operators.autograd import on_parts
from deviopt.operators.base import LinearOperator, at_least_float32
from deviopt.operators.channels import Channels
from deviopt.operators.ray.geometry import FanBeam, Floats, Geometry
from deviopt.operators.ray.transform import RayTransform

WINDOWS: dict[str, Callable[[Any], Any]] = {  # of the frequency in cycles per bin
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
_WIDEST_BIN = 0.75  # in pixels; Joseph's adjoint leaves a moiré between rays further apart
_VIEW_CHUNK = 8


def fbp(A: LinearOperator | Geometry, y: Tensor, filter_name: str = "ramp") -> Tensor:
    """Invert `y = A(x)` for a ray transform, a multiple of one, or a geometry.

    Views may be unevenly spaced. A fan-beam scan of less than a turn gets Parker's weights, and
    is complete from 180° plus the fan's angle. The detector must see the whole object.
    """
    factor, transform = (1.0, RayTransform(A)) if isinstance(A, Geometry) else A.unscaled()
    if isinstance(transform, Channels):
        return fbp(transform.operator, y, filter_name) / factor
    if not isinstance(transform, RayTransform):
        raise InputError(f"FBP needs a ray transform, not a {type(transform).__name__}.")
    require_shape("The sinogram", y, transform.output_shape)
    require_finite("The sinogram", y)
    geometry, y = transform.geometry, at_least_float32(y)
    if isinstance(geometry, FanBeam):
        return on_parts(lambda real: _fan_fbp(geometry, real, filter_name), y) / factor
    return on_parts(lambda real: _parallel_fbp(geometry, real, filter_name), y) / factor


def ramp_filter(y: Tensor, filter_name: str = "ramp") -> Tensor:
    """Convolve the last axis with the windowed Ram-Lak kernel for bins of unit width."""
    if filter_name not in WINDOWS:
        raise InputError(f"Unknown filter {filter_name!r}. Choose one of {', '.join(WINDOWS)}.")
    size = max(64, 2 * next_fast_len(y.shape[-1], real=True))
    lag = np.minimum(np.arange(size), size - np.arange(size))
    kernel = -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    kernel[0] = 1 / 4
    spectrum = np.fft.rfft(kernel).real * WINDOWS[filter_name](np.fft.rfftfreq(size))
    filtered: Tensor = torch.fft.irfft(torch.fft.rfft(y, size) * y.new_tensor(spectrum), size)
    return filtered[..., : y.shape[-1]]


def _parallel_fbp(geometry: Geometry, y: Tensor, filter_name: str) -> Tensor:
    shares, _ = view_shares(geometry.angles, np.pi)
    filtered = ramp_filter(y, filter_name) * y.new_tensor(shares)[:, None]
    split = math.ceil(geometry.bin_width / geometry.pixel_size / _WIDEST_BIN)
    finer = copy(geometry)
    finer.bins, finer.bin_width = (geometry.bins - 1) * split + 1, geometry.bin_width / split
    if split > 1:
        blend = torch.arange(split).to(y) / split
        between = torch.lerp(filtered[..., :-1, None], filtered[..., 1:, None], blend)
        filtered = torch.cat([between.flatten(-2), filtered[..., -1:]], dim=-1)
    return RayTransform(finer).adjoint(filtered) / (split * geometry.pixel_size**2)


def _fan_fbp(geometry: FanBeam, y: Tensor, filter_name: str) -> Tensor:
    magnification, k = geometry.perspective
    gamma = np.arctan(geometry.bin_positions() / magnification * k)
    shares, travelled = view_shares(geometry.angles, 2 * np.pi)
    arc = shares.sum()
    redundancy = 0.5 if math.isclose(arc, 2 * np.pi) else _parker_weights(travelled, gamma, arc)
    weights = shares[:, None] * redundancy * np.cos(gamma) * magnification / geometry.bin_width
    return _distance_weighted_backprojection(
        geometry, ramp_filter(y * y.new_tensor(weights), filter_name)
    )


def view_shares(angles: Floats, period: float) -> tuple[Floats, Floats]:
    """The angle that each view stands for, and how far into the scanned arc it lies."""
    order = np.argsort(angles % period)
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    last = int(gaps.argmax())
    order, gaps = np.roll(order, -last - 1), np.roll(gaps, -last - 1)
    if len(gaps) > 1 and gaps[-1] > 2.5 * gaps[:-1].max() > 0:  # the part left unscanned
        gaps[-1] = gaps[:-1].max()
    shares, travelled = np.empty_like(gaps), np.empty_like(gaps)
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    travelled[order] = np.cumsum(gaps) - gaps + gaps[-1] / 2
    return shares, travelled


def _parker_weights(travelled: Floats, gamma: Floats, arc: float) -> Floats:
    """Weights that sum to 1 over a ray (β, γ) and its repeat (β + π − 2γ, −γ)."""
    spare, beta = (arc - np.pi) / 2, travelled[:, None]

    def rise(distance: Floats, half_width: Floats) -> Floats:
        return np.sin(np.pi / 4 * np.minimum(distance / np.maximum(half_width, 1e-12), 2)) ** 2

    return rise(beta, spare + gamma) * rise(arc - beta, spare - gamma)


def _distance_weighted_backprojection(geometry: FanBeam, filtered: Tensor) -> Tensor:
    """The adjoint falls off as 1/distance from the source, but FBP needs 1/distance²."""
    (height, width), (magnification, k) = geometry.image_shape, geometry.perspective
    x = (torch.arange(width).to(filtered) - (width - 1) / 2) * geometry.pixel_size
    y = ((height - 1) / 2 - torch.arange(height).to(filtered))[:, None] * geometry.pixel_size
    views = filtered.reshape(-1, *filtered.shape[-2:]).transpose(0, 1)[:, :, None]
    angles = filtered.new_tensor(geometry.angles)[:, None, None]
    half_detector = geometry.bins * geometry.bin_width / 2
    image = filtered.new_zeros(views.shape[1], height, width)
    for rows, theta in zip(views.split(_VIEW_CHUNK), angles.split(_VIEW_CHUNK), strict=True):
        nearness = 1 / (1 + k * y * theta.cos() - k * x * theta.sin())
        t = magnification * (x * theta.cos() + y * theta.sin()) * nearness
        grid = torch.stack([(t - geometry.detector_offset) / half_detector, 0 * t], dim=-1)
        samples = grid_sample(rows, grid, align_corners=False)
        image = image + (samples * nearness[:, None] ** 2).sum(0)
    return image.reshape(*filtered.shape[:-2], height, width)
