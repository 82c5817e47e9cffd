"""Nesterov's method (1983) and FISTA (Beck and Teboulle 2009)."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from deviopt.operators import Wavelet
from deviopt.problems import Point, Problem
from deviopt.runtime.samples import like
from deviopt.solvers.base import (
    Preset,
    ProjectedState,
    Settings,
    Solver,
    needs_gradient,
    needs_wavelets,
)
from deviopt.solvers.gradient.hessian_models import subband_curvatures
from deviopt.solvers.traits import has_exact_prox


@dataclass(frozen=True)
class MomentumState(ProjectedState):
    w: Point
    t: Tensor


@dataclass(frozen=True)
class FISTA(Solver[MomentumState], is_consistent=True):
    """A proximal gradient step of 1/L from an extrapolated point. The gap is O(1/n²); F may rise.

    With `restart`, the momentum is dropped whenever it points uphill (O'Donoghue and Candès
    2015). That is much faster near the optimum, but the rate is then no longer proven.
    """

    restart: bool = False
    presets: ClassVar[tuple[Preset, ...]] = (
        Preset("fista_restart", 140, has_exact_prox, restart=True).because(
            "It is like POGM, and usually needs more iterations."
        ),
        Preset("fista", 280).because("It is a yardstick, with the rate O(1/n²)."),
    )

    def init(self, problem: Problem, x0: Tensor) -> MomentumState:
        start = problem.start(x0)
        return MomentumState(x0, start.ax, w=start, t=problem.ones())

    def step(self, problem: Problem, state: MomentumState) -> MomentumState:
        x, uphill = self._descend(problem, state.w)
        new = problem.point(x)
        moved, t = new - state.point, state.t
        if self.restart:
            t = torch.where(problem.dot(uphill, moved.x) > 0, 1, t)
        t_next = (1 + (1 + 4 * t**2).sqrt()) / 2
        return MomentumState(x, new.ax, w=new + moved * ((t - 1) / t_next), t=t_next)

    def _descend(self, problem: Problem, w: Point) -> tuple[Tensor, Tensor]:
        """The next iterate, and a multiple of the gradient mapping at w."""
        beta = 1 / problem.lipschitz
        x = problem.prox(w.x - beta * problem.gradient(w), beta)
        return x, w.x - x

    def variants(self, problem: Problem) -> list[Settings]:
        return [{"restart": True}, {"restart": False}]


@dataclass(frozen=True)
class Nesterov(FISTA, is_consistent=True):
    """FISTA's iteration for smooth problems. L-BFGS is faster wherever its memory fits."""

    needs = staticmethod(needs_gradient)
    variants = FISTA.variants
    presets = (
        Preset("nesterov", 270).because("It is a yardstick, with the rate O(1/n²)."),
        Preset("nesterov_restart", restart=True),
    )


@dataclass(frozen=True)
class SubbandFISTA(FISTA, is_consistent=True):
    """FISTA with one step length per wavelet subband, inverse to that subband's curvature.

    Setting up a new operator costs some hundred projections, so it does not pay for one short run.
    """

    restart: bool = True
    needs = staticmethod(needs_wavelets)
    presets = (
        Preset("fista_subbands", 150).because(
            "It takes a step for each scale of the wavelets, after a long set-up."
        ),
    )

    def _descend(self, problem: Problem, w: Point) -> tuple[Tensor, Tensor]:
        penalty, W = problem.nonsmooth[0].function, problem.nonsmooth[0].operator
        assert isinstance(W, Wavelet)
        curvature = subband_curvatures(problem.data, W.wavelet, W.levels, like=w.x)
        curvature = curvature + sum(like(term.lipschitz, w.x) for term in problem.smooth)
        before = W(w.x)
        after = penalty.prox(before - W(problem.gradient(w)) / curvature, 1 / curvature)
        x, uphill = W.adjoint(after), W.adjoint(curvature * (before - after))
        return x, uphill
