"""From raw counts to clean line integrals. Tensors are (rows, views, bins), with NaN in gaps."""

import math

import torch
from torch import Tensor

from deviopt.errors import InputError

_MOST_GAPS = 0.5  # of a row


def line_integrals(signal: Tensor, beam: Tensor, is_stuck: Tensor) -> Tensor:
    """−log(signal/beam), of counts above the dark field. What cannot be right becomes a gap."""
    usual = beam[:, :1].nanmedian(-1, keepdim=True).values
    is_lost = (beam <= 1e-3 * usual.clamp(min=0)) | is_stuck
    return with_gaps((beam.where(~is_lost, math.nan) / signal).log_())


def stuck_pixels(counts: Tensor) -> Tensor:
    """They never change, although their neighbours do."""
    is_constant = counts.amin(-2, keepdim=True) == counts.amax(-2, keepdim=True)
    return is_constant & ~(is_constant.roll(1, -1) | is_constant.roll(-1, -1))


def with_gaps(values: Tensor) -> Tensor:
    """In place of all that is not finite."""
    return values.nan_to_num_(math.nan, math.nan, math.nan)


def are_usable(sinograms: Tensor) -> Tensor:
    """For each row, whether enough is known to fill its gaps."""
    return sinograms.isnan().float().mean((-2, -1)) <= _MOST_GAPS


def fill_gaps(sinograms: Tensor, gaps: Tensor) -> Tensor:
    """Interpolate at these places, in place: along the detector, or else along the views."""
    if len(gaps) > _MOST_GAPS * sinograms[0].numel() and not are_usable(sinograms).all():
        raise InputError(
            "Most values of a detector row are non-finite, or not above the dark field. "
            "Check `values`, `flat` and `dark`, or leave the row out with `rows`."
        )
    if len(gaps) and _bridged(sinograms, gaps)[..., 0].isnan().any():
        by_bin = sinograms.mT.contiguous()
        sinograms.copy_(_bridged(by_bin, places_of(by_bin.isnan())).mT)
    return sinograms


def remove_rings(sinograms: Tensor, width: int) -> Tensor:
    """Remove stripes up to half of `width` bins wide (Vo, Atwood and Drakopoulos 2018).

    Sorted by value, neighbouring bins look alike unless one of them responds wrongly.
    """
    bins, cleaned = sinograms.shape[-1], torch.empty_like(sinograms)
    around = torch.arange(-(width // 2), bins + (width - 1) // 2, device=sinograms.device)
    mirrored = torch.minimum(around % (2 * bins), (-1 - around) % (2 * bins))
    for sinogram, row in zip(sinograms, cleaned, strict=True):
        ranked, order = sinogram.sort(dim=0, stable=True)
        windows = ranked[:, mirrored].unfold(-1, width, 1)
        row.scatter_(0, order, windows.kthvalue(width // 2 + 1).values)
    return cleaned


def places_of(mask: Tensor) -> Tensor:
    """Where it is true, counted through the flattened tensor."""
    return mask.flatten().nonzero()[:, 0]


def runs_of(places: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """For each place, the first and the last of its unbroken run, in lines of this length."""
    begins = (places - places.roll(1) != 1) | (places % length == 0)
    run = begins.cumsum(0) - 1
    return places[begins][run], places[begins.roll(-1)][run]


def _bridged(lines: Tensor, gaps: Tensor) -> Tensor:
    """A line that is all gap stays so."""
    values, length = lines.view(-1), lines.shape[-1]
    first, last = runs_of(gaps, length)
    has_left, has_right = first % length != 0, (last + 1) % length != 0
    left = torch.where(has_left, first - 1, last + has_right)
    right = torch.where(has_right, last + 1, left)
    share = (gaps - first + 1) / (last - first + 2)
    values[gaps] = torch.lerp(values[left], values[right], share.to(values.dtype))
    return lines
