"""A scan so coarse that it can be solved in many geometries, to see which explains it best."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from deviopt.runtime.devices import set_up_device
from deviopt.tomography.measured.corrections.readings import padded
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.projectors import ConeBeam, RayTransform
from deviopt.tomography.projectors.volume.regions import slices_seen, with_box

_ROWS, _BINS_OF_A_CONE, _BINS, _VIEWS = 20, 24, 40, 60  # at least, if the scan has so many
_ITERATIONS = 25
_EXPLAINS = 0.7  # of the residual, at most, is left by a change that is believed
_PARALLEL = 1e-7


@dataclass(frozen=True)
class Pose:
    """In bins and rows of the scan."""

    axis: float
    nearness: float
    """One over the distance from source to detector. If negative, the table turns the other way."""
    middle_row: float
    turn: float = 1.0
    """A factor on the angles."""


class Miniature:
    """Of all rows of a cone on a circle, and otherwise of one `row`."""

    def __init__(self, scan: MeasuredScan, row: int) -> None:
        options, first = scan.options, scan.rows.start
        self.scan, is_cone = scan, options.beam == "cone"
        self.stride = max(len(scan) // _ROWS, 1)
        self.rows = scan.rows[self.stride // 2 :: self.stride] if is_cone else range(row, row + 1)
        self.views = slice(None, None, max(len(scan.angles) // _VIEWS, 1))
        y = torch.cat(self._sinograms([range(at - first, at - first + 1) for at in self.rows]))
        y = y.transpose(0, 1).cpu()
        self.binning = n = max(y.shape[-1] // (_BINS_OF_A_CONE if is_cone else _BINS), 1)
        binned = y[..., : y.shape[-1] // n * n].unflatten(-1, (-1, n)).mean(-1)
        # Then the coarse grid's own error hides less.
        smooth = gaussian_filter(binned.numpy(), (0, 1, 1), mode="nearest")
        self.y = torch.tensor(smooth, device=set_up_device())
        self.pose = Pose(
            scan.axis, 1 / scan.survey.focal, scan.frames.middle_row if is_cone else row
        )
        self.solved = cache(self._solved)

    def residual(self, **changes: float) -> float:
        """Over the data's norm, with these changes to the `pose`."""
        return self.solved(replace(self.pose, **changes))[0]

    def explains(self, **changes: float) -> bool:
        return self.residual(**changes) < _EXPLAINS * self.residual()

    def better(self, name: str, step: float) -> float | None:
        """A value that explains far more, from a parabola through three that are `step` apart."""
        given = getattr(self.pose, name)
        found = self._vertex(name, given, step)
        if abs(found - given) < step / 10 or not self.explains(**{name: found}):
            return None
        for narrower in (step / 2, step / 4):
            found = self._vertex(name, found, narrower)
        return found

    def _vertex(self, name: str, middle: float, step: float) -> float:
        low, here, high = (self.residual(**{name: middle + k * step}) ** 2 for k in (-1, 0, 1))
        bend = low - 2 * here + high
        shift = np.clip((low - high) / (2 * bend), -1.5, 1.5) if bend > 0 else np.sign(low - high)
        return float(middle + np.nan_to_num(shift) * step)

    def _sinograms(self, spans: list[range]) -> list[Tensor]:
        scan = self.scan
        if not scan.is_transmission:
            return [scan.sinograms(span.start, span.stop)[:, self.views] for span in spans]
        found = scan.readings(spans, set_up_device(), self.views)
        return [padded(readings, scan.survey)[0] for readings in found]

    def _solved(self, pose: Pose) -> tuple[float, Tensor]:
        """By conjugate gradients, with no prior and no bound."""
        with torch.no_grad():
            A, rest = RayTransform(self._geometry(pose)), self.y.clone()
            x = direction = rest.new_zeros(A.input_shape)
            before = rest.new_full((), math.inf)
            for _ in range(_ITERATIONS):
                slope = A.adjoint(rest)
                direction = slope + (now := slope.square().sum()) / before * direction
                shadow, before = A(direction), now + 1e-30
                length = now / (shadow.square().sum() + 1e-30)
                x, rest = x + length * direction, rest - length * shadow
        return float(rest.norm() / (self.y.norm() + 1e-30)), x

    def _geometry(self, pose: Pose) -> ConeBeam:
        scan, n, (_, rows, bins) = self.scan, self.binning, self.y.shape
        options, stretch = scan.options, scan.survey.stretch
        before = scan.survey.padding.before
        size = -(-scan.padded_geometry.image_shape[0] // n)
        height = (options.row_height or options.bin_width or 1) / (options.bin_width or 1)
        v = ((self.rows[0] + self.rows[-1]) / 2 - pose.middle_row) * height
        source = max(1 / max(abs(pose.nearness), _PARALLEL), 0.75 * size * n)
        cone = ConeBeam(
            (rows, size, size),
            scan.angles[self.views] * pose.turn * (-1 if pose.nearness < 0 else 1),
            rows,
            bins,
            n * stretch,
            self.stride * height,
            source_distance=source,
            detector_distance=0,
            offsets=(v, ((n * bins - 1) / 2 - before - pose.axis) * stretch),
            pixel_size=(self.stride * height, n, n),
            centre=(0, 0, v),
        )
        return with_box(cone, (slices_seen(cone, size * n / 2), range(size), range(size)))
