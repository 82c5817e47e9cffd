"""Operators and functions put together."""

from deviopt.problems.ct import huber_tv_problem, tikhonov_problem, wavelet_problem
from deviopt.problems.point import Point
from deviopt.problems.problem import Problem, Term

__all__ = ["Point", "Problem", "Term", "huber_tv_problem", "tikhonov_problem", "wavelet_problem"]
