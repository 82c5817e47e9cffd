"""PDHG (Chambolle and Pock 2011), and its form with a smooth term (Condat 2013, Vũ 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from deviopt.functions import Function
from deviopt.problems import Problem, Term
from deviopt.solvers.base import Preset, ProjectedState, Settings, Solver
from deviopt.solvers.primal_dual.splitting import Pair, Splitting, needs_duals
from deviopt.solvers.primal_dual.state import DualState
from deviopt.solvers.primal_dual.steps import StepSettings
from deviopt.solvers.traits import has_diagonal_steps

_FIRST_BALANCING = 8

Model = tuple[Function, Tensor | None]
"""A convex function, and the slope of a linear one that is added to it."""


@dataclass(frozen=True)
class PrimalDualState(ProjectedState, DualState):
    kx: tuple[Tensor, ...]
    """Kᵢx for each block."""


@dataclass(frozen=True, kw_only=True)
class PDHG(StepSettings, Solver[PrimalDualState], is_consistent=True):
    """x ← prox_τG(x − τKᵀμ), then μ ← prox_σF*(μ + σK(2x − x_old)), with στ‖K‖² < 1.

    It takes any convex problem whose functions have a prox. F may rise, and constraints on Kx
    hold only in the limit. For smooth problems L-BFGS is faster. See `StepSettings` for the steps.
    """

    needs = staticmethod(needs_duals)
    presets = (
        Preset("pdhg_diagonal", 190, has_diagonal_steps, diagonal=True).because(
            "It takes any convex terms that have a prox, with a step for each pixel."
        ),
        Preset("pdhg", 200).because("It takes any convex terms that have a prox."),
    )

    def init(self, problem: Problem, x0: Tensor) -> PrimalDualState:
        splitting = Splitting.of(problem, self._by_gradient, bool(self.diagonal))
        splitting.warn_unless_diagonal(self)
        ax, start = problem.start(x0).ax, Pair(x0, splitting.zero_duals(problem))
        steps = self.initial_steps(problem, splitting)
        return PrimalDualState(x0, start.duals, steps, start, start, 0, ax, _kx(splitting, x0, ax))

    def step(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        models = [(block.term.function, None) for block in state.steps.splitting.blocks]
        return self._step(problem, state, models)

    def _step(
        self,
        problem: Problem,
        state: PrimalDualState,
        models: Sequence[Model],
        primal: Model | None = None,
    ) -> PrimalDualState:
        """One step, with `models` for the Fᵢ and, if it is given, `primal` for G."""
        state = state.advanced(problem, _FIRST_BALANCING)
        steps = state.steps
        splitting, tau = steps.splitting, steps.tau

        x = state.x - tau * (
            splitting.adjoint(state.duals) + splitting.gradient(problem, state.point)
        )
        if primal is None:
            x = splitting.prox(x, tau)
        else:
            G, tilt = primal
            x = G.prox(x if tilt is None else x - tau * tilt, tau)
        ax = problem.operator(x)
        kx, duals = _kx(splitting, x, ax), []
        for (F, slope), mu, sigma, new, old in zip(
            models, state.duals, steps.sigmas, kx, state.kx, strict=True
        ):
            ascent = mu + sigma * old.lerp(new, 2)
            if slope is None:
                duals.append(F.conjugate_prox(ascent, sigma))
            else:
                duals.append(slope + F.conjugate_prox(ascent - slope, sigma))
        return replace(state, x=x, ax=ax, duals=tuple(duals), kx=kx)

    @staticmethod
    def _by_gradient(term: Term) -> bool:
        return False

    def variants(self, problem: Problem) -> list[Settings]:
        return [{"diagonal": True}, {"diagonal": False}]


@dataclass(frozen=True, kw_only=True)
class CondatVu(PDHG, is_consistent=True):
    """PDHG that steps along the gradient of every smooth term, with 1/τ − σ‖K‖² > L/2.

    Those terms then need no prox. Where they have one, PDHG is usually faster.
    """

    variants = PDHG.variants
    presets = (
        Preset("condat_vu", 180, lambda problem: problem.operator.is_orthogonal).because(
            "It suits denoising, where the data term's gradient costs nothing."
        ),
        Preset("condat_vu", 250).because(
            "It is like PDHG, and also takes smooth terms that have no prox."
        ),
    )

    @staticmethod
    def needs(problem: Problem, or_smooth: bool = True) -> str | None:
        return needs_duals(problem, or_smooth)

    @staticmethod
    def _by_gradient(term: Term) -> bool:
        return term.is_smooth


def _kx(splitting: Splitting, x: Tensor, ax: Tensor) -> tuple[Tensor, ...]:
    others = (block.term.operator(x) for block in splitting.blocks[splitting.data_blocks :])
    return *[ax] * splitting.data_blocks, *others
