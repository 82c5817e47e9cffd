"""The mirrored convex/concave method (Barber and Sidky 2016), for non-convex problems."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deviopt.errors import InputError, require_count, require_positive
from deviopt.problems import Problem, Term
from deviopt.problems.problem import Basis
from deviopt.runtime.samples import norm, ratio
from deviopt.solvers.base import Preset, ProjectedState, Solver
from deviopt.solvers.primal_dual.pdhg import PDHG, PrimalDualState
from deviopt.solvers.primal_dual.splitting import Pair
from deviopt.solvers.primal_dual.steps import StepSettings

_Parts = tuple[Tensor, ...]


class _Setting(NamedTuple):
    pdhg: PDHG
    whitened: Problem
    basis: Basis


@dataclass(frozen=True)
class MOCCAState(ProjectedState):
    inner: PrimalDualState
    """In the problem's whitened variables, if it has any."""
    expansion: Pair
    """Where G and each Fᵢ are linearised."""
    sums: _Parts = ()
    """The stable form's running sums of x, Ax, μ, Kx and the mirror points."""
    taken: int = 0
    loops: int = 0
    setting: _Setting = field(kw_only=True)

    def residual(self, problem: Problem) -> Tensor:
        """PDHG's residual, or how far the non-convex terms are linearised from Kx, if larger."""
        residual = self.inner.residual(problem)
        blocks = self.inner.steps.splitting.blocks
        for block, z, kx in zip(blocks, self.expansion.duals, self.inner.kx, strict=True):
            if not block.term.function.is_convex:
                ndim = block.term.ndim
                residual = residual.maximum(ratio(norm(z - kx, ndim), norm(kx, ndim)))
        return residual


@dataclass(frozen=True, kw_only=True)
class MOCCA(StepSettings, Solver[MOCCAState], is_consistent=True):
    """PDHG on a convex model, whose concave parts are linearised at the mirror of the dual.

    A limit point is a critical point, which need not be a global minimum. On a convex problem
    this is PDHG. The diagnostic "residual" measures stationarity, and `tolerance` stops on it.

    Args:
        diagonal: By default only for a non-convex data term, whose rays differ widely in weight.
        stable: Hold the model fixed for an inner loop, and go on from that loop's averages. It is
            slower, but converges under restricted strong convexity where the plain form may cycle.
        first_loop: The length of the first inner loop. Each is `growth` times the last.

    `StepSettings` explains the rest.
    """

    diagonal: bool | None = None
    stable: bool = False
    first_loop: int = 2
    growth: float = 1.1
    presets = (
        Preset("mocca", 260).because(
            "It alone takes problems that are not convex, and finds a critical point."
        ),
        Preset("mocca_diagonal", diagonal=True),
        Preset("mocca_stable", stable=True),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("first_loop", self.first_loop)
        if require_positive("growth", self.growth) < 1:
            raise InputError(f"growth must be at least 1, but is {self.growth}.")

    @staticmethod
    def needs(problem: Problem) -> str | None:
        for term in problem.terms:
            if term.function.is_convex and not (term.function.has_prox or term.is_smooth):
                return f"a prox or a Lipschitz gradient of each convex part, but {term} has none"
        return None

    def init(self, problem: Problem, x0: Tensor) -> MOCCAState:
        pdhg, whitened, basis = setting = _Setting(self._pdhg(problem), *problem.whitened())
        inner = pdhg.init(whitened, basis.inverse(x0))
        return MOCCAState(x0, basis(inner.ax), inner, Pair(inner.x, inner.kx), setting=setting)

    def step(self, problem: Problem, state: MOCCAState) -> MOCCAState:
        pdhg, whitened, basis = state.setting
        old, z, splitting = state.inner, state.expansion, state.inner.steps.splitting
        functions = [block.term.function for block in splitting.blocks]
        models = [F.convex_model(z_F) for F, z_F in zip(functions, z.duals, strict=True)]
        G = splitting.primal and splitting.primal.function
        primal = G.convex_model(z.x) if G and not G.is_convex else None
        new = pdhg._step(whitened, old, models, primal)

        columns = functions, old.duals, new.duals, new.steps.sigmas, old.kx, new.kx
        mirrors = tuple(
            kx if F.is_convex else (mu - mu_new) / sigma + kx_old.lerp(kx, 2)
            for F, mu, mu_new, sigma, kx_old, kx in zip(*columns, strict=True)
        )

        def at(inner: PrimalDualState, **changes: Any) -> MOCCAState:
            return replace(state, x=basis(inner.x), ax=basis(inner.ax), inner=inner, **changes)

        if not self.stable:
            return at(new, expansion=Pair(new.x, mirrors))

        parts, taken = (new.x, new.ax, *new.duals, *new.kx, *mirrors), state.taken + 1
        sums = tuple(map(torch.add, state.sums, parts)) if state.taken else parts
        if taken < math.ceil(self.first_loop * self.growth**state.loops):
            return at(new, sums=sums, taken=taken)
        x, ax, *rest = (part / taken for part in sums)
        duals, kx, mirrors = (tuple(rest[i * len(models) :][: len(models)]) for i in range(3))
        new = replace(new, x=x, ax=ax, duals=duals, kx=kx)
        return at(new, expansion=Pair(x, mirrors), sums=(), taken=0, loops=state.loops + 1)

    def _pdhg(self, problem: Problem) -> PDHG:
        settings = {name: getattr(self, name) for name in StepSettings.__annotations__}
        if self.diagonal is None:
            settings["diagonal"] = not (problem.data.function.is_convex or self.sigma or self.tau)
        return _Inner(**settings)


class _Inner(PDHG):
    """PDHG that linearises the terms that are only differentiable."""

    is_listed = False

    @staticmethod
    def _by_gradient(term: Term) -> bool:
        return term.is_smooth and not term.function.has_prox
