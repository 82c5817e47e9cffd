"""The deviation forward-backward scheme."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from deviopt.errors import InputError, require_positive
from deviopt.networks import ConvNet
from deviopt.problems import Point, Problem
from deviopt.runtime.samples import products, squares, total
from deviopt.solvers.base import Solver, State
from deviopt.solvers.gradient.descent import ISTA
from deviopt.solvers.learned.deviations.base import DeviationSolver, gradient_unit


@dataclass(frozen=True)
class DeviationForwardBackwardState(State):
    """xₙ, and everything else from iteration n − 1."""

    previous: Tensor
    w: Point
    gradient: Tensor
    """∇f(w)."""
    first: Tensor
    second: Tensor
    radius_used: tuple[Tensor, Tensor]
    is_start: bool = False

    def objective(self, problem: Problem) -> Tensor:
        return problem.value(self.w) if self.is_start else problem.objective(self.x)


class DeviationForwardBackward(
    DeviationSolver[DeviationForwardBackwardState], is_consistent=True, can_replay=True
):
    """ISTA with two bounded deviations: where the gradient is taken, and where the prox is.

    F may rise, but the diagnostic "lyapunov" bounds it from above and never does. Like the
    gradient scheme it slows down past its training horizon. The step is γ = `step_size`/L with
    0 < `step_size` < 2. `networks` take 3 and 4 channels. `DeviationSolver` explains the rest.
    """

    def __init__(
        self,
        alpha: float = 0.9,
        *,
        step_size: float = 1.0,
        networks: tuple[nn.Module, nn.Module] | None = None,
        bounded: bool = True,
        rescale: bool = True,
        precision: str = "float32",
    ) -> None:
        super().__init__(alpha, bounded, rescale, precision)
        self.step_size = require_positive("step_size", step_size)
        if step_size >= 2:
            raise InputError(f"step_size must be below 2 to converge, but is {step_size}.")
        self.networks = nn.ModuleList(networks or (ConvNet(3), ConvNet(4)))

    def untrained(self) -> Solver[Any]:
        """With no deviations, which does better than those of random networks."""
        size = self.step_size
        return ISTA() if size == 1 else DeviationForwardBackward(0, step_size=size)

    def init(self, problem: Problem, x0: Tensor) -> DeviationForwardBackwardState:
        w, zero, unused = problem.start(x0), torch.zeros_like(x0), 0 * problem.ones()
        return DeviationForwardBackwardState(
            x0, x0, w, problem.gradient(w), zero, zero, (unused, unused), is_start=True
        )

    def step(
        self, problem: Problem, state: DeviationForwardBackwardState
    ) -> DeviationForwardBackwardState:
        x, beta = state.x, 1 / problem.lipschitz
        gamma = self.step_size * beta
        w, gradient, first, second = state.w, state.gradient, state.first, state.second
        used_first, used_second = state.radius_used

        # Both radii are zero at the start, where `init` has already found the gradient.
        if not (state.is_start and self.bounded):
            seen = [x, state.gradient / gradient_unit(problem)]
            h1 = self._ask(problem, self.networks[0], [*seen, state.first])
            h1_image = self._in_image_units(problem, h1)
            h2 = self._ask(problem, self.networks[1], [*seen, state.second, h1_image])

            radius = math.sqrt(self.alpha * (2 - self.step_size) / self.step_size)
            first, used_first = self._deviation(
                problem, h1, radius * problem.norm(self._lag(state))
            )
            w = problem.point(x + first)
            gradient = problem.gradient(w)

            radius = math.sqrt(self.alpha * self.step_size * (2 - self.step_size))
            slack = problem.norm(beta * (gradient - state.gradient) - (x - state.w.x))
            second, used_second = self._deviation(problem, h2, radius * slack)

        new = problem.prox(x - gamma * gradient + self.step_size * first + second, gamma)
        return DeviationForwardBackwardState(
            new, x, w, gradient, first, second, (used_first, used_second)
        )

    def diagnose(self, problem: Problem, state: DeviationForwardBackwardState) -> dict[str, Tensor]:
        L, offset = problem.lipschitz, state.x - state.w.x
        model = products(state.gradient, offset) + L / 2 * squares(offset)
        reserve = L * (2 - self.step_size) / (2 * self.step_size) * squares(self._lag(state))
        lyapunov = problem.smooth_value(state.w) + problem.nonsmooth_value(state.x)
        return {
            "lyapunov": lyapunov + total(model + reserve, len(problem.shape)),
            "radius_used_first": state.radius_used[0],
            "radius_used_second": state.radius_used[1],
        }

    def _lag(self, state: DeviationForwardBackwardState) -> Tensor:
        """xₙ − xₙ₋₁ − β/(2β − γ)·Δ²ₙ₋₁."""
        return state.x - state.previous - state.second / (2 - self.step_size)
