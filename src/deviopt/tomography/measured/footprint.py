"""How much memory a measured volume needs."""

import math
from collections.abc import Iterable
from typing import Any

from deviopt.errors import InputError
from deviopt.functions import GeneralisedGaussian, GroupL1
from deviopt.solvers import GuardedQuasiNewton, GuardedSubsets, Solver
from deviopt.solvers.footprint import PROGRAM, bytes_needed
from deviopt.tomography.measured.corrections.frames import rows_in_a_block
from deviopt.tomography.projectors import ConeBeam, Geometry
from deviopt.tomography.projectors.volume.fdk import VIEWS_AT_ONCE

_READING = 10  # copies of the readings that are being corrected
_COPIES_FOR_FBP = 8
_PRIORS: dict[str, list[type]] = {"qggmrf": [GeneralisedGaussian], "tv": [GroupL1]}


def gigabytes_for_fdk(geometry: ConeBeam) -> float:
    """With the data in memory."""
    views, rows, bins = geometry.sinogram_shape
    working = max(
        8 * min(VIEWS_AT_ONCE, views) * rows * bins,
        _READING * min(rows_in_a_block(views, bins), rows) * views * bins,
    )
    volumes = 3 if geometry.is_helix else 1
    return _gigabytes(volumes * math.prod(geometry.image_shape) + views * rows * bins + working)


def gigabytes_for_solver(
    geometry: ConeBeam, prior: str, solver: Solver[Any], iterations: int, has_kernels: bool = True
) -> float:
    """Before the problem is posed."""
    image, data = (
        4 * math.prod(shape) for shape in (geometry.image_shape, geometry.sinogram_shape)
    )
    needed = bytes_needed(solver, _PRIORS.get(prior, []), image, data, iterations, has_kernels)
    return max(PROGRAM + needed / 1e9, gigabytes_for_fdk(geometry))


def gigabytes_for_a_weight(geometry: ConeBeam, prior: str) -> float:
    """`choose_weight` also keeps its start, and the readings and their weights twice more."""
    kept = math.prod(geometry.image_shape) + 4 * math.prod(geometry.sinogram_shape)
    return gigabytes_for_solver(geometry, prior, GuardedSubsets(), 0) + 4 * kept / 1e9


def gigabytes_beside_data(geometry: ConeBeam, slabs: Iterable[ConeBeam]) -> float:
    """To make any of the slabs by FDK and take its projection from the geometry's data."""
    return max(map(gigabytes_for_fdk, slabs)) + 3 * 4 * math.prod(geometry.sinogram_shape) / 1e9


def require_fit(needed: float, allowed: float, what: str, other_fix: str = "") -> None:
    if needed > allowed:
        raise InputError(
            f"{what} needs about {needed:.2f} GB of memory, and {allowed:.2f} GB are allowed. Use "
            f"binning=2, a smaller roi={other_fix}, or raise memory= if there is more."
        )


def gigabytes_for_rows(geometry: Geometry, solver: Solver[Any] | None, rows: int) -> float:
    """For so many slices at a time. Without a solver it is FBP."""
    image, data = (4 * rows * math.prod(s) for s in (geometry.image_shape, geometry.sinogram_shape))
    needed: float = _COPIES_FOR_FBP * image + _READING * data
    if solver is not None:  # on an image, the subsets solver may hand over to the other
        largest = GuardedQuasiNewton() if isinstance(solver, GuardedSubsets) else solver
        needed = max(needed, bytes_needed(largest, [], image, data))
    return PROGRAM + needed / 1e9


def require_rows_to_fit(
    geometry: Geometry, solver: Solver[Any] | None, rows: int, allowed: float
) -> None:
    if (needed := gigabytes_for_rows(geometry, solver, rows)) > allowed:
        size = geometry.image_shape[0]
        fixes = ["batch_size=1"] * (rows > 1) + ["solver=fbp"] * (solver is not None)
        raise InputError(
            f"Slices of {size:,} × {size:,} need about {needed:.1f} GB of memory, and "
            f"{allowed:.1f} GB are allowed. Use {', '.join([*fixes, 'less padding'])} or fewer "
            "bins, or raise memory= if there is more."
        )


def _gigabytes(values: float) -> float:
    return PROGRAM + 4 * values / 1e9
