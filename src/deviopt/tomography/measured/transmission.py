"""CT problems of a measured scan, with the weight set by its noise."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.devices import set_up_device, set_up_on
from deviopt.tomography.measured.corrections.readings import Readings, padded
from deviopt.tomography.measured.fit import Fit, Yardstick, within_radius
from deviopt.tomography.measured.model import Device, Posed, Scales, ScanModel
from deviopt.tomography.projectors import fbp
from deviopt.tomography.projectors.planar.geometry import centred

_EDGE = 0.1  # of the mean attenuation


class TransmissionModel(ScanModel):
    """A and y are scaled so that ‖A‖ = 1 and x is attenuation.

    The estimated weight is a multiple of the noise in the data term's gradient: the regulariser
    can then hold out against noise, but not against an edge.
    """

    takes = ("weight", "strength", "nonnegative", "prior_file")

    @property
    def usual_problem(self) -> str:
        return "pwls" if self.scan.is_counts or self.scan.survey.padding else self.name

    def problem(self, index: int, device: Device = "cpu") -> Problem:
        [readings] = self.scan.readings([range(index, index + 1)], torch.device(device))
        return self._posed(*(one[0] for one in padded(readings, self.scan.survey)))

    def posed(self, start: int, stop: int, device: Device) -> Posed:
        return next(self.each_posed([range(start, stop)], device))

    def each_posed(self, spans: Sequence[range], device: Device) -> Iterator[Posed]:
        for span, readings in zip(
            spans, self.scan.readings(spans, torch.device(device)), strict=True
        ):
            problem = self._posed(*padded(readings, self.scan.survey))
            yield Posed([problem], partial(self._fit, span.start, readings))

    def each_fbp(
        self, spans: Sequence[range], filter_name: str, device: torch.device
    ) -> Iterator[tuple[Tensor, Fit]]:
        size = self.transform.input_shape[-1]
        axis, radius = centred(size), min(self.scan.radius_in_pixels, size / 2)
        for span, readings in zip(spans, self.scan.readings(spans, device), strict=True):
            images = fbp(self.transform, padded(readings, self.scan.survey)[0], filter_name)
            yield (
                images,
                self._fit(span.start, readings, images * within_radius(axis, axis, radius, images)),
            )

    def _fit(self, start: int, readings: Readings, images: Tensor) -> Fit:
        scan, first = self.scan, self.scan.survey.padding.before
        measured, weights, is_starved, _ = readings
        expected = self.transform(images)[..., first : first + scan.bins]
        weights = weights.masked_fill(is_starved, 0)
        return Yardstick.of(scan.survey).fit(
            scan.rows[start:], measured, expected, weights, readings.starved
        )

    def _posed(self, sinograms: Tensor, weights: Tensor) -> Problem:
        with set_up_on(sinograms.device):
            A, norm, chosen = self.transform.normalized(), self.transform.norm(), self.settings
        return self.recipe.pose(A, sinograms / norm, weights / self._weight_in_the_object, **chosen)

    @cached_property
    def _weight_in_the_object(self) -> float:
        """Divided by this, the weights let the prior smooth as much as it does without them."""
        if not self.scan.is_counts:
            return 1.0
        y = self.scan.survey.sample.clip(0).astype(np.float64)
        return float(np.average(np.exp(self.scan.survey.usual_reading - y), weights=y + 1e-30))

    def _scales(self) -> Scales:
        impulse = torch.zeros(self.transform.input_shape, device=set_up_device())
        impulse[len(impulse) // 2, len(impulse) // 2].fill_(1)
        response = float(self.transform(impulse).norm()) / self.transform.norm() ** 2
        width = self.scan.bins * self.scan.geometry.pixel_size
        attenuation = abs(float(np.quantile(self.scan.survey.sample, 0.95))) / width
        return Scales(2 * self.scan.noise * response, float(f"{_EDGE * attenuation:.4g}"))
