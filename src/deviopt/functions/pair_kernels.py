"""Numba kernels for priors that compare each pixel with all of its neighbours.

Images are (samples, Z, H, W). `steps` lists each kind of pair once, as (Z, H, W), and `weights`
has its factor. `order` is 0 for each pixel's share of the value, 1 for the gradient and 2 for the
curvature, which is added to `out`. A row of pairs is found first and added after, to vectorise.
"""

from typing import Any

import numpy as np
from numpy import float32, int32

from deviopt.runtime.jit import inlined, serial

_LOG_2 = float32(np.log(2))
_ROOT_OF_A_HALF = int32(0x3F3504F3)  # as the bits of a float32


@serial
def relative_differences(
    x: Any, steps: Any, weights: Any, order: int, gamma: Any, epsilon: Any, out: Any
) -> None:
    """The `order` 3 gives the gradients, and then the secants, in an `out` twice as long."""
    one, two, pairs = x.dtype.type(1), x.dtype.type(2), np.zeros((3, x.shape[3]), x.dtype)
    ours, theirs, secants = pairs[0], pairs[1], pairs[2]
    for n, k, i in np.ndindex(x.shape[:3]):
        for kind, weight in enumerate(weights):
            here, there = _rows(x, n, k, i, steps[kind], x.shape)
            for j in range(len(here)):
                difference = here[j] - there[j]
                inverse = one / (here[j] + there[j] + gamma * abs(difference) + epsilon)
                relative = difference * inverse
                if order == 0:
                    ours[j] = weight * difference * relative
                elif order != 2:
                    odd, even = relative * (two - gamma * abs(relative)), relative * relative
                    ours[j], theirs[j] = weight * (odd - even), -weight * (odd + even)
                    secants[j] = two * weight * inverse
                else:
                    a, b = (two * there[j] + epsilon) * inverse, (two * here[j] + epsilon) * inverse
                    factor = two * weight * inverse
                    ours[j], theirs[j] = factor * a * a, factor * b * b
            _add(_rows(out, n, k, i, steps[kind], x.shape), ours, theirs)
            if order == 3:
                _add(_rows(out, n + len(x), k, i, steps[kind], x.shape), secants, secants)


@serial
def generalised_gaussian(
    x: Any, steps: Any, weights: Any, order: int, knee: Any, p: Any, inside: Any, out: Any
) -> None:
    """For float32. The weights are the curvatures at zero, and the curvature is a surrogate's."""
    flags = inside.reshape(1, *inside.shape)
    one, half, pairs = float32(1), float32(0.5), np.zeros((2, x.shape[3]), float32)
    ours, theirs, per_knee = pairs[0], pairs[1], one / knee
    for n, k, i in np.ndindex(x.shape[:3]):
        for kind, weight in enumerate(weights):
            here, there = _rows(x, n, k, i, steps[kind], x.shape)
            own, its = _rows(flags, 0, k, i, steps[kind], x.shape)
            for j in range(len(here)):
                ours[j] = _power(abs(here[j] - there[j]) * per_knee + float32(1e-20), one + one - p)
            for j in range(len(here)):
                difference, t = here[j] - there[j], ours[j]
                inverse = float32(own[j] & its[j]) / (one + t)
                curvature = weight * (one + half * p * t) * inverse * inverse
                if order == 0:
                    ours[j] = half * weight * difference * difference * inverse
                elif order == 1:
                    ours[j], theirs[j] = curvature * difference, -curvature * difference
                else:
                    ours[j] = theirs[j] = curvature + curvature
            _add(_rows(out, n, k, i, steps[kind], x.shape), ours, theirs)


@inlined
def _power(base: Any, exponent: Any) -> Any:
    """For an exponent from 0 to 1, by two series. Numba would not vectorise the library's."""
    bits = float32(base).view(int32)
    octaves = int32(int32(bits - _ROOT_OF_A_HALF) >> int32(23))
    rest = int32(bits - int32(octaves << int32(23))).view(float32)
    s = (rest - float32(1)) / (rest + float32(1))
    q = s * s
    log = s * (float32(2) + q * (float32(2 / 3) + q * (float32(2 / 5) + q * float32(2 / 7))))
    doublings = exponent * (float32(octaves) + log * (float32(1) / _LOG_2))
    whole = np.floor(doublings + float32(0.5))
    f, result = (doublings - whole) * _LOG_2, float32(1)
    for term in (7, 6, 5, 4, 3, 2, 1):
        result = float32(1) + result * f * float32(1 / term)
    return result * int32(int32(int32(whole) + int32(127)) << int32(23)).view(float32)


@inlined
def _rows(x: Any, n: int, k: int, i: int, step: Any, shape: Any) -> Any:
    """The pixels of a row that have such a neighbour, and those neighbours. x may repeat."""
    (_, depth, height, width), deep, down, across = shape, step[0], step[1], step[2]
    count = (width - abs(across)) * (0 <= k + deep < depth) * (0 <= i + down < height)
    first, other = max(-across, 0), x[n, (k + deep) % x.shape[1], (i + down) % x.shape[2]]
    own = x[n, k % x.shape[1], i % x.shape[2]]
    return own[first : first + count], other[first + across : first + across + count]


@inlined
def _add(rows: Any, ours: Any, theirs: Any) -> None:
    here, there = rows
    for j in range(len(here)):
        here[j] += ours[j]
    for j in range(len(there)):
        there[j] += theirs[j]
