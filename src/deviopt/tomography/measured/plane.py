"""The geometry of one row of a measured scan."""

import math
from typing import Any

from deviopt.tomography.measured.corrections.edges import Padding
from deviopt.tomography.measured.corrections.survey import Survey
from deviopt.tomography.measured.readers.options import LENGTHS, ScanOptions
from deviopt.tomography.projectors import FanBeam, Geometry, ParallelBeam


def pixel_size_of(options: ScanOptions) -> float | None:
    """A bin's width at the axis, in mm, if it is known."""
    width, source, detector = (getattr(options, name) for name in LENGTHS)
    return width if source is None else width * source / (source + detector)


def plane_of(options: ScanOptions, survey: Survey, measured: int, padding: Padding) -> Geometry:
    """For so many `measured` bins, and an image that is centred on the axis."""
    width, source, detector = (getattr(options, name) for name in LENGTHS)
    bins, size = padding.before + measured + padding.after, measured
    pixel, off_centre = (
        pixel_size_of(options) or 1.0,
        (bins - 1) / 2 - survey.axis.bin - padding.before,
    )
    if padding or survey.fills_a_wider_field:
        # It grows by whole pixels at each side, and never so far as to hold the source.
        widest = math.inf if source is None else math.sqrt(2) * source / pixel - 3
        size += 2 * max(math.ceil((min(bins + 2 * abs(off_centre), widest) - size) / 2), 0)
    shared: dict[str, Any] = {
        "bins": bins,
        "pixel_size": pixel,
        "detector_offset": off_centre * (width or 1.0) * survey.stretch,
    }
    if options.curved:
        shared["bin_width"] = width * survey.stretch
    if source is None:
        return ParallelBeam(size, survey.turned_angles, **shared)
    distances = {"source_distance": source, "detector_distance": detector}
    return FanBeam(size, survey.turned_angles, **shared, **distances)
