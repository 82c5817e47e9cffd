"""Filtered backprojection of an image."""

import math
from collections.abc import Callable
from copy import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from deviopt.operators.base import LinearOperator
from deviopt.tomography.projectors.planar.geometry import FanBeam, Geometry
from deviopt.tomography.projectors.ramp import ramp_filter
from deviopt.tomography.projectors.redundancy import is_full_turn, missing_bins, ray_weights
from deviopt.tomography.projectors.volume.cone import ConeBeam
from deviopt.tomography.projectors.volume.fdk import fdk

_WIDEST_BIN = 0.75  # in pixels; Joseph's adjoint leaves a moiré between rays further apart


def parallel_fbp(
    transform_of: Callable[[Geometry], LinearOperator],
    geometry: Geometry,
    y: Tensor,
    filter_name: str,
) -> Tensor:
    weights = ray_weights(geometry.angles, geometry.bin_positions(), math.inf)
    geometry, filtered = _filtered(geometry, y * y.new_tensor(weights), filter_name)
    split = math.ceil(geometry.bin_width / geometry.pixel_size / _WIDEST_BIN)
    finer = copy(geometry)
    finer.bins, finer.bin_width = (geometry.bins - 1) * split + 1, geometry.bin_width / split
    if split > 1:
        blend = torch.arange(split, dtype=y.dtype, device=y.device) / split
        between = torch.lerp(filtered[..., :-1, None], filtered[..., 1:, None], blend)
        filtered = torch.cat([between.flatten(-2), filtered[..., -1:]], dim=-1)
    return transform_of(finer).adjoint(filtered) / (split * geometry.pixel_size**2)


def fan_fbp(geometry: FanBeam, y: Tensor, filter_name: str) -> Tensor:
    """A fan is a cone with one row and one slice."""
    cone = ConeBeam(
        (1, *geometry.image_shape),
        geometry.angles,
        1,
        geometry.bins,
        geometry.bin_width,
        source_distance=geometry.source_distance,
        detector_distance=geometry.detector_distance,
        offsets=(0, geometry.detector_offset),
        pixel_size=geometry.pixel_size,
    )
    return fdk(cone, lambda views: y[..., views, None, :], filter_name).squeeze(-3)


def _filtered(geometry: Geometry, y: Tensor, filter_name: str) -> tuple[Geometry, Tensor]:
    """An offset detector is widened first, as the filter's tails reach beyond its nearer edge."""
    is_full = is_full_turn(geometry.angles)
    before, after = missing_bins(geometry.bin_positions()) if is_full else (0, 0)
    wider = copy(geometry)
    wider.bins += before + after
    wider.detector_offset += (after - before) / 2 * geometry.bin_width
    return wider, ramp_filter(pad(y, (before, after)), filter_name)
