"""CT problems of a measured scan, with the weight set by its noise."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.devices import set_up_device, set_up_on
from deviopt.problems import HuberTV, Problem
from deviopt.solvers import MOCCA, Solver
from deviopt.tomography.ct.problems import (
    huber_tv_problem,
    log_tv_problem,
    tikhonov_problem,
    tv_problem,
    wavelet_problem,
)
from deviopt.tomography.ct.weighted import pwls_problem
from deviopt.tomography.measured.corrections.detector import Readings
from deviopt.tomography.measured.fit import Fit, Yardstick
from deviopt.tomography.measured.model import Device, ScanModel
from deviopt.tomography.projectors import fbp

_MAKERS: dict[str, Callable[..., Problem]] = {
    "huber_tv": huber_tv_problem,
    "wavelet": wavelet_problem,
    "tikhonov": tikhonov_problem,
    "tv": tv_problem,
    "log_tv": log_tv_problem,
}
_SHIPPED = {"pwls": "guarded-ct", "wavelet": "guarded-wavelet-512", "tv": "primal-dual-tv-128"}
# The paper's constants, restated so that they carry over to any scan.
_WEIGHT_PER_NOISE = {"pwls": 2.0, "huber_tv": 2.0, "wavelet": 0.7, "tv": 2.0, "log_tv": 2.0}
_CURVATURE = 0.15  # λ/δ
_EDGE = 30  # log-TV spares edges above this multiple of Huber's δ


class TransmissionModel(ScanModel):
    """A and y are scaled so that ‖A‖ = 1 and x is attenuation.

    The estimated weight is a multiple of the noise in the data term's gradient: the regulariser
    can then hold out against noise, but not against an edge.
    """

    problems = (*_MAKERS, "pwls")
    takes = ("weight", "strength", "nonnegative")
    _latest: tuple[range, Readings] | None = None

    @property
    def usual_problem(self) -> str:
        return "pwls" if self.scan.is_counts or self.scan.survey.padding else self.name

    @cached_property
    def settings(self) -> dict[str, Any]:
        weight = self.options.weight_or(self._estimated_weight())
        extras = {"huber_tv": {"delta": weight / _CURVATURE}}
        extras["pwls"] = {**extras["huber_tv"], "nonnegative": self.options.nonnegative}
        extras["log_tv"] = {"beta": _EDGE * weight / _CURVATURE}
        return {"weight": weight, **extras.get(self.name, {})}

    def problem(self, index: int, device: Device = "cpu") -> Problem:
        return self._posed(*(a[0].to(device) for a in self._padded(index, index + 1)))

    def problems_in(self, start: int, stop: int, device: Device) -> list[Problem]:
        return [self._posed(*(a.to(device) for a in self._padded(start, stop)))]

    def fbp(self, start: int, stop: int, filter_name: str, device: Device) -> Tensor:
        return fbp(self.transform, self._padded(start, stop)[0].to(device), filter_name)

    def fit(self, start: int, images: Tensor) -> Fit:
        scan, rows = self.scan, self.scan.rows[start : start + len(images)]
        readings, first = self._readings(start, start + len(images)), scan.survey.padding.before
        parts = readings.integrals, readings.weights, readings.is_starved
        measured, weights, is_starved = map(torch.from_numpy, parts)
        expected = self.transform(images)[..., first : first + scan.bins]
        yardstick = Yardstick(scan.noise, scan.signal, scan.survey.air_reading)
        return yardstick.fit(rows, measured, expected, weights, is_starved.double().mean((1, 2)))

    def default_solver(self) -> Solver[Any] | str:
        return MOCCA() if self.name == "log_tv" else _SHIPPED.get(self.name, "guarded-huber-tv-512")

    def _padded(self, start: int, stop: int) -> tuple[Tensor, Tensor]:
        return self.scan.padded(self._readings(start, stop))

    def _readings(self, start: int, stop: int) -> Readings:
        """The last ones are kept, since the check needs them again."""
        if self._latest is None or self._latest[0] != self.scan.rows[start:stop]:
            self._latest = self.scan.rows[start:stop], self.scan.readings(start, stop)
        return self._latest[1]

    def _posed(self, sinograms: Tensor, weights: Tensor) -> Problem:
        with set_up_on(sinograms.device):
            A, norm, chosen = self.transform.normalized(), self.transform.norm(), self.settings
        y = sinograms / norm
        if self.name != "pwls":
            return _MAKERS[self.name](A, y, **chosen)
        prior = HuberTV(chosen["weight"], chosen["delta"])
        weights = weights / self._weight_in_the_object
        return pwls_problem(A, y, weights, prior, nonnegative=chosen["nonnegative"])

    @cached_property
    def _weight_in_the_object(self) -> float:
        """Divided by this, the weights let the prior smooth as much as it does without them."""
        if not self.scan.is_counts:
            return 1.0
        y = self.scan.survey.sample.clip(0).astype(np.float64)
        return float(np.average(np.exp(self.scan.usual_reading - y), weights=y + 1e-30))

    def _estimated_weight(self) -> float:
        if self.name == "tikhonov":
            return _CURVATURE / 2
        impulse = torch.zeros(self.transform.input_shape, device=set_up_device())
        impulse[len(impulse) // 2, len(impulse) // 2].fill_(1)
        response = float(self.transform(impulse).norm()) / self.transform.norm() ** 2
        # Any weight suits a blank scan.
        return _WEIGHT_PER_NOISE[self.name] * 2 * self.scan.noise * response or 1.0
