"""Limited-memory BFGS within bounds."""

from dataclasses import dataclass

from torch import Tensor

from deviopt.errors import require_count, require_positive
from deviopt.problems import Problem
from deviopt.solvers.base import Preset, ProjectedState, Settings, Solver, needs_bounds
from deviopt.solvers.gradient.certainty import certainty
from deviopt.solvers.gradient.quasi_newton import (
    Pair,
    free_set,
    inverse_hessian,
    majorised_step,
    remembered,
    secant_step,
    within_bounds,
)
from deviopt.solvers.traits import is_ct, is_vector


@dataclass(frozen=True)
class LBFGSBState(ProjectedState):
    value: Tensor
    """f(x)."""
    scaling: Tensor | float
    pairs: tuple[Pair, ...] = ()
    last: tuple[Tensor, Tensor] | None = None
    """The last step, and the gradient before it."""


@dataclass(frozen=True)
class LBFGSB(Solver[LBFGSBState], is_consistent=True):
    """L-BFGS on the entries that no bound holds back, with the step clipped. F never rises.

    It does the job of Byrd, Lu, Nocedal and Zhu's L-BFGS-B (1995) for one A and one Aᵀ an
    iteration, with no search for a Cauchy point.

    Args:
        scaling: Start from the diagonal matrix κ⁻²ᵉ with this e, where κ² is the `certainty`. That
            pays where the data's weights differ widely. 0 is the plain method.
        searches: The majorise-minimise steps that replace a secant search which has raised F.
    """

    memory: int = 10
    scaling: float = 0.0
    searches: int = 2

    needs = staticmethod(needs_bounds)
    divides_by_its_steps = True
    presets = (
        Preset(
            "lbfgsb_scaled", 120, lambda problem: is_vector(problem) or is_ct(problem), scaling=1.0
        ).because(
            "It is the usual solver for a smooth problem within bounds, in a vector or in CT."
        ),
        Preset("lbfgsb_scaled", 240, scaling=1.0).because(
            "It takes any problem that is smooth within bounds.", takes_over=True
        ),
        Preset("lbfgsb"),
    )

    def __post_init__(self) -> None:
        require_count("memory", self.memory)
        require_count("searches", self.searches)
        require_positive("scaling", self.scaling, or_zero=True)

    def init(self, problem: Problem, x0: Tensor) -> LBFGSBState:
        x0 = problem.prox(x0, 1.0)
        scaling = certainty(problem) ** -self.scaling if self.scaling else 1.0
        start = problem.start(x0)
        return LBFGSBState(x0, start.ax, problem.smooth_value(start), scaling)

    def step(self, problem: Problem, state: LBFGSBState) -> LBFGSBState:
        x, gradient, pairs = state.x, problem.gradient(state.point), state.pairs
        if state.last is not None:
            pairs = remembered(problem, pairs, state.last[0], gradient - state.last[1], self.memory)
        free = free_set(problem, x, gradient)
        diagonal = free * state.scaling
        move = free * inverse_hessian(problem, pairs, diagonal.mul, -free * gradient)
        move = within_bounds(problem, x, gradient, move)
        step = secant_step(problem, state.point, gradient, move)
        value = problem.smooth_value(new := state.point + step)
        if not (has_fallen := value <= state.value).all():
            step = step.where(has_fallen, majorised_step(problem, state.point, step, self.searches))
            value = problem.smooth_value(new := state.point + step)
        x = problem.prox(new.x, 1.0)  # rounding may have crossed a bound
        return LBFGSBState(x, new.ax, value, state.scaling, pairs, (step.x, gradient))

    def variants(self, problem: Problem) -> list[Settings]:
        return [{"scaling": power, "memory": m} for power in (1, 0) for m in (10, 20)]
