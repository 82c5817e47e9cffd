"""Find the rays that are mirror images of each other, so that the CPU traces only one of them.

Flipping or transposing the image turns any ray into one with offset ≥ 0 and slope ≥ 0. Rays that
become equal are traced once, through several flipped copies of the image that lie side by side
in memory. This finds the symmetry of evenly spaced views, the mirror symmetry within a parallel
view and the redundancy of a full turn alike, and asks nothing of the geometry.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deviopt.io.arrays import Floats
from deviopt.tomography.projectors.planar.geometry import symmetry_classes
from deviopt.tomography.projectors.planar.orbits import (
    FLIP_COLUMNS,
    FLIP_ROWS,
    TRANSPOSE,
    fold,
    owners,
)
from deviopt.tomography.projectors.planar.packing import MARGIN, UNROLL
from deviopt.tomography.projectors.planar.rays import ONE, Integers, Scan, start_positions

_RARE = 0.04  # a smaller share of the rays does not pay for image copies of its own
_FEW = 16  # rays for each column, below which a second pass costs more than it saves
_AT_ONCE = 1 << 13  # rays that are folded together, within the L2 cache
_BUNDLE_PIXELS = 6  # rays within this spread are traced in a row, for the L1 cache


@dataclass(frozen=True)
class Pass:
    """Rays that are traced through the same copies of the image."""

    rows: int
    columns: int
    copies: Integers
    """Per copy: its first pixel in `packing`'s planes, and its row and column strides."""
    rays: Integers
    """Per ray: its position in row 0, its slope, its first row and the row after its last."""
    lengths: Floats
    owners: tuple[NDArray[np.uint64], NDArray[np.uint32], NDArray[np.uint8]]
    """Where each ray's run starts in two lists: flat sinogram indices, and the copy of each."""


class _Orbits(NamedTuple):
    """Distinct rays, and the orbit and symmetry of every sinogram entry."""

    offset: Integers
    slope: Integers
    symmetries: NDArray[np.uint8]  # a bit for each symmetry that some entry uses
    entry_orbit: NDArray[np.uint32]
    entry_symmetry: NDArray[np.uint8]


def plan_passes(scan: Scan) -> list[Pass]:
    """Passes that together cover each sinogram entry once."""
    orbits = _find_orbits(scan)
    needed = orbits.symmetries
    if scan.height == scan.width and len(needed) < _FEW * scan.width:
        needed = np.full_like(needed, np.bitwise_or.reduce(needed))
    masks = _share_copies(needed, square=scan.height == scan.width)
    return [_make_pass(scan, orbits, masks == mask, int(mask)) for mask in np.unique(masks)]


def _find_orbits(scan: Scan) -> _Orbits:
    entry_orbit = np.empty((len(scan.angles), scan.bins), np.uint32)
    entry_symmetry = np.empty_like(entry_orbit, np.uint8)
    found, count, classes = [], 0, symmetry_classes(scan.angles)
    size = -(-_AT_ONCE * len(classes) // entry_orbit.size)
    for first in range(0, len(classes), size):
        views = np.concatenate(classes[first : first + size])
        offset, slope, used, orbit, symmetry = fold(*scan.rays(views), scan.height == scan.width)
        entry_orbit[views] = count + orbit.reshape(-1, scan.bins)
        entry_symmetry[views] = symmetry.reshape(-1, scan.bins)
        found.append((offset, slope, used))
        count += len(used)
    offset, slope, used = map(np.concatenate, zip(*found, strict=True))
    return _Orbits(offset, slope, used, entry_orbit.ravel(), entry_symmetry.ravel())


def _share_copies(needed: NDArray[np.uint8], square: bool) -> NDArray[np.uint8]:
    """Give each orbit a set of copies: its own if that is common, else a larger one."""
    counts = np.bincount(needed, minlength=256)
    common = np.flatnonzero(counts >= _RARE * len(needed)).tolist()
    larger = sorted(common, key=int.bit_count) + ([0xFF] if square else [0x0F, 0xF0])
    granted = np.zeros(256, np.uint8)
    for mask in np.flatnonzero(counts):
        granted[mask] = next(other for other in larger if other & mask == mask)
    return granted[needed]


def _make_pass(scan: Scan, orbits: _Orbits, members: NDArray[np.bool_], mask: int) -> Pass:
    symmetries = [symmetry for symmetry in range(8) if mask >> symmetry & 1]
    lane = np.zeros(8, np.uint8)
    lane[symmetries] = range(len(symmetries))
    while len(symmetries).bit_count() > 1:  # vectors hold a power of two
        symmetries.append(symmetries[0])
    transposed = symmetries[0] & TRANSPOSE
    rows, columns = (scan.width, scan.height) if transposed else (scan.height, scan.width)

    chosen = np.flatnonzero(members)
    bundle = orbits.slope[chosen] * rows // (2 * _BUNDLE_PIXELS * ONE)
    chosen = chosen[np.argsort(bundle * ONE + (orbits.offset[chosen] >> 20), kind="stable")]
    slope = orbits.slope[chosen]
    start = start_positions(orbits.offset[chosen], slope, rows, columns)
    rays = np.stack([start + MARGIN * ONE, slope, *_clip(start, slope, rows, columns)], axis=1)

    entries = owners(chosen, len(members), orbits.entry_orbit, orbits.entry_symmetry, lane)
    copies = np.array([_copy_strides(scan, symmetry) for symmetry in symmetries], np.int64)
    return Pass(rows, columns, copies, rays, scan.step_lengths(slope) / ONE, entries)


def _clip(start: Integers, slope: Integers, rows: int, columns: int) -> Iterator[Integers]:
    """The rows in which each ray is within a pixel of the image, in whole unrolled steps."""
    rising = np.maximum(slope, 1)
    first = np.clip((-ONE - start) // rising + 1, 0, rows)
    stop = np.clip(-((start - columns * ONE) // rising), 0, rows)
    misses = first >= stop
    yield np.where(misses, 0, first // UNROLL * UNROLL)
    yield np.where(misses, 0, -(-stop // UNROLL) * UNROLL)


def _copy_strides(scan: Scan, symmetry: int) -> tuple[int, int, int]:
    origin, rows, columns = 0, scan.height, scan.width
    if symmetry & TRANSPOSE:
        origin, rows, columns = rows * columns, columns, rows
    down, right = columns, 1
    if symmetry & FLIP_ROWS:
        origin, down = origin + (rows - 1) * down, -down
    if symmetry & FLIP_COLUMNS:
        origin, right = origin + columns - 1, -1
    return origin, down, right
