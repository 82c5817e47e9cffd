"""Make a solver pay for its set-up, whatever ran before it."""

from copy import copy

from deviopt.operators.base import forget_remembered
from deviopt.problems import Problem


def as_new(problem: Problem) -> Problem:
    """The same problem, of which no norm, table, subset or model is known yet."""
    forget_remembered()
    new = copy(problem)
    for name in ("lipschitz", "intensity"):
        vars(new).pop(name, None)
    return new
