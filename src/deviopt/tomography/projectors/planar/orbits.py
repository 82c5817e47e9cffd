"""Numba kernels that group equal rays in linear time. Sorting costs several projections."""

from typing import Any

import numpy as np

from deviopt.runtime.jit import serial

FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE = 1, 2, 4  # the bits that number the eight symmetries
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash


@serial
def fold(offsets: Any, slopes: Any, transposed: Any, is_square: bool) -> Any:
    """The distinct rays once offset and slope are made positive, with a bit for each symmetry used.

    Then each given ray's place among them, and its symmetry.
    """
    count, bits = 0, 1
    while 1 << bits < 2 * len(offsets):
        bits += 1
    table = np.full(1 << bits, -1, np.int32)
    keys, used = np.empty((2, len(offsets)), np.int64), np.zeros(len(offsets), np.uint8)
    orbits, symmetries = np.empty(len(offsets), np.uint32), np.empty(len(offsets), np.uint8)
    for ray in range(len(offsets)):
        flip_columns = offsets[ray] < 0
        flip_rows = (slopes[ray] < 0) != flip_columns
        symmetry = FLIP_COLUMNS * flip_columns + FLIP_ROWS * flip_rows + TRANSPOSE * transposed[ray]
        # Only a square has the shape of its transpose. Slopes are even, so the last bit is free.
        offset, slope = abs(offsets[ray]), abs(slopes[ray]) + (transposed[ray] and not is_square)
        slot = np.int64(np.uint64(offset + 3 * slope) * _SCRAMBLE >> np.uint64(64 - bits))
        while table[slot] >= 0 and (
            keys[0, table[slot]] != offset or keys[1, table[slot]] != slope
        ):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], keys[0, count], keys[1, count] = count, offset, slope
            count += 1
        orbits[ray], symmetries[ray] = table[slot], symmetry
        used[table[slot]] |= 1 << symmetry
    return keys[0, :count].copy(), keys[1, :count] & ~1, used[:count].copy(), orbits, symmetries


@serial
def owners(chosen: Any, orbit_count: int, orbits: Any, symmetries: Any, lanes: Any) -> Any:
    """`Pass.owners` for the `chosen` orbits, by a counting sort of the sinogram's entries."""
    sizes = np.zeros(orbit_count, np.int32)
    for orbit in orbits:
        sizes[orbit] += 1
    bounds, places = np.zeros(len(chosen) + 1, np.uint64), np.full(orbit_count, -1, np.int64)
    for ray, orbit in enumerate(chosen):
        places[orbit], bounds[ray + 1] = bounds[ray], bounds[ray] + np.uint64(sizes[orbit])
    count = np.int64(bounds[-1])
    entries, copies = np.empty(count, np.uint32), np.empty(count, np.uint8)
    for entry, orbit in enumerate(orbits):
        place = places[orbit]
        if place >= 0:
            entries[place], copies[place] = entry, lanes[symmetries[entry]]
            places[orbit] += 1
    return bounds, entries, copies
