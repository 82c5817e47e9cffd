"""Linear interpolation along a column and its transpose, eight results at a time, for Numba.

Both weigh each input with a tent about the result's position. A packed column holds its inputs
dealt out into several *phases*, enough that a tent covers at most one input of each. The inputs
that eight results want from one phase then lie within eight neighbours. So one load and one
permutation fetch them, where a gather would take ten times as long.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deviopt.runtime.jit import inlined
from deviopt.tomography.projectors.planar import simd
from deviopt.tomography.projectors.planar.rays import Integers

LANES = 8
SWEEPS = 32  # that can be prepared at once
_BEGIN, _END, _START, _STRIDE = range(4)
_GAP = 10  # zeros between phases, for the lanes that overshoot a column's end
_WIDEST_STRIDE = 0.85  # in a phase's inputs: seven strides and two more inputs must fit a vector
_BITS = 48  # of a position's fraction
_ONE = float(1 << _BITS)


class Packing(NamedTuple):
    """How a column of inputs is laid out."""

    layout: tuple[int, int, int]
    """The number of inputs, the number of phases, and the distance between phases."""
    places: Integers

    @property
    def length(self) -> int:
        return self.layout[1] * self.layout[2]


def packing_for(count: int, half_width: float, stride: float) -> Packing:
    """For tents up to this wide, and results up to this far apart, both counted in inputs."""
    phases = math.ceil(max(2 * half_width, stride / _WIDEST_STRIDE))
    pitch, index = -(-count // phases) + _GAP, np.arange(count)
    return Packing((count, phases, pitch), index % phases * pitch + index // phases + _GAP)


def whole_vectors(count: int) -> int:
    """The length of a column of results."""
    return -(-count // LANES) * LANES


@inlined
def prepare(
    sweeps: Any,
    index: int,
    origin: float,
    stride: float,
    half_width: float,
    layout: Any,
    count: int,
) -> None:
    """Note a sweep over `count` results, of which the n-th lies at origin + n·stride inputs.

    A loop that prepares many sweeps is vectorised, and none of them then waits for its division.
    """
    inputs, share, per_input = layout[0], 1 / layout[1], 1 / stride
    first = min(max((-half_width - origin) * per_input, 0.0), count)
    last = min((inputs - 1 + half_width - origin) * per_input, count - 1.0)
    begin = np.floor(first / LANES) * LANES
    sweeps[_BEGIN * SWEEPS + index] = begin
    sweeps[_END * SWEEPS + index] = last + 1 if first <= last else 0.0
    sweeps[_START * SWEEPS + index] = ((origin + begin * stride) * share + (_GAP - 0.5)) * _ONE
    sweeps[_STRIDE * SWEEPS + index] = stride * share


@inlined
def new_sweeps() -> Any:
    return np.empty(4 * SWEEPS)


@inlined
def interpolate(
    results: Any, at: int, source: Any, pair: Any, shares: Any, sweeps: Any, index: int,
    layout: Any, lanes: Any,
) -> None:  # fmt: skip
    """Blend the two packed columns that start at `pair`, and add their values to the results."""
    _, phases, pitch = layout
    begin, end, position, step, ramp = _enter(sweeps, index, lanes)
    weights = simd.splat(shares[0], lanes), simd.splat(shares[1], lanes)
    if phases == 2:  # the usual case, in which one weight gives the other
        for block in range(at + begin, at + end, LANES):
            window, where = _window(position, ramp, lanes)
            even = simd.pick(_blend(source, pair, window, weights, lanes), where)
            odd = simd.pick_below(_blend(source, pair, window + pitch, weights, lanes), where)
            total = simd.add(simd.load(results, block, lanes), even)
            rise = simd.subtract(odd, even)
            total = simd.multiply_add(simd.off_whole(where), simd.add(rise, rise), total)
            simd.store(results, block, total)
            position += step
        return
    steepness = simd.splat(-phases, lanes)
    for block in range(at + begin, at + end, LANES):
        window, where = _window(position, ramp, lanes)
        total = simd.load(results, block, lanes)
        for phase in range(phases):
            blend = _blend(source, pair, window + phase * pitch, weights, lanes)
            total = _gathered(total, blend, where, phase / phases, steepness, lanes)
        simd.store(results, block, total)
        position += step


@inlined
def spread(
    results: Any, pair: Any, shares: Any, source: Any, at: int, sweeps: Any, index: int,
    layout: Any, lanes: Any,
) -> None:  # fmt: skip
    """The transpose: add one packed column to two of results. Its tents are one stride wide."""
    _, phases, pitch = layout
    begin, end, position, step, ramp = _enter(sweeps, index, lanes)
    left, right = simd.splat(shares[0], lanes), simd.splat(shares[1], lanes)
    steepness = simd.splat(-1 / sweeps[_STRIDE * SWEEPS + index], lanes)
    for block in range(begin, end, LANES):
        window, where = _window(position, ramp, lanes)
        values = simd.pick(simd.load(source, at + window, lanes), where)
        total = simd.multiply(_tent(where, steepness, lanes), values)
        for phase in range(1, phases):
            values = simd.load(source, at + window + phase * pitch, lanes)
            total = _gathered(total, values, where, phase / phases, steepness, lanes)
        near, far = pair[0] + block, pair[1] + block
        simd.store(results, near, simd.multiply_add(left, total, simd.load(results, near, lanes)))
        simd.store(results, far, simd.multiply_add(right, total, simd.load(results, far, lanes)))
        position += step


@inlined
def _enter(sweeps: Any, index: int, lanes: Any) -> Any:
    """The results' range, the first window's start and its step, and the lanes' places in it."""
    begin, end = sweeps[_BEGIN * SWEEPS + index], sweeps[_END * SWEEPS + index]
    start, stride = sweeps[_START * SWEEPS + index], sweeps[_STRIDE * SWEEPS + index]
    ramp = simd.multiply_add(
        simd.count_up(lanes), simd.splat(stride, lanes), simd.splat(0.5, lanes)
    )
    return np.int64(begin), np.int64(end), np.int64(start), np.int64(LANES * _ONE * stride), ramp


@inlined
def _window(position: int, ramp: Any, lanes: Any) -> Any:
    fraction = simd.splat(position & ((1 << _BITS) - 1), lanes)
    return position >> _BITS, simd.multiply_add(fraction, simd.splat(1 / _ONE, lanes), ramp)


@inlined
def _blend(source: Any, pair: Any, at: int, weights: Any, lanes: Any) -> Any:
    far = simd.multiply(weights[1], simd.load(source, pair[1] + at, lanes))
    return simd.multiply_add(weights[0], simd.load(source, pair[0] + at, lanes), far)


@inlined
def _gathered(total: Any, values: Any, where: Any, lag: float, steepness: Any, lanes: Any) -> Any:
    here = simd.subtract(where, simd.splat(lag, lanes))
    return simd.multiply_add(_tent(here, steepness, lanes), simd.pick(values, here), total)


@inlined
def _tent(where: Any, steepness: Any, lanes: Any) -> Any:
    return simd.positive(simd.multiply_add(simd.off_whole(where), steepness, simd.splat(1, lanes)))
