"""Filtered backprojection."""

import math
from copy import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from deviopt.errors import InputError, require_finite, require_shape
from deviopt.operators.autograd import on_parts
from deviopt.operators.base import LinearOperator, at_least_float32
from deviopt.operators.channels import Channels
from deviopt.tomography.projectors.planar.geometry import FanBeam, Geometry
from deviopt.tomography.projectors.ramp import WINDOWS as WINDOWS, ramp_filter as ramp_filter
from deviopt.tomography.projectors.redundancy import (
    is_full_turn,
    missing_bins,
    ray_weights,
    view_shares as view_shares,
)
from deviopt.tomography.projectors.transform import RayTransform
from deviopt.tomography.projectors.volume.cone import ConeBeam
from deviopt.tomography.projectors.volume.fdk import fdk
from deviopt.tomography.projectors.volume.geometry import VolumeGeometry

_WIDEST_BIN = 0.75  # in pixels; Joseph's adjoint leaves a moiré between rays further apart


def fbp(
    A: LinearOperator | Geometry | VolumeGeometry, y: Tensor, filter_name: str = "ramp"
) -> Tensor:
    """Invert `y = A(x)` for a ray transform, a multiple of one, or a geometry.

    For a `ConeBeam` this is FDK, which on a helix is only a rough start for a solver. Views may be
    unevenly spaced. A fan or cone of less than a turn gets Parker's weights, and is complete from
    180° plus the fan's angle. The detector must see the whole object, or over a full turn half.
    """
    if isinstance(A, ConeBeam):
        require_shape("The sinogram", y, A.sinogram_shape)
        require_finite("The sinogram", y)
        return on_parts(
            lambda real: fdk(A, lambda views: real[..., views, :, :], filter_name),
            at_least_float32(y),
        )
    operator = RayTransform(A) if isinstance(A, Geometry | VolumeGeometry) else A
    factor, transform = operator.unscaled()
    if isinstance(transform, Channels):
        return fbp(transform.operator, y, filter_name) / factor
    if not isinstance(transform, RayTransform):
        raise InputError(f"FBP needs a ray transform, not a {type(transform).__name__}.")
    if isinstance(transform.geometry, ConeBeam):
        return fbp(transform.geometry, y, filter_name) / factor
    if isinstance(transform.geometry, VolumeGeometry):
        raise InputError(
            f"FDK needs a ConeBeam, not {type(transform.geometry).__name__}. Use a solver."
        )
    require_shape("The sinogram", y, transform.output_shape)
    require_finite("The sinogram", y)
    geometry, y = transform.geometry, at_least_float32(y)
    if isinstance(geometry, FanBeam):
        return on_parts(lambda real: _fan_fbp(geometry, real, filter_name), y) / factor
    return on_parts(lambda real: _parallel_fbp(geometry, real, filter_name), y) / factor


def _parallel_fbp(geometry: Geometry, y: Tensor, filter_name: str) -> Tensor:
    weights = ray_weights(geometry.angles, geometry.bin_positions(), math.inf)
    geometry, filtered = _filtered(geometry, y * y.new_tensor(weights), filter_name)
    split = math.ceil(geometry.bin_width / geometry.pixel_size / _WIDEST_BIN)
    finer = copy(geometry)
    finer.bins, finer.bin_width = (geometry.bins - 1) * split + 1, geometry.bin_width / split
    if split > 1:
        blend = torch.arange(split, dtype=y.dtype, device=y.device) / split
        between = torch.lerp(filtered[..., :-1, None], filtered[..., 1:, None], blend)
        filtered = torch.cat([between.flatten(-2), filtered[..., -1:]], dim=-1)
    return RayTransform(finer).adjoint(filtered) / (split * geometry.pixel_size**2)


def _fan_fbp(geometry: FanBeam, y: Tensor, filter_name: str) -> Tensor:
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
    before, after = (
        missing_bins(geometry.bin_positions()) if is_full_turn(geometry.angles) else (0, 0)
    )
    wider = copy(geometry)
    wider.bins += before + after
    wider.detector_offset += (after - before) / 2 * geometry.bin_width
    return wider, ramp_filter(pad(y, (before, after)), filter_name)
