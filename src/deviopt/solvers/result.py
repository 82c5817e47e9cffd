"""What a run leaves: its result, and what it takes to go on from there."""

import warnings
from dataclasses import dataclass, field, is_dataclass
from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.learnable import versions, wants_gradient
from deviopt.operators.probing import noise
from deviopt.problems import Problem
from deviopt.solvers.base import Solver, State
from deviopt.solvers.meter import Meter


@dataclass(frozen=True)
class Bookmark:
    """Where a run stood. Its state refers to `metered`, whose operator counts on `meter`."""

    problem: Problem
    solver: Solver[Any]
    metered: Problem
    meter: Meter
    calls: float
    state: State
    criteria: tuple[Any, ...]
    """The tolerance and the target."""

    versions: list[int]
    has_graph: bool

    def check(self, problem: Problem, solver: Solver[Any]) -> None:
        """Refuse to go on with anything for which the state would be wrong."""
        if type(solver) is not type(self.solver) or (
            is_dataclass(solver) and solver != self.solver
        ):
            raise InputError(
                f"resume= needs the solver that made the result, a {type(self.solver).__name__} "
                "with the same settings. To change it, pass x0=result.x instead."
            )
        if versions(self.problem) != self.versions or not self._is_the_same(problem):
            raise InputError(
                "resume= needs the problem that the result is of, unchanged. To go on with "
                "another, pass x0=result.x instead."
            )
        if wants_gradient(problem) and not self.has_graph:
            warnings.warn(
                "The resumed run was not differentiable, so gradients leave out its iterations and "
                "its step sizes. Make both runs differentiable, or use differentiable='implicit'.",
                stacklevel=4,
            )

    def _is_the_same(self, problem: Problem) -> bool:
        if problem is self.problem:
            return True
        # A copy will do, unless gradients are to reach its own tensors.
        x, first = self.state.x, self.problem
        if wants_gradient(problem) or (problem.shape, problem.dtype) != (first.shape, first.dtype):
            return False
        if not torch.equal(problem.y, first.y) or len(problem.terms) != len(first.terms):
            return False
        with torch.no_grad():
            pairs = zip(problem.terms, first.terms, strict=True)
            probes = x, x + noise(x.shape, x)
            return all(torch.equal(new(z), old(z)) for new, old in pairs for z in probes)


@dataclass(frozen=True)
class Result:
    """A run. Histories have one row for the start and one for each iteration that was taken."""

    x: Tensor
    """The last iterate."""
    objective: Tensor
    """F, as (iterations + 1, *batch) in float64."""
    operator_calls: Tensor
    """The running count of A and Aᵀ that the method itself needed. A batch counts once."""
    seconds: Tensor
    """The running time of the method itself, without that of keeping this history."""
    diagnostics: dict[str, Tensor]
    """The solver's own records, each (iterations, *batch)."""
    stopped: Tensor
    """Per sample, whether it met `tolerance` or `target`."""

    bookmark: Bookmark | None = field(default=None, repr=False, compare=False)
    """What `resume=` goes on from. It holds the problem, so it is left out of pickles."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "bookmark": None}
