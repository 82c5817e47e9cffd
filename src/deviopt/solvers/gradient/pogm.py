"""The proximal optimised gradient method (Taylor, Hendrickx and Glineur 2017)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.samples import scaled, spread
from deviopt.solvers.base import Preset, ProjectedState, Settings, Solver
from deviopt.solvers.traits import has_exact_prox


@dataclass(frozen=True)
class POGMState(ProjectedState):
    u: Tensor
    """The last gradient step."""
    subgradient: Tensor
    """The subgradient of g at x that the last prox found."""
    y: Tensor
    """The last step along the composite gradient, which the restart test compares."""
    t: Tensor


@dataclass(frozen=True)
class POGM(Solver[POGMState], is_consistent=True):
    """FISTA's cost with about half its worst-case gap. F may rise.

    The special last step of the original is left out, so that any iteration can be the last.
    Keep `restart` (Kim and Fessler 2018) on: without it the iterates ring for a long time.
    """

    restart: bool = True
    presets = (
        Preset("pogm", 130, has_exact_prox).because(
            "Its accelerated steps are cheap, and take any exact prox."
        ),
    )

    def patience(self, problem: Problem) -> int:
        return 200

    def init(self, problem: Problem, x0: Tensor) -> POGMState:
        t = problem.ones()
        return POGMState(x0, problem.start(x0).ax, x0, torch.zeros_like(x0), x0, t)

    def step(self, problem: Problem, state: POGMState) -> POGMState:
        beta, gradient = 1 / problem.lipschitz, problem.gradient(state.point)
        t = (1 + (1 + 4 * state.t**2).sqrt()) / 2
        momentum, relaxation = (state.t - 1) / t, state.t / t
        u = state.x - beta * gradient
        z = u + scaled(momentum, u - state.u + beta * state.subgradient)
        z = z + scaled(relaxation, u - state.x)
        zeta = beta * spread(1 + momentum + relaxation, z)
        x = problem.prox(z, zeta)
        subgradient = (z - x) / zeta
        y = state.x - beta * (gradient + subgradient)
        if self.restart:
            t = torch.where(problem.dot(gradient + subgradient, y - state.y) > 0, 1, t)
        return POGMState(x, problem.operator(x), u, subgradient, y, t)

    def variants(self, problem: Problem) -> list[Settings]:
        return [{"restart": True}, {"restart": False}]
