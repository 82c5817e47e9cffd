"""Limited-memory BFGS (Liu and Nocedal 1989)."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from deviopt.errors import require_count, require_positive
from deviopt.problems import Problem
from deviopt.solvers.base import Preset, ProjectedState, Settings, Solver, needs_gradient
from deviopt.solvers.gradient.hessian_models import convolve, fourier_preconditioner
from deviopt.solvers.gradient.quasi_newton import inverse_hessian, remembered
from deviopt.solvers.gradient.subspace import refine_step
from deviopt.solvers.traits import is_ct, is_vector


@dataclass(frozen=True)
class LBFGSState(ProjectedState):
    preconditioner: Tensor | None
    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()
    """Steps s, changes of gradient y and 1/⟨s, y⟩, oldest first."""
    last: tuple[Tensor, Tensor] | None = None
    """The last step, and the gradient before it."""


@dataclass(frozen=True)
class LBFGS(Solver[LBFGSState], is_consistent=True):
    """A quasi-Newton method for smooth problems. F never rises.

    The line search projects the direction once, tries the whole step and then runs `searches`
    majorise-minimise iterations, so an iteration costs one A and one Aᵀ. `precondition` starts
    from the inverse of the Hessian's Fourier symbol: use it for tomography, but not for an
    unstructured matrix.
    """

    memory: int = 10
    precondition: bool = False
    regulariser_share: float = 0.03
    searches: int = 2
    needs = staticmethod(needs_gradient)
    divides_by_its_steps = True
    presets = (
        Preset("lbfgs_fourier", 80, is_ct, precondition=True).because(
            "It is a classical solver for smooth CT, with a filter as its preconditioner."
        ),
        Preset("lbfgs", 110, is_vector).because(
            "It is the usual solver for a smooth problem in a vector."
        ),
        Preset("lbfgs", 230).because(
            "It takes any smooth problem, and pays where the operator is costly.", takes_over=True
        ),
    )

    def __post_init__(self) -> None:
        require_count("memory", self.memory)
        require_count("searches", self.searches)
        require_positive("regulariser_share", self.regulariser_share)

    def init(self, problem: Problem, x0: Tensor) -> LBFGSState:
        share = self.regulariser_share
        preconditioner = fourier_preconditioner(problem, share) if self.precondition else None
        return LBFGSState(x0, problem.start(x0).ax, preconditioner)

    def step(self, problem: Problem, state: LBFGSState) -> LBFGSState:
        gradient, pairs = problem.gradient(state.point), state.pairs
        if state.last is not None:
            pairs = remembered(problem, pairs, state.last[0], gradient - state.last[1], self.memory)
        initial = partial(_precondition, problem, state)
        direction = problem.point(inverse_hessian(problem, pairs, initial, -gradient))
        value = problem.value(state.point)
        step = refine_step(problem, state.point, value, [direction], self.searches)
        new = state.point + step
        return LBFGSState(new.x, new.ax, state.preconditioner, pairs, (step.x, gradient))

    def variants(self, problem: Problem) -> list[Settings]:
        return [{"precondition": on, "memory": m} for on in (True, False) for m in (10, 30)]


def _precondition(problem: Problem, state: LBFGSState, q: Tensor) -> Tensor:
    return q if state.preconditioner is None else convolve(state.preconditioner, q, problem.shape)
