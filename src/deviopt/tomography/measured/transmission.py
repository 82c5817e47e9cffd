"""CT problems of a measured scan, with the weight set by its noise."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.devices import set_up_device, set_up_on
from deviopt.tomography.measured.corrections.detector import Readings
from deviopt.tomography.measured.fit import Fit, Yardstick, within_radius
from deviopt.tomography.measured.model import Device, Posed, Scales, ScanModel
from deviopt.tomography.projectors import fbp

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
        return self._posed(
            *(a[0].to(device) for a in self.scan.padded(self.scan.readings(index, index + 1)))
        )

    def posed(self, start: int, stop: int, device: Device) -> Posed:
        readings = self.scan.readings(start, stop)
        problem = self._posed(*(a.to(device) for a in self.scan.padded(readings)))
        return Posed([problem], partial(self._fit, start, readings))

    def checked_fbp(
        self, start: int, stop: int, filter_name: str, device: Device
    ) -> tuple[Tensor, Fit]:
        readings = self.scan.readings(start, stop)
        images = fbp(self.transform, self.scan.padded(readings)[0].to(device), filter_name)
        axis = np.arange(size := images.shape[-1], dtype=np.float64) - (size - 1) / 2
        in_view = within_radius(axis, axis, min(self.scan.radius_in_pixels, size / 2), images)
        return images, self._fit(start, readings, images * in_view)

    def _fit(self, start: int, readings: Readings, images: Tensor) -> Fit:
        scan, rows, first = self.scan, self.scan.rows[start:], self.scan.survey.padding.before
        parts = readings.integrals, readings.weights, readings.is_starved
        measured, weights, is_starved = map(torch.from_numpy, parts)
        expected = self.transform(images)[..., first : first + scan.bins]
        yardstick = Yardstick(scan.noise, scan.signal, scan.survey.air_reading)
        return yardstick.fit(
            rows, measured, expected, weights * ~is_starved, is_starved.double().mean((1, 2))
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
        return float(np.average(np.exp(self.scan.usual_reading - y), weights=y + 1e-30))

    def _scales(self) -> Scales:
        impulse = torch.zeros(self.transform.input_shape, device=set_up_device())
        impulse[len(impulse) // 2, len(impulse) // 2].fill_(1)
        response = float(self.transform(impulse).norm()) / self.transform.norm() ** 2
        width = self.scan.bins * self.scan.geometry.pixel_size
        attenuation = abs(float(np.quantile(self.scan.survey.sample, 0.95))) / width
        return Scales(2 * self.scan.noise * response, float(f"{_EDGE * attenuation:.4g}"))
