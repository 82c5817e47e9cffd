"""Operators and functions put together."""

from deviopt.problems.ct import (
    constrained_tv_problem,
    huber_tv_problem,
    log_tv_problem,
    tikhonov_problem,
    tv_problem,
    wavelet_problem,
)
from deviopt.problems.pet import pet_problem
from deviopt.problems.point import Point
from deviopt.problems.priors import QGGMRF, HuberTV, Prior, Tikhonov, TotalVariation
from deviopt.problems.problem import Problem, composite_problem
from deviopt.problems.spectral import spectral_problem
from deviopt.problems.term import Term
from deviopt.problems.weighted import pwls_problem

__all__ = [
    "QGGMRF",
    "HuberTV",
    "Point",
    "Prior",
    "Problem",
    "Term",
    "Tikhonov",
    "TotalVariation",
    "composite_problem",
    "constrained_tv_problem",
    "huber_tv_problem",
    "log_tv_problem",
    "pet_problem",
    "pwls_problem",
    "spectral_problem",
    "tikhonov_problem",
    "tv_problem",
    "wavelet_problem",
]
