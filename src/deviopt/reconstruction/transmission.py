"""CT problems of a measured scan, with the weight set by its noise."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from deviopt.problems import (
    Problem,
    huber_tv_problem,
    log_tv_problem,
    tikhonov_problem,
    tv_problem,
    wavelet_problem,
)
from deviopt.reconstruction.model import Device, ScanModel
from deviopt.solvers import MOCCA, Solver

_MAKERS: dict[str, Callable[..., Problem]] = {
    "huber_tv": huber_tv_problem,
    "wavelet": wavelet_problem,
    "tikhonov": tikhonov_problem,
    "tv": tv_problem,
    "log_tv": log_tv_problem,
}
_SHIPPED = {"wavelet": "guarded-wavelet-512", "tv": "primal-dual-tv-128"}
# The paper's constants, restated so that they carry over to any scan.
_WEIGHT_PER_NOISE = {"huber_tv": 2.0, "wavelet": 0.7, "tv": 2.0, "log_tv": 2.0}
_CURVATURE = 0.15  # λ/δ
_EDGE = 30  # log-TV spares edges above this multiple of Huber's δ


class TransmissionModel(ScanModel):
    """A and y are scaled so that ‖A‖ = 1 and x is attenuation.

    The estimated weight is a multiple of the noise in the data term's gradient: the regulariser
    can then hold out against noise, but not against an edge.
    """

    problems = tuple(_MAKERS)
    takes = ("weight", "strength")

    @cached_property
    def settings(self) -> dict[str, Any]:
        weight = self.options.weight_or(self._estimated_weight())
        extras = {"huber_tv": {"delta": weight / _CURVATURE}}
        extras["log_tv"] = {"beta": _EDGE * weight / _CURVATURE}
        return {"weight": weight, **extras.get(self.name, {})}

    def problem(self, index: int, device: Device = "cpu") -> Problem:
        return self._posed(self.scan.sinograms(index, index + 1)[0].to(device))

    def problems_in(self, start: int, stop: int, device: Device) -> list[Problem]:
        return [self._posed(self.scan.sinograms(start, stop).to(device))]

    def default_solver(self) -> Solver[Any] | str:
        return MOCCA() if self.name == "log_tv" else _SHIPPED.get(self.name, "guarded-huber-tv-512")

    def _posed(self, sinograms: Tensor) -> Problem:
        A, y = self.transform.normalized(), sinograms / self.transform.norm()
        return _MAKERS[self.name](A, y, **self.settings)

    def _estimated_weight(self) -> float:
        if self.name == "tikhonov":
            return _CURVATURE / 2
        impulse = torch.zeros(self.transform.input_shape)
        impulse[self.scan.bins // 2, self.scan.bins // 2] = 1
        response = float(self.transform(impulse).norm()) / self.transform.norm() ** 2
        # Any weight suits a blank scan.
        return _WEIGHT_PER_NOISE[self.name] * 2 * self.scan.noise * response or 1.0
