"""The problem that a measured scan poses, with its weight set by the noise."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from deviopt.data.measured import MeasuredScan
from deviopt.errors import InputError, require_positive
from deviopt.operators import RayTransform
from deviopt.problems import Problem, huber_tv_problem, tikhonov_problem, wavelet_problem

PROBLEMS = ("huber_tv", "wavelet", "tikhonov")
# The paper's constants, restated so that they carry over to any scan.
_WEIGHT_PER_NOISE = {"huber_tv": 2.0, "wavelet": 0.7}
_CURVATURE = 0.15  # λ/δ


class ScanModel:
    """Makes a scan's problems, with A and y scaled so that ‖A‖ = 1 and x is attenuation.

    Unless it is given, the weight is `strength` times a multiple of the noise in the data term's
    gradient: the regulariser can then hold out against noise, but not against an edge.
    """

    def __init__(
        self, scan: MeasuredScan, problem: str, weight: float | None = None, strength: float = 1.0
    ) -> None:
        if problem not in PROBLEMS:
            raise InputError(f"problem must be one of {', '.join(PROBLEMS)}, not {problem!r}.")
        transform = RayTransform(scan.geometry)
        self.operator, self._scale = transform.normalized(), 1 / transform.norm()
        if weight is None:
            weight = require_positive("strength", strength) * self._default_weight(scan, problem)
        self.settings = {"weight": float(f"{require_positive('weight', weight):.4g}")}
        if problem == "huber_tv":
            self.settings["delta"] = self.settings["weight"] / _CURVATURE
        makers: list[Callable[..., Problem]] = [huber_tv_problem, wavelet_problem, tikhonov_problem]
        self._make = partial(makers[PROBLEMS.index(problem)], **self.settings)

    def __call__(self, sinograms: Tensor) -> Problem:
        return self._make(self.operator, self._scale * sinograms)

    def _default_weight(self, scan: MeasuredScan, problem: str) -> float:
        if problem == "tikhonov":
            return _CURVATURE / 2
        impulse = torch.zeros(self.operator.input_shape)
        impulse[scan.bins // 2, scan.bins // 2] = 1
        gradient_noise = 2 * self._scale * scan.noise * float(self.operator(impulse).norm())
        return _WEIGHT_PER_NOISE[problem] * gradient_noise or 1.0  # any weight suits a blank scan
