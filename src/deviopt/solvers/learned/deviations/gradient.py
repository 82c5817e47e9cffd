"""The deviation gradient scheme."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from deviopt.networks import ConvNet
from deviopt.problems import Problem
from deviopt.solvers.base import ProjectedState, needs_gradient
from deviopt.solvers.gradient.descent import GradientDescent
from deviopt.solvers.learned.deviations.base import DeviationSolver, gradient_unit


@dataclass(frozen=True)
class DeviationGradientState(ProjectedState):
    deviation: Tensor
    """Δ, divided by `gradient_unit`."""
    radius_used: Tensor


class DeviationGradient(
    DeviationSolver[DeviationGradientState], is_consistent=True, can_replay=True
):
    """x ← x − (∇F(x) + Δ)/L, where a network chooses Δ with ‖Δ‖ ≤ alpha·‖∇F(x)‖.

    For any network F never rises and converges to its minimum. No step is longer than twice the
    plain one, so it slows down past its training horizon: for high accuracy use a guarded solver.
    `network` maps (batch, 4, H, W) to (batch, 1, H, W). `DeviationSolver` explains the rest.
    """

    def __init__(
        self,
        alpha: float = 0.9,
        *,
        network: nn.Module | None = None,
        bounded: bool = True,
        rescale: bool = True,
        precision: str = "float32",
    ) -> None:
        super().__init__(alpha, bounded, rescale, precision)
        self.network = ConvNet(4) if network is None else network

    needs = staticmethod(needs_gradient)

    def untrained(self) -> GradientDescent:
        """With no deviation, which does better than that of a random network."""
        return GradientDescent()

    def init(self, problem: Problem, x0: Tensor) -> DeviationGradientState:
        unused = 0 * problem.ones()
        return DeviationGradientState(x0, problem.start(x0).ax, torch.zeros_like(x0), unused)

    def step(self, problem: Problem, state: DeviationGradientState) -> DeviationGradientState:
        unit = gradient_unit(problem)
        data = problem.data_gradient(state.point) / unit
        regulariser = problem.regulariser_gradient(state.x) / unit
        gradient = data + regulariser
        h = self._ask(problem, self.network, [state.x, data, regulariser, state.deviation])
        deviation, used = self._deviation(problem, h, self.alpha * problem.norm(gradient))
        x = state.x - unit / problem.lipschitz * (gradient + deviation)
        return DeviationGradientState(x, problem.operator(x), deviation, used)

    def diagnose(self, problem: Problem, state: DeviationGradientState) -> dict[str, Tensor]:
        return {"radius_used": state.radius_used}
