"""Numba kernels that each do the work of several passes of `FiniteDifferences` over an image.

Images are (planes, H, W). Beyond the border a pixel is its own neighbour, which makes that
difference zero. So is one that touches a pixel which is not `inside`, whose planes and rows repeat.
 The inner columns have a loop of their own, so that it is vectorised.
"""

from typing import Any

import torch
from torch import Tensor

from deviopt.runtime.jit import inlined, serial


def run(name: str, x: Tensor, *others: Tensor | float) -> None:
    """x holds the images, and the last argument takes the result."""

    def planes(tensor: Tensor) -> Any:
        if tensor.dtype == torch.bool:
            return tensor.contiguous().view(torch.uint8).view(-1, *tensor.shape[-2:]).numpy()
        return tensor.detach().contiguous().view(-1, *tensor.shape[x.ndim - 2 :]).numpy()

    real = x.new_empty(0).numpy().dtype.type
    globals()[name](*(planes(a) if isinstance(a, Tensor) else real(a) for a in (x, *others)))


@serial
def diffuse(u: Any, conductances: Any, out: Any) -> None:
    """u − Dᵀ(conductances·Du)."""
    height, width = u.shape[1:]
    for plane in range(len(u)):
        down, across = conductances[plane, 0], conductances[plane, 1]
        for i in range(height):
            rows, up = _rows(u[plane], i), max(i - 1, 0)
            links, line = (down[up], down[i], across[i]), out[plane, i]
            for j in range(1, width - 1):
                line[j] = _diffused(rows, links, j - 1, j, j + 1)
            for j in (0, width - 1):
                line[j] = _diffused(rows, links, max(j - 1, 0), j, min(j + 1, width - 1))


@serial
def huber_gradient(x: Any, inside: Any, delta: Any, stiffness: Any, out: Any) -> None:
    """stiffness·Dᵀclip(Dx, delta)."""
    height, width = x.shape[1:]
    for plane in range(len(x)):
        for i in range(height):
            rows, flags, line = _rows(x[plane], i), _flags(inside, plane, i), out[plane, i]
            for j in range(1, width - 1):
                line[j] = stiffness * _pull(rows, flags, delta, j - 1, j, j + 1)
            for j in (0, width - 1):
                line[j] = stiffness * _pull(
                    rows, flags, delta, max(j - 1, 0), j, min(j + 1, width - 1)
                )


@serial
def huber_diagonal(x: Any, inside: Any, delta: Any, weight: Any, out: Any) -> None:
    """2·weight·Σ 1/max(|difference|, delta) over each pixel's neighbours."""
    height, width = x.shape[1:]
    for plane in range(len(x)):
        for i in range(height):
            (above, row, below), line = _rows(x[plane], i), out[plane, i]
            (up, own, down), numbers = _flags(inside, plane, i), (delta, weight + weight)
            line[:] = 0
            if i > 0:
                _add_curvatures(line, row, above, own, up, numbers)
            if i < height - 1:
                _add_curvatures(line, row, below, own, down, numbers)
            _add_curvatures(line[1:], row[1:], row, own[1:], own, numbers)
            _add_curvatures(line[: width - 1], row, row[1:], own, own[1:], numbers)


@serial
def huber_sums(x: Any, inside: Any, delta: Any, out: Any) -> None:
    """2·delta·Σ huber(Dx) for each plane, summed in float64."""
    height, width = x.shape[1:]
    for plane in range(len(x)):
        total = 0.0
        for i in range(height):
            (_, row, below), (_, own, down) = _rows(x[plane], i), _flags(inside, plane, i)
            for j in range(width):
                total += _huber((below[j] - row[j]) * own[j] * down[j], delta)
            for j in range(width - 1):
                total += _huber((row[j + 1] - row[j]) * own[j] * own[j + 1], delta)
        out[plane] = total


@serial
def diffuse_down(u: Any, conductances: Any, out: Any) -> None:
    """`diffuse` along the first axis alone. A volume's slices come as rows, here and below."""
    for plane in range(len(u)):
        for i in range(u.shape[1]):
            (above, row, below), line = _rows(u[plane], i), out[plane, i]
            up, down = conductances[plane, max(i - 1, 0)], conductances[plane, i]
            for j in range(len(line)):
                line[j] = row[j] + up[j] * (above[j] - row[j]) + down[j] * (below[j] - row[j])


@serial
def add_huber_gradient_down(x: Any, inside: Any, delta: Any, stiffness: Any, out: Any) -> None:
    for plane in range(len(x)):
        for i in range(x.shape[1]):
            (above, row, below), line = _rows(x[plane], i), out[plane, i]
            up, own, down = _flags(inside, plane, i)
            for j in range(len(line)):
                pull = _clipped(row[j] - above[j], delta) * up[j]
                line[j] += (
                    stiffness * (pull + _clipped(row[j] - below[j], delta) * down[j]) * own[j]
                )


@serial
def add_huber_diagonal_down(x: Any, inside: Any, delta: Any, weight: Any, out: Any) -> None:
    for plane in range(len(x)):
        for i in range(1, x.shape[1]):
            above, row, (up, own, _) = x[plane, i - 1], x[plane, i], _flags(inside, plane, i)
            _add_curvatures(out[plane, i], row, above, own, up, (delta, weight + weight))
            _add_curvatures(out[plane, i - 1], row, above, own, up, (delta, weight + weight))


@serial
def huber_sums_down(x: Any, inside: Any, delta: Any, out: Any) -> None:
    for plane in range(len(x)):
        total = 0.0
        for i in range(1, x.shape[1]):
            above, row, (up, own, _) = x[plane, i - 1], x[plane, i], _flags(inside, plane, i)
            for j in range(len(row)):
                total += _huber((row[j] - above[j]) * own[j] * up[j], delta)
        out[plane] = total


@inlined
def _rows(image: Any, i: int) -> Any:
    return image[max(i - 1, 0)], image[i], image[min(i + 1, len(image) - 1)]


@inlined
def _diffused(rows: Any, links: Any, left: int, j: int, right: int) -> Any:
    (above, row, below), (up, down, across) = rows, links
    vertical = up[j] * (above[j] - row[j]) + down[j] * (below[j] - row[j])
    return (
        row[j] + vertical + across[left] * (row[left] - row[j]) + across[j] * (row[right] - row[j])
    )


@inlined
def _flags(inside: Any, plane: int, i: int) -> Any:
    return _rows(inside[plane % len(inside)], i % inside.shape[1])


@inlined
def _pull(rows: Any, flags: Any, delta: Any, left: int, j: int, right: int) -> Any:
    (above, row, below), (up, own, down) = rows, flags
    pull = _clipped(row[j] - above[j], delta) * up[j] + _clipped(row[j] - below[j], delta) * down[j]
    pull += _clipped(row[j] - row[left], delta) * own[left]
    return (pull + _clipped(row[j] - row[right], delta) * own[right]) * own[j]


@inlined
def _add_curvatures(line: Any, row: Any, other: Any, own: Any, theirs: Any, numbers: Any) -> None:
    delta, weight = numbers
    for j in range(len(line)):
        size = abs(row[j] - other[j])
        line[j] += weight * own[j] * theirs[j] / (delta if size < delta else size)


@inlined
def _huber(z: Any, delta: Any) -> Any:
    inside = _clipped(z, delta)
    return inside * (z + z - inside)


@inlined
def _clipped(z: Any, delta: Any) -> Any:
    """NaN stays NaN."""
    z = delta if z > delta else z
    return -delta if z < -delta else z
