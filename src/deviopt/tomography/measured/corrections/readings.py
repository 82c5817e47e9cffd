"""The corrections, in their order: from a block of stored values and a survey to readings."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from deviopt.tomography.measured.corrections import starvation
from deviopt.tomography.measured.corrections.fields import open_beam
from deviopt.tomography.measured.corrections.frames import ALL, Block, Frames
from deviopt.tomography.measured.corrections.outliers import zingers
from deviopt.tomography.measured.corrections.resampling import (
    REACH,
    Resampler,
    interpolated,
    nearest,
)
from deviopt.tomography.measured.corrections.shifts import shifted
from deviopt.tomography.measured.corrections.sinograms import (
    fill_gaps,
    line_integrals,
    places_of,
    remove_rings,
    stuck_pixels,
    with_gaps,
)
from deviopt.tomography.measured.corrections.survey import Survey
from deviopt.tomography.projectors.volume.regions import split

_PIECE, _PIECE_ON_A_GPU = 1 << 18, 1 << 24  # readings; on a CPU they then stay in the cache
_PADDING_WEIGHT = 1e-5  # enough for a start, and too little to hold against the data


class Readings(NamedTuple):
    """Tensors (rows, views, bins). The `integrals` have no gaps.

    `weights` follow the counts, and are 1 for a usual reading. They are 0 for one that was filled
    in, because it is hidden, dead or missing, and small for one that is only a lower bound.
    """

    integrals: Tensor
    weights: Tensor
    is_starved: Tensor
    lacks_its_flat: Tensor | None = None
    """Where the flat field is clipped, and the reading is not."""

    @property
    def starved(self) -> Tensor:
        """That share of each row."""
        rows = places_of(self.is_starved) // (size := self.is_starved[0].numel())
        return rows.bincount(minlength=len(self.is_starved)) / size

    def resampled(self, resample: Callable[[Tensor, Resampler], Tensor]) -> "Readings":
        others: Any = (None if one is None else resample(one, nearest) for one in self[1:])
        return Readings(resample(self.integrals, interpolated), *others)

    def from_row(self, first: int) -> "Readings":
        parts: Any = (None if one is None else one[first:] for one in self)
        return Readings(*parts)


def joined(parts: Sequence[Readings]) -> Readings:
    if len(parts) == 1:
        return parts[0]
    alike: Any = (None if some[0] is None else torch.cat(some) for some in zip(*parts, strict=True))
    return Readings(*alike)


def streamed(
    frames: Frames, survey: Survey, spans: Sequence[range], device: torch.device, views: slice = ALL
) -> Iterator[Readings]:
    """Those of each span of rows. Rows that two neighbours need are read and corrected once."""
    survey, needed = survey.of_views(views), [survey.rows_for(span) for span in spans]
    count, pieces = _rows_in_a_piece(frames, survey, device), []
    for before, rows in zip([range(0), *needed], needed, strict=False):
        fresh = range(before.stop, rows.stop) if _goes_on(before, rows) else rows
        pieces.append(split(fresh, count))
    blocks, held = (
        frames.blocks([piece for some in pieces for piece in some], views),
        list[Readings](),
    )
    for span, before, rows, some in zip(spans, [range(0), *needed], needed, pieces, strict=False):
        kept = [held.pop().from_row(rows.start - before.start)] if _goes_on(before, rows) else []
        new = (steady(block.to(device), survey) for block in islice(blocks, len(some)))
        held = [joined([*kept, *new])]
        yield linearised(straightened(held[0], rows.start, span, survey), survey)


def rows_at_once(frames: Frames, survey: Survey, device: torch.device) -> int:
    """The length of span that is quickest. Straightening goes over the rows around each one too."""
    return max(_rows_in_a_piece(frames, survey, device), 2 * REACH * bool(survey.straightening))


def _rows_in_a_piece(frames: Frames, survey: Survey, device: torch.device) -> int:
    at_once = _PIECE if device.type == "cpu" else _PIECE_ON_A_GPU
    return max(at_once // (len(survey.angles) * frames.bins), 1)


def _goes_on(before: range, rows: range) -> bool:
    return rows.start in before and rows.stop >= before.stop


def uncorrected(block: Block, survey: Survey) -> tuple[Tensor, Tensor | None]:
    """Line integrals with NaN in the gaps; and for counts, those that the beam made."""
    if not survey.is_counts:
        return with_gaps(block.values.clone()), None
    beam, signal = _flat(block, survey), block.values
    if block.dark is not None:
        beam, signal = beam - block.dark, signal - block.dark
    y = line_integrals(signal, beam, stuck_pixels(block.values))
    signal = signal.minimum(1.5 * beam)  # a stray flash must not gain weight by its brightness
    for end in (slice(survey.shaded[0]), slice(y.shape[-1] - survey.shaded[1], None)):
        y[..., end], signal[..., end] = math.nan, math.nan
    return y, signal


def sifted(y: Tensor, signal: Tensor | None, survey: Survey) -> Tensor | None:
    """Put gaps for what says nothing, and a bound for what is too dark. Returns what is starved."""
    if signal is None or survey.starvation is None:
        return None
    is_starved, struck, flat = survey.starvation(y, signal), zingers(y, survey.photons), y.view(-1)
    if is_starved is None:
        flat.index_fill_(0, struck, math.nan)
        return None
    bounded = survey.starvation.within_the_object(is_starved)
    bounds = flat[bounded].nan_to_num(math.inf).clamp(max=survey.starvation.bound)
    y.masked_fill_(is_starved, math.nan)
    flat.index_fill_(0, struck, math.nan)[bounded] = bounds
    return is_starved


def steady(block: Block, survey: Survey) -> Readings:
    """All that a row needs no other row for."""
    y, signal = uncorrected(block, survey)
    is_starved = sifted(y, signal, survey)
    weights = torch.ones_like(y) if signal is None else signal.div_(survey.usual_signal)
    if is_starved is None:
        is_starved = torch.zeros_like(y, dtype=torch.bool)
    else:
        weights.masked_fill_(is_starved, starvation.WEIGHT)
    weights.view(-1).index_fill_(0, gaps := places_of(y.isnan()), 0)
    if survey.beam is not None:
        y -= y.new_tensor(survey.beam)[:, None]
    if survey.slant is not None:
        y -= y.new_tensor(survey.slant)
    y = fill_gaps(y, gaps)
    y, lacks_its_flat = remove_rings(y, survey.rings) if survey.rings else y, None
    if survey.ceiling is not None:
        lacks_its_flat = (_flat(block, survey) >= survey.ceiling) & (block.values < survey.ceiling)
    readings, shifts = Readings(y, weights, is_starved, lacks_its_flat), survey.shifts
    return readings if shifts is None else readings.resampled(partial(shifted, shifts))


def straightened(readings: Readings, first: int, rows: range, survey: Survey) -> Readings:
    """These rows of a flat and upright detector, from the stored ones that begin at `first`."""
    if survey.straightening is None:
        return readings
    down, across = survey.straightening.places(rows)
    places = [readings.integrals.new_tensor(one) for one in (down - first, across)]
    return readings.resampled(lambda values, resample: resample(values, *places))


def linearised(readings: Readings, survey: Survey) -> Readings:
    """In proportion to the thickness, despite a clipped flat field and a beam that hardens."""
    y, weights, _, lacking = readings
    if survey.offset and lacking is not None:
        y = y + survey.offset * lacking
        # A clipped reading next to the object may hold anything up to the offset.
        is_rim = (max_pool1d(lacking.float(), 3, 1, 1) > 0) & ~lacking
        weights = torch.where(is_rim, starvation.WEIGHT * weights, weights)
    terms = (a * y.clamp(min=0) ** n for n, a in enumerate(survey.hardening, 2))
    return readings._replace(integrals=sum(terms, y), weights=weights)


def padded(readings: Readings, survey: Survey) -> tuple[Tensor, Tensor]:
    """The line integrals and their weights, on a detector that sees all of a truncated object."""
    if not (padding := survey.padding):
        return readings.integrals, readings.weights
    weights = pad(readings.weights, (padding.before, padding.after), value=_PADDING_WEIGHT)
    return padding.applied(readings.integrals), weights


def _flat(block: Block, survey: Survey) -> Tensor:
    if block.flat is None:
        return open_beam(block.spread[..., survey.shaded[0] : -survey.shaded[1] or None])
    if block.times is None:
        return block.flat
    last = block.times.long().clamp(max=block.flat.shape[1] - 2)
    return torch.lerp(block.flat[:, last], block.flat[:, last + 1], (block.times - last)[:, None])
