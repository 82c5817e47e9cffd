"""Weights that count each line once, however often a scan measures it."""

import math

import numpy as np

from deviopt.io.arrays import Floats

_SLIGHT_OFFSET = 2  # bins by which one side of the detector may be the longer without a weight
_NARROWEST_TAPER = 16  # bins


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


def is_full_turn(angles: Floats) -> bool:
    return math.isclose(view_shares(angles, 2 * np.pi)[0].sum(), 2 * np.pi)


def ray_weights(angles: Floats, positions: Floats, focal_length: float) -> Floats:
    """Each ray's angle times its share of its line. They broadcast to (views, bins).

    `positions` are the bins' t, and `focal_length` is from source to detector, or infinite.
    """
    shares, travelled = view_shares(angles, 2 * np.pi)
    if is_full_turn(angles) and (math.isfinite(focal_length) or any(missing_bins(positions))):
        return shares[:, None] * offset_weights(positions)
    if math.isinf(focal_length):
        return view_shares(angles, np.pi)[0][:, None]
    gamma = np.arctan(positions / focal_length)
    return shares[:, None] * _parker_weights(travelled, gamma, shares.sum())


def missing_bins(positions: Floats) -> tuple[int, int]:
    """How many bins before and after would centre a detector that is well off the axis."""
    if len(positions) < 2 or not positions[0] < 0 < positions[-1]:
        return 0, 0
    excess = (positions[0] + positions[-1]) / (positions[1] - positions[0])
    count = math.ceil(abs(excess)) * (abs(excess) > _SLIGHT_OFFSET)
    return (count, 0) if excess > 0 else (0, count)


def offset_weights(positions: Floats) -> Floats:
    """Weights that sum to 1 over t and −t, and fall smoothly to 0 at the detector's nearer edge.

    They stay at ½ in as much of the overlap as they can, since that gives the least noise.
    """
    before, after = missing_bins(positions)
    if not (before or after):
        return np.full_like(positions, 0.5)
    t, width = positions if before else -positions, positions[1] - positions[0]
    overlap = width / 2 - t.min()
    taper = min(overlap, max(before, after, _NARROWEST_TAPER) * width)
    depth = np.clip((abs(t) - overlap) / taper + 1, 0, 1)
    # Where the two tapers meet, they join in one sine.
    rise = np.sin(np.pi / 2 * depth) ** (1 if taper == overlap else 2)
    return np.asarray(0.5 + 0.5 * np.sign(t) * rise)


def _parker_weights(travelled: Floats, gamma: Floats, arc: float) -> Floats:
    """Weights that sum to 1 over a ray (β, γ) and its repeat (β + π − 2γ, −γ)."""
    spare, beta = (arc - np.pi) / 2, travelled[:, None]

    def rise(distance: Floats, half_width: Floats) -> Floats:
        return np.sin(np.pi / 4 * np.minimum(distance / np.maximum(half_width, 1e-12), 2)) ** 2

    return rise(beta, spare + gamma) * rise(arc - beta, spare - gamma)
