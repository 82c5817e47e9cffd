"""One table: for each beam and problem, how it is posed, weighted and solved."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from deviopt.functions import RelativeDifference
from deviopt.operators import LinearOperator
from deviopt.problems import QGGMRF, HuberTV, Prior, Problem, Tikhonov, TotalVariation
from deviopt.problems.ridge import load_prior
from deviopt.runtime.samples import Scalar
from deviopt.tomography.ct.problems import (
    huber_tv_problem,
    log_tv_problem,
    tikhonov_problem,
    tv_problem,
    wavelet_problem,
)
from deviopt.tomography.ct.weighted import pwls_problem
from deviopt.tomography.measured.cone import ConeModel
from deviopt.tomography.measured.counts import EmissionModel, MaterialModel
from deviopt.tomography.measured.model import Recipe, Scales, ScanModel
from deviopt.tomography.measured.transmission import TransmissionModel
from deviopt.tomography.spectral.problem import spectral_problem

# The paper's constants, restated so that they carry over to any scan.
_CURVATURE = 0.15  # λ/δ
_MOST_STRENGTH = 3  # up to this, δ always follows the weight
_EDGE = 30  # log-TV spares edges above this multiple of Huber's δ
_EPSILON = 1e-3  # of the mean activity


def _times(factor: float) -> Callable[[Scales], float]:
    return lambda scales: factor * scales.weight


def _unweighted(make: Callable[..., Problem], *rules: Any) -> Recipe:
    return Recipe(TransmissionModel, lambda A, y, _, **chosen: make(A, y, **chosen), *rules)


def _weighted(model: type[ScanModel], prior: Callable[..., Prior], *rules: Any) -> Recipe:
    def pose(
        A: LinearOperator, y: Tensor, weights: Scalar, nonnegative: bool, **chosen: float
    ) -> Problem:
        return pwls_problem(A, y, weights, prior(*chosen.values()), nonnegative=nonnegative)

    return replace(Recipe(model, pose, *rules), is_weighted=True)


def _delta_by_weight(weight: float, scales: Scales) -> dict[str, float]:
    """If it outgrew the image's edges, a larger weight would change nothing."""
    most = max(scales.delta, _MOST_STRENGTH * 2 * scales.weight / _CURVATURE) or math.inf
    return {"delta": min(weight / _CURVATURE, most)}


def _delta_by_scan(_: float, scales: Scales) -> dict[str, float]:
    return {"delta": scales.delta}


def _ridge(weight: float, delta: float, source: str, _digest: str) -> Prior:
    return load_prior(source, weight, delta)


_cone = partial(_weighted, ConeModel)
_pet = partial(Recipe, EmissionModel, has_fbp=False)

RECIPES: dict[str, dict[str, Recipe]] = {
    "rows": {
        "huber_tv": _unweighted(huber_tv_problem, _times(2), _delta_by_weight),
        "wavelet": _unweighted(wavelet_problem, _times(0.7)),
        "tikhonov": _unweighted(tikhonov_problem, lambda _: _CURVATURE / 2),
        "tv": _unweighted(tv_problem, _times(2)),
        "log_tv": _unweighted(
            log_tv_problem, _times(2), lambda w, _: {"beta": _EDGE * w / _CURVATURE}
        ),
        "pwls": _weighted(TransmissionModel, HuberTV, _times(2), _delta_by_weight),
        "ridge": _weighted(
            TransmissionModel, _ridge, _times(2), lambda _, s: {"delta": s.delta / 10 or 1.0}
        ),
        "pet": _pet(
            lambda mean, weight: RelativeDifference(weight, epsilon=_EPSILON * mean), _times(0.01)
        ),
        "pet_tv": _pet(lambda _, weight: TotalVariation(weight), _times(0.01)),
        # Its minimiser is mostly noise, so stopping early takes the place of a prior.
        "pet_likelihood": _pet(
            lambda *_: None, solver="mlem", iterations=100, accuracy=None, tolerance=2e-3
        ),
        "spectral": Recipe(MaterialModel, spectral_problem, has_fbp=False, iterations=10_000),
    },
    "cone": {
        "huber_tv": _cone(HuberTV, _times(1), _delta_by_scan),
        # q-GGMRF bends as much at zero as Huber-TV does. Tikhonov spares no edge, so it is weaker.
        "qggmrf": _cone(QGGMRF, lambda s: s.weight * (1.7 * s.delta), _delta_by_scan),
        "tv": _cone(TotalVariation, _times(1)),
        "ridge": _cone(_ridge, _times(1), _delta_by_scan),
        "tikhonov": _cone(Tikhonov, lambda s: s.weight * (0.05 / s.delta)),
    },
}
MODELS = {name: recipe.model for name, recipe in RECIPES["rows"].items()}
