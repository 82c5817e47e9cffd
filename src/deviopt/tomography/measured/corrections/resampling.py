"""Readings between the detector's pixels, by cubic splines."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

Resampler = Callable[[Tensor, Tensor, Tensor], Tensor]
_POLE, _TAPS = math.sqrt(3) - 2, 6  # of the spline's prefilter; further taps are below 2e-4
REACH = _TAPS + 2
"""So far from a place do the pixels lie that its value depends on."""
_AT_ONCE, _AT_ONCE_ON_A_GPU = 1 << 20, 1 << 25  # values


def nearest(values: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """Frames (height, frames, width), each read at the same places. Its edges go on for ever."""
    down, across = (
        (places + 0.5).floor().clamp(0, size - 1).long()
        for places, size in ((down, values.shape[0]), (across, values.shape[2]))
    )
    frames = torch.arange(values.shape[1], device=values.device)[:, None]
    return values[down[:, None], frames, across[:, None]]


def interpolated(values: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """As `nearest`, but by splines. It is a sparse matrix, which all frames share."""
    height, _, width = values.shape
    (rows, by_row), (bins, by_bin) = _taps(down, height), _taps(across, width)
    axes = [axis for axis, taps in enumerate((rows, bins)) if taps.shape[-1] > 1]
    indices = rows[..., None] * (width + 3 * (1 in axes)) + bins[..., None, :]
    weights = by_row[..., None] * by_bin[..., None, :]
    shape, found = (
        indices.shape[:2],
        values.new_empty(len(indices), values.shape[1], indices.shape[1]),
    )
    indices, weights = (a.reshape(shape.numel(), -1) for a in (indices, weights))
    count = max((_AT_ONCE if values.is_cpu else _AT_ONCE_ON_A_GPU) // (height * width), 16)
    for part, place in zip(values.split(count, 1), found.split(count, 1), strict=True):
        table = part.mT.contiguous()
        for axis in axes:
            table = _coefficients(table, axis)
        sums = embedding_bag(indices, table.flatten(0, 1), mode="sum", per_sample_weights=weights)
        place.copy_(sums.view(*shape, -1).mT)
    return found


def _taps(places: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The coefficients that each place reads, and their weights. Whole places read the values."""
    places = places.clamp(0, size - 1).unsqueeze(-1)
    whole = places.floor()
    if not (t := places - whole).any():
        return whole.long(), torch.ones_like(t)
    s = 1 - t
    weights = torch.cat([s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3], -1) / 6
    return whole.long() + torch.arange(4, device=places.device), weights


def _coefficients(values: Tensor, axis: int) -> Tensor:
    """From one before the first value to two after the last."""
    size, taps = values.shape[axis], [_POLE ** abs(n) for n in range(-_TAPS, _TAPS + 1)]
    around = torch.arange(-_TAPS - 1, size + 2 + _TAPS, device=values.device)
    padded = values.index_select(axis, around.clamp(0, size - 1))
    found = torch.zeros_like(padded.narrow(axis, 0, size + 3))
    for first, tap in enumerate(taps):
        found.add_(padded.narrow(axis, first, size + 3), alpha=tap / sum(taps))
    return found
