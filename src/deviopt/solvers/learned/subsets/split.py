"""Which views each subset takes. Two that see the same lines would take the same step twice."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deviopt.operators import LinearOperator
from deviopt.operators.metric import AlongDetector
from deviopt.operators.views import Indices, bit_reversed, deal_views, usual_subset_count
from deviopt.problems import Problem, Term
from deviopt.runtime.precision import full_precision
from deviopt.runtime.samples import like

_SUBSETS, _FEWEST_VIEWS = 10, 6
_CHANGES = 0, 1, -1, 2, 3  # to the usual number, in the order in which they are tried
_APART, _WELL_APART = 0.75, 1.75  # in steps of the scan's angle
_WORTHWHILE = 3  # views in a group, from which its symmetry outweighs keeping opposite views apart
_CAUTION = 0.7
_REPEATS = 8  # of a single block in an epoch, so that the guard and the design cost little


class Split(NamedTuple):
    number: int
    is_plain: bool = False
    """Whether the projector's groups of symmetric views are given up."""
    caution: float = 1.0
    """The factor on the image's step. It is below 1 where opposite views share a subset."""
    repeats: int = 1
    """How often an epoch goes through the subsets."""

    @classmethod
    def of(cls, problem: Problem, count: int | None) -> "Split":
        A = problem.operator.unscaled()[1]
        if not isinstance(metric := A.metric(), AlongDetector):
            return cls(1, repeats=_REPEATS)
        most = usual_subset_count(A.views) if problem.is_emission else _SUBSETS  # as OSEM's start
        usual = count or max(min(most, A.views // _FEWEST_VIEWS), 1)
        if (angles := metric.angles) is None or usual == 1:
            return cls(usual)
        return A.remembered(("split", usual, count), lambda: _kept_apart(A, angles, usual, count))

    def terms(self, problem: Problem) -> list[Term]:
        """In the order in which they are taken."""
        function = problem.data.function.with_entries(lambda values: like(values, problem.y))
        terms = Term(function, problem.operator).split(self.number, is_plain=self.is_plain)
        return [terms[index] for index in bit_reversed(self.number)]

    def objective(self, problem: Problem, x: Tensor) -> Tensor:
        """F by subsets, to need neither a copy of the whole data nor the whole scan's tables."""
        data = self.terms(problem)
        with full_precision(x.device):
            return torch.stack([term(x) for term in (*data, *problem.priors)]).sum(0)

    def views(self, A: LinearOperator) -> list[Indices]:
        if self.number == 1:
            return [np.arange(A.views)]
        parts = A.interleaved(self.number) if self.is_plain else A.partition(self.number)
        return [parts[index].views for index in bit_reversed(self.number)]


def _kept_apart(
    A: LinearOperator, angles: NDArray[np.float64], usual: int, count: int | None
) -> Split:
    """Over a whole turn, the usual number would often put opposite views in one subset."""
    dealt = deal_views(groups := A.view_groups(), usual)
    if _least_gap(angles, dealt) >= _APART:
        return Split(usual)
    are_kept = any((np.diff(views) != usual).any() for views in dealt)
    if are_kept and A.views >= _WORTHWHILE * len(groups):
        return Split(usual, caution=_CAUTION)

    def merit(count: int) -> float:
        dealt = [np.arange(first, A.views, count) for first in range(count)]
        return min(round(_least_gap(angles, dealt), 2), _WELL_APART)

    return Split(count or max((usual + change for change in _CHANGES), key=merit), True)


def _least_gap(angles: NDArray[np.float64], dealt: list[Indices]) -> float:
    """Between the directions of two views in one subset, in steps of the scan."""
    directions = (np.sort(angles[views] % np.pi) for views in dealt)
    gap = min(np.diff(part, append=part[0] + np.pi).min() for part in directions)
    return float(gap / (np.median(np.diff(np.sort(angles))) or 1))
