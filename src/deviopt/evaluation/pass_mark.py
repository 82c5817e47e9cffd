"""Limits on the errors against a converged image, as the PETRIC challenge set them."""

from collections.abc import Mapping, Sequence

import numpy as np

LIMITS = {"object RMSE": 0.01, "background RMSE": 0.01, "error of a region's mean": 0.005}
PSNR = "PSNR against the converged image"
HOLD = 10


def first_pass(measures: Mapping[str, Sequence[float]]) -> int | None:
    """The iteration, counted from 1, from which every limit holds `HOLD` times in a row."""
    within = np.all([np.array(measures[name], float) <= LIMITS[name] for name in LIMITS], axis=0)
    held = np.flatnonzero(np.convolve(within, np.ones(HOLD))[HOLD - 1 :] == HOLD)
    return int(held[0]) + 1 if len(held) else None
