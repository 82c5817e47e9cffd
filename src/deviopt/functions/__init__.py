"""Convex functions: a value, and a gradient or a prox where each exists."""

from deviopt.functions.base import Function
from deviopt.functions.nonsmooth import L1, NonNegativity
from deviopt.functions.smooth import Huber, LeastSquares

__all__ = ["L1", "Function", "Huber", "LeastSquares", "NonNegativity"]
