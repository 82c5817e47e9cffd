"""Detectors whose bins are not evenly spaced on a line: arcs about the source, and PET's rings."""

import math
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.io.arrays import Floats
from deviopt.operators.autograd import Map
from deviopt.operators.base import LinearOperator
from deviopt.operators.metric import Metric
from deviopt.operators.views import Indices
from deviopt.runtime.samples import like, placed
from deviopt.tomography.projectors.planar.geometry import FanBeam, ParallelBeam
from deviopt.tomography.projectors.transform import RayTransform
from deviopt.tomography.projectors.volume.cone import ConeBeam

_FINER = 2  # the even detector's bins, so that reading between them blurs little


class Interpolated(LinearOperator, supports_autograd=True, can_replay=True):
    """An operator's data, read linearly at other places.

    `places` has the fractional indices along each of the last axes, and they broadcast together.
    `inverse` has those that lead back, which gives the operator an approximate inverse.
    """

    def __init__(
        self, operator: LinearOperator, places: list[Floats], inverse: list[Floats] | None = None
    ) -> None:
        self.operator, self.places, self.inverse = operator, places, inverse
        self._detector = operator.output_shape[-len(places) :]
        self._taps, self._weights = _taps(places, self._detector)
        self.input_shape = operator.input_shape
        self.output_shape = (*operator.output_shape[: -len(places)], *self._taps.shape[1:])

    def _apply(self, x: Tensor) -> Tensor:
        return _read(self.operator(x), self._taps, self._weights)

    def _adjoint(self, y: Tensor) -> Tensor:
        ndim, y = len(self.places), y.to(torch.promote_types(y.dtype, torch.float32))
        shares = (y.unsqueeze(-ndim - 1) * like(self._weights, y.real)).flatten(-ndim - 1)
        sums = shares.new_zeros(*shares.shape[:-1], math.prod(self._detector))
        sums = sums.index_add(-1, placed(self._taps, y.device).flatten(), shares)
        return self.operator.adjoint(sums.unflatten(-1, self._detector))

    def absolute(self) -> LinearOperator | None:
        return self if self.operator.absolute() is self.operator else None

    def approximate_inverse(self) -> Map | None:
        if self.inverse is None or (invert := self.operator.approximate_inverse()) is None:
            return None
        taps = _taps(self.inverse, self.output_shape[-len(self.places) :])
        return lambda y: invert(_read(y, *taps))

    def subset(self, views: Indices) -> LinearOperator:
        return Interpolated(self.operator.subset(views), self.places)

    def view_groups(self) -> list[Indices]:
        return self.operator.view_groups()

    def metric(self) -> Metric:
        return self.operator.metric()


def curved_detector(geometry: FanBeam | ConeBeam) -> LinearOperator:
    """The ray transform of this scan, with its bins on an arc about the source.

    `bin_width` and the offset are then measured along the arc. A cone's rows lie on a cylinder.

    >>> fan = FanBeam(8, [0.0, 1.0], 12, source_distance=20, detector_distance=20)
    >>> curved_detector(fan).output_shape
    (2, 12)
    """
    if not isinstance(geometry, FanBeam | ConeBeam) or getattr(geometry, "tilt", False):
        raise InputError("A curved detector needs a FanBeam, or a ConeBeam with no tilt.")
    focal, arc = geometry.source_distance + geometry.detector_distance, geometry.bin_positions()
    if abs(arc).max() > focal:
        raise InputError(
            "The arc reaches over 57° from the axis. Check bin_width and the distances."
        )
    flat = _even(geometry, t := focal * np.tan(arc / focal))
    fan = np.arctan(flat.bin_positions() / focal)
    there, back = [_index(flat.bin_positions(), t)], [_index(arc, focal * fan)]
    if isinstance(geometry, ConeBeam):
        heights = geometry.row_positions()[:, None] / np.cos(arc / focal)
        flat.rows = math.ceil(np.ptp(heights) / flat.row_height) + 1
        flat.offsets = (heights.max() + heights.min()) / 2, flat.offsets[1]
        v = flat.row_positions()
        there.insert(0, _index(v, heights))
        back.insert(0, _index(geometry.row_positions(), v[:, None] * np.cos(fan)))
    return Interpolated(RayTransform(flat), there, back)


def ring_detector(geometry: ParallelBeam, radius: float) -> LinearOperator:
    """The ray transform of lines between a ring's crystals, which crowd together further out.

    `bin_width` is their spacing in the middle, and line t lies at radius·sin(t/radius).
    """
    t = geometry.bin_positions()
    if abs(t).max() > math.pi / 2 * require_positive("ring_radius", radius):
        raise InputError(
            f"The bins reach round a ring of radius {radius:g}. Check it, and bin_width."
        )
    flat = _even(geometry, true := radius * np.sin(t / radius))
    even = flat.bin_positions()
    return Interpolated(RayTransform(flat), [_index(even, true)], [_index(true, even)])


def _even(geometry: Any, positions: Floats) -> Any:
    even, middle = copy(geometry), float(positions[0] + positions[-1]) / 2
    even.bin_width = geometry.bin_width / _FINER
    even.bins = math.ceil(np.ptp(positions) / even.bin_width) + 1
    if isinstance(even, ConeBeam):
        even.offsets = even.offsets[0], middle
    else:
        even.detector_offset = middle
    return even


def _index(positions: Floats, wanted: Floats) -> Floats:
    return np.interp(wanted, positions, np.arange(len(positions)))


def _taps(places: list[Floats], shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """(taps, ...): the flat indices of the readings around each place, and their weights."""
    indices: Any = np.zeros((1, *np.broadcast_shapes(*(place.shape for place in places))), int)
    weights = np.ones(indices.shape)
    for place, length in zip(places, shape, strict=True):
        low = place.astype(int)
        high, share = np.minimum(low + 1, length - 1), place - low
        indices = np.concatenate([indices * length + low, indices * length + high])
        weights = np.concatenate([weights * (1 - share), weights * share])
    return torch.from_numpy(indices), torch.from_numpy(weights)


def _read(y: Tensor, taps: Tensor, weights: Tensor) -> Tensor:
    ndim = taps.ndim - 1
    values = y.flatten(-ndim).index_select(-1, placed(taps, y.device).flatten())
    return (values.unflatten(-1, taps.shape) * like(weights, y.real)).sum(-ndim - 1)
