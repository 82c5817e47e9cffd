"""From raw counts to clean line integrals. Arrays end in (views, bins)."""

import numpy as np
from scipy.ndimage import median_filter

from deviopt.errors import InputError
from deviopt.io.arrays import Values


def line_integrals(counts: Values, flat: Values, dark: Values) -> Values:
    """−log((counts − dark)/(flat − dark)). Readings that cannot be right become NaN."""
    signal, beam = counts - dark, flat - dark
    is_constant = np.ptp(counts, axis=-2, keepdims=True) == 0
    beside = np.roll(is_constant, 1, -1) | np.roll(is_constant, -1, -1)
    is_stuck = is_constant & ~beside
    is_dead = beam <= 1e-3 * np.nanmedian(beam, axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        usable = (signal > 0) & ~is_dead & ~is_stuck
        return np.where(usable, -np.log(signal / beam), np.nan).astype(np.float32)


def is_usable(sinogram: Values) -> bool:
    """Whether enough is known of a row to fill its gaps."""
    return bool(np.isfinite(sinogram).mean() >= 0.5)


def fill_gaps(sinograms: Values) -> Values:
    """Interpolate over non-finite values: along the detector, or else along the views."""
    if np.isfinite(sinograms).all():
        return sinograms
    filled = sinograms.copy()
    for sinogram in filled:
        if not is_usable(sinogram):
            raise InputError(
                "Most values of a detector row are non-finite, or not above the dark field. "
                "Check `values`, `flat` and `dark`, or leave the row out with `rows`."
            )
        for lines in (sinogram, sinogram.T):
            for line in lines:
                good = np.isfinite(line)
                if good.any() and not good.all():
                    line[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), line[good])
    return filled


def remove_rings(sinograms: Values, width: int) -> Values:
    """Remove stripes up to half of `width` bins wide (Vo, Atwood and Drakopoulos 2018).

    Sorted by value, neighbouring bins look alike unless one of them responds wrongly.
    """
    order = sinograms.argsort(axis=-2)
    smooth = median_filter(np.take_along_axis(sinograms, order, -2), size=width, axes=(-1,))
    cleaned = np.empty_like(sinograms)
    np.put_along_axis(cleaned, order, smooth, -2)
    return cleaned
