"""Functions: a value, and a gradient, a prox or a convex model where each exists."""

from deviopt.functions.base import Function
from deviopt.functions.constraints import Box, L1Ball, L2Ball, NonNegativity
from deviopt.functions.logarithmic import LogL1
from deviopt.functions.nonsmooth import L1, GroupL1
from deviopt.functions.poisson import KullbackLeibler
from deviopt.functions.relative_difference import RelativeDifference
from deviopt.functions.smooth import GeneralisedGaussian, Huber, LeastSquares
