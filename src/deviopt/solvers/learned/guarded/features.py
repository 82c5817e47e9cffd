"""What the preconditioner's networks see. Nothing has a unit, so they suit any size and dose.

Trained weights depend on the order of the fields.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deviopt.operators import FiniteDifferences, NeighbourDifferences
from deviopt.operators.normal_model import SECTORS
from deviopt.problems import Problem
from deviopt.runtime.samples import like, ratio, reciprocal, root
from deviopt.solvers.gradient.local_hessian import LocalHessian, as_planes
from deviopt.solvers.traits import is_volume


class FrequencyFeatures(NamedTuple):
    """Over the half spectrum."""

    log_radius: Tensor
    radius: Tensor
    prior_over_data: Tensor
    view_density: Tensor
    mean_prior_over_data: Tensor
    cos_of_double_angle: Tensor
    sin_of_double_angle: Tensor
    cos_of_fourfold_angle: Tensor
    distance_from_the_axes: Tensor
    """This and the next: interpolation along the axes leaves gaps at the highest frequencies."""
    distance_from_nyquist: Tensor


class DepthFrequencyFeatures(NamedTuple):
    """What a design for volumes sees besides."""

    frequency_along_z: Tensor
    log_frequency_along_z: Tensor
    nearness_to_z_axis: Tensor
    depth_in_missing_cone: Tensor


class PixelFeatures(NamedTuple):
    """They follow the data's weight in each of the `SECTORS`."""

    flat_down: Tensor
    """The prior's curvature over its largest, sharpened: 1 away from edges."""
    flat_across: Tensor
    very_flat_down: Tensor
    """Likewise for three times x."""
    very_flat_across: Tensor
    step_flat_down: Tensor
    """Likewise for ten times the last step."""
    step_flat_across: Tensor
    is_free: Tensor
    pull_over_room: Tensor
    """Near 1 where a gradient step would reach a bound."""
    step_over_room: Tensor
    prior_over_data: Tensor
    prior_over_data_less_mean: Tensor
    gradient: Tensor
    step: Tensor


class DepthPixelFeatures(NamedTuple):
    """What a design for volumes sees besides."""

    flat_above: Tensor
    very_flat_above: Tensor
    step_flat_above: Tensor
    flat_below: Tensor
    very_flat_below: Tensor
    is_free_above: Tensor
    elevation: Tensor


def feature_counts(volumes: bool) -> tuple[int, int]:
    """For each pixel, and for each frequency."""
    pixels = SECTORS + len(PixelFeatures._fields) + volumes * len(DepthPixelFeatures._fields)
    return pixels, len(FrequencyFeatures._fields) + volumes * len(DepthFrequencyFeatures._fields)


def frequency_features(
    model: LocalHessian,
    radii: Tensor,
    angles: Tensor,
    log_ratio: Tensor,
    prior: Tensor,
    volumes: bool,
) -> list[Tensor]:
    """`log_ratio` is the model's mean, and `prior` the priors' symbol at that ratio."""
    longer_side = angles.cos().abs().maximum(angles.sin().abs())
    planar = FrequencyFeatures(
        log_radius=radii.log() / 2,
        radius=radii / 2,
        prior_over_data=(prior / model.data_symbol + 1e-3).log() / 4,
        view_density=(model.data_symbol * radii).log() / 2,
        mean_prior_over_data=log_ratio / 2 - 1,
        cos_of_double_angle=(2 * angles).cos(),
        sin_of_double_angle=(2 * angles).sin(),
        cos_of_fourfold_angle=(4 * angles).cos(),
        distance_from_the_axes=((radii * (2 * angles).sin()).abs() + 0.02).log() / 2,
        distance_from_nyquist=(math.pi + 0.1 - radii * longer_side).log() / 2,
    )
    if not volumes:
        return [*planar]
    waves = torch.zeros_like(radii)
    if model.ndim == 3:
        depth = model.data.shape[-3]
        waves = like(2 * math.pi * torch.fft.fftfreq(depth, device=radii.device).abs(), radii)
        waves = waves.view(-1, 1, 1)
    deep = DepthFrequencyFeatures(
        frequency_along_z=waves / 2,
        log_frequency_along_z=(10 * waves).log1p() / 2,
        nearness_to_z_axis=(waves / radii).log1p() / 2,
        depth_in_missing_cone=(0 * waves if model.cone is None else model.cone.steepness).log1p(),
    )
    return [*planar, *deep]


def pixel_features(
    problem: Problem,
    model: LocalHessian,
    x: Tensor,
    gradient: Tensor,
    free: Tensor,
    step: Tensor,
    curvature_at_x: tuple[Tensor, Tensor],
    volumes: bool,
) -> list[Tensor]:
    """At the point x, which `step` has just led to."""
    log_ratio, diagonal = model.log_ratio, model.data + model.prior
    flat, flat_above = (part.square().square().square() for part in curvature_at_x)
    very_flat, very_flat_above = curvature_shares(problem, 3 * x)
    step_flat, step_flat_above = curvature_shares(problem, 10 * step)
    pull, step = (as_planes(problem, v.abs() if v.is_complex() else v) for v in (gradient, step))
    room = as_planes(problem, _room(problem, x))
    pull_size, step_size = free * pull.abs() / diagonal, 3 * step.abs()
    planar = PixelFeatures(
        flat_down=flat[..., 0, :, :],
        flat_across=flat[..., 1, :, :],
        very_flat_down=very_flat[..., 0, :, :],
        very_flat_across=very_flat[..., 1, :, :],
        step_flat_down=step_flat[..., 0, :, :],
        step_flat_across=step_flat[..., 1, :, :],
        is_free=free,
        pull_over_room=ratio(pull_size, room + pull_size),
        step_over_room=ratio(step_size, room + step_size),
        prior_over_data=log_ratio / 2 - 1,
        prior_over_data_less_mean=(log_ratio - model.mean(log_ratio)) / 2,
        gradient=_standardised(model, free * pull * diagonal.rsqrt()),
        step=_standardised(model, step),
    )
    if not volumes:
        return [*model.sectors.unbind(-3), *planar]
    deep = DepthPixelFeatures(
        flat_above,
        very_flat_above,
        step_flat_above,
        flat_below=next_slice(model, flat_above, -1),
        very_flat_below=next_slice(model, very_flat_above, -1),
        is_free_above=next_slice(model, free, 1),
        elevation=x.real.new_zeros(()) if model.cone is None else model.cone.elevation,
    )
    return [*model.sectors.unbind(-3), *planar, *deep]


def next_slice(model: LocalHessian, values: Tensor, way: int) -> Tensor:
    return values.roll(-way, -3) if model.ndim == 3 else values


def curvature_shares(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The prior's curvature over its largest: (..., 2, H, W) down and across, and then along z."""
    flat = x.real.new_ones([1] * (3 if is_volume(problem) else 2))
    for term in problem.smooth:
        if isinstance(D := term.operator, FiniteDifferences | NeighbourDifferences):
            top = term.function.stiffness_like(x) + 1e-30
            shares = (term.function.curvature(D(x)) / top).movedim(D.axis, -3)
            if D.axis == -3:
                return shares[..., :2, :, :].clamp(1e-4, 1), flat
            return shares[..., 1:3, :, :].clamp(1e-4, 1), shares[..., 0, :, :].clamp(1e-4, 1)
    return x.real.new_ones(2, 1, 1), flat


def _room(problem: Problem, x: Tensor) -> Tensor:
    """The distance to the nearest bound."""
    if (box := problem.box) is None:
        return torch.full_like(x.real, torch.inf)
    return torch.minimum(x - like(box.lower, x), like(box.upper, x) - x)


def _standardised(model: LocalHessian, planes: Tensor) -> Tensor:
    """In units of the RMS, with the tails drawn in."""
    size = root(model.mean(planes.square()))
    unit = planes * reciprocal(size)
    return 3 * unit / (2 + unit.abs())
