"""Operators and functions put together."""

from deviopt.problems.point import Point
from deviopt.problems.priors import QGGMRF, HuberTV, Prior, Tikhonov, TotalVariation
from deviopt.problems.problem import Problem, composite_problem
from deviopt.problems.term import Term
