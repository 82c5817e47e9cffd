"""A learned start (Sambharya, Hall, Amos and Stellato 2024)."""

import torch
from torch import Tensor, nn

from deviopt.errors import InputError, require_count
from deviopt.networks import ConvNet
from deviopt.networks.perceptron import Perceptron
from deviopt.problems import Problem
from deviopt.runtime.samples import scaled
from deviopt.solvers.gradient.local_hessian import as_planes
from deviopt.solvers.learned.base import run_network, unit_free
from deviopt.solvers.learned.guarded.momentum import MomentumProposer
from deviopt.solvers.learned.guarded.state import GuardedState

_REACH = 0.1  # of a typical pixel, for each unit of the convolutional network's output


class WarmStartProposer(MomentumProposer):
    """A network makes the first move, from x and ∇f(x). Untrained momentum steps follow.

    Args:
        length: That of a real vector x, for a dense network. Without it, the network is a
            convolutional one, and takes any shape.
    """

    def __init__(self, length: int | None = None, width: int = 32) -> None:
        super().__init__(learned=1)
        self.changes.requires_grad_(False)
        self.length, width = length, require_count("width", width)
        self.network: nn.Module
        if length is None:
            self.network = ConvNet(2, width)
            for values in self.network.convolutions[-1].parameters():
                nn.init.zeros_(values)
        else:
            self.network = Perceptron(2 * require_count("length", length), length, width)

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        if state.iteration:
            return super().propose(problem, state, data_gradient, gradient)
        x, step = state.x, 1 / problem.lipschitz
        seen = [scaled(1 / problem.intensity, x), unit_free(problem, gradient)]
        if self.length is None:
            planes = [as_planes(problem, image) for image in seen]
            move = _REACH * run_network(self.network, planes, "float32").view(x.shape)
        elif problem.shape == (self.length,) and not x.is_complex():
            move = self.network(torch.cat(seen, -1))
        else:
            raise InputError(f"length={self.length} needs a real vector that long. Leave it out.")
        u = problem.prox(x - step * gradient + scaled(problem.intensity, move), step)
        return u, (u, 0 * problem.ones())
