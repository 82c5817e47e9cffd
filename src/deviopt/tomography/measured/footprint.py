"""How much memory a volume needs, and how much there is."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import psutil
import torch

from deviopt.errors import InputError, require_positive
from deviopt.solvers import OSLALM, GuardedQuasiNewton, Solver
from deviopt.tomography.measured.corrections.cone import READ_AT_ONCE
from deviopt.tomography.projectors import ConeBeam
from deviopt.tomography.projectors.volume.fdk import VIEWS_AT_ONCE

_PROGRAM = 0.6  # GB, with its compiled kernels
_READING = 10  # copies of the readings that are being corrected
_USABLE = 0.9  # of a machine's memory
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# Copies of the volume and of the data at the peak, by the benchmark cone-footprints. L-BFGS's pairs
# come on top.
_COPIES: dict[type, tuple[float, float]] = {OSLALM: (12, 5), GuardedQuasiNewton: (100, 7)}
_USUAL_COPIES = 25, 14
_COPIES_FOR_A_PRIOR = {"qggmrf": 100, "tv": 10}


def gigabytes_for_fdk(geometry: ConeBeam) -> float:
    """With the data in memory."""
    views, rows, bins = geometry.sinogram_shape
    working = max(
        8 * min(VIEWS_AT_ONCE, views) * rows * bins,
        _READING * min(READ_AT_ONCE, views * rows * bins),
    )
    volumes = 3 if geometry.is_helix else 1
    return _gigabytes(volumes * math.prod(geometry.image_shape) + views * rows * bins + working)


def gigabytes_for_solver(
    geometry: ConeBeam, prior: str, solver: Solver[Any], iterations: int
) -> float:
    """For a solver of your own this is a guess."""
    volumes, data = _COPIES.get(type(solver), _USUAL_COPIES)
    volumes += _COPIES_FOR_A_PRIOR.get(prior, 0)
    pairs = getattr(getattr(solver, "proposer", solver), "memory", 0)
    volumes += 2 * min(pairs, iterations) if isinstance(pairs, int) else 0
    sizes = math.prod(geometry.image_shape), math.prod(geometry.sinogram_shape)
    return max(_gigabytes(volumes * sizes[0] + data * sizes[1]), gigabytes_for_fdk(geometry))


def gigabytes_beside_data(geometry: ConeBeam, slabs: Iterable[ConeBeam]) -> float:
    """To make any of the slabs by FDK and take its projection from the geometry's data."""
    return max(map(gigabytes_for_fdk, slabs)) + 3 * 4 * math.prod(geometry.sinogram_shape) / 1e9


def gigabytes_allowed(given: float | None, device: torch.device) -> float:
    """By default a share of the whole, not of what is free, so that a run resumes as it began."""
    if given is not None:
        return require_positive("memory", given)
    if device.type == "cuda":
        return _USABLE * torch.cuda.mem_get_info(device)[1] / 1e9
    limits = (path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists())
    total: int = min([psutil.virtual_memory().total, *(int(n) for n in limits if n.isdigit())])
    return _USABLE * total / 1e9 / int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def require_fit(needed: float, allowed: float, what: str, other_fix: str = "") -> None:
    """Refuse before the work begins."""
    if needed > allowed:
        raise InputError(
            f"{what} needs about {needed:.1f} GB of memory, and {allowed:.1f} GB are allowed. Use "
            f"binning=2, a smaller roi={other_fix}, or raise memory= if there is more."
        )


def _gigabytes(values: float) -> float:
    return _PROGRAM + 4 * values / 1e9
