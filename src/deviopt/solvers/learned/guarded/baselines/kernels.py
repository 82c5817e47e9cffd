"""Convolution kernels that are fitted one iteration at a time (Fahy, Golbabaee and Ehrhardt)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from deviopt.errors import InputError, require_count
from deviopt.operators.autograd import on_parts
from deviopt.problems import Problem
from deviopt.runtime.samples import like, products, widened
from deviopt.solvers.base import Solver
from deviopt.solvers.gradient.local_hessian import as_planes
from deviopt.solvers.learned.guarded.guard import Proposer
from deviopt.solvers.learned.guarded.state import GuardedState
from deviopt.solvers.starts import starting_image

_DAMPING = 1e-6  # of the normal matrix's diagonal
_SHARES = 2.0, 1.5, 1.0, 0.5, 0.25, 0.0  # of the solution, since F is only nearly quadratic


class KernelProposer(Proposer):
    """u = prox(x − ∇f(x)/L + κₙ ∗ r + βₙ·(x − x_old)), where r is the plain move.

    `train` takes no gradient steps for it. Each κₙ and βₙ in turn minimise the training problems'
    F(u), by least squares on a parabola that lies above it. Iterations beyond the first `learned`
    keep the last. Each kernel is `size` entries wide.
    """

    def __init__(self, learned: int = 20, size: int = 11) -> None:
        super().__init__()
        if require_count("size", size) % 2 == 0:
            raise InputError(f"size must be odd, but is {size}.")
        self.size = size
        self.rows: Tensor
        self.register_buffer("rows", torch.zeros(require_count("learned", learned), size**2 + 1))

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        row = self.rows[min(state.iteration, len(self.rows) - 1)]
        return self._proposal(problem, state, gradient, row), state.x

    @torch.no_grad()
    def fit(self, solver: Solver[Any], problems: Sequence[Problem]) -> None:
        """`solver` is the guard that holds this proposer."""
        runs = [(p, solver.init(p, p.adopted(starting_image(p, solver, None)))) for p in problems]
        for row in self.rows:
            steps = [(p, state, p.gradient(state.point)) for p, state in runs]
            systems = zip(*(self._normal_equations(*step) for step in steps), strict=True)
            matrix, slope = (torch.stack(parts).sum(0) for parts in systems)
            matrix += torch.diag(_DAMPING * matrix.diag() + 1e-36)
            solution = -torch.linalg.solve(matrix, slope)
            values = [
                sum(
                    float(s[0].objective(self._proposal(*s, share * solution)).sum()) for s in steps
                )
                for share in _SHARES
            ]
            row.copy_(_SHARES[values.index(min(values))] * solution)
            runs = [(p, solver.step(p, state)) for p, state in runs]

    def _proposal(
        self, problem: Problem, state: GuardedState, gradient: Tensor, row: Tensor
    ) -> Tensor:
        forward, plain, last = _moves(problem, state, gradient)
        row, planes = like(row, forward), as_planes(problem, plain)
        kernel = row[:-1].view(1, 1, self.size, self.size)

        def filtered(real: Tensor) -> Tensor:
            images = real.reshape(-1, 1, *real.shape[-2:])
            return conv2d(images, kernel, padding="same").view(real.shape)

        move = on_parts(filtered, planes).view(plain.shape) + row[-1] * last
        return problem.prox(forward + move, 1 / problem.lipschitz)

    def _normal_equations(
        self, problem: Problem, state: GuardedState, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The Hessian and the gradient of that parabola in (κ, β), at the plain step v."""
        forward, plain, last = _moves(problem, state, gradient)
        planes, v = as_planes(problem, plain), state.x + plain
        padded, (height, width) = pad(planes, [self.size // 2] * 4), planes.shape[-2:]
        shifts = torch.cartesian_prod(*[torch.arange(self.size)] * 2).tolist()
        shifted = (padded[..., i : i + height, j : j + width].reshape(v.shape) for i, j in shifts)
        columns = torch.stack([*shifted, last])
        with torch.enable_grad():  # the prox's Jacobian is symmetric
            z = forward.expand_as(columns).clone().requires_grad_()
            [columns] = torch.autograd.grad(problem.prox(z, 1 / problem.lipschitz), z, columns)
        subgradient = problem.gradient(problem.point(v)) + problem.lipschitz * (forward - v)
        matrices = []
        for term in (problem.data, *problem.smooth):
            K = term.operator
            rows = widened((term.function.curvature(K(v)).sqrt() * K(columns)).flatten(1))
            matrices.append((rows.conj() @ rows.T).real)
        return torch.stack(matrices).sum(0), widened(products(columns, subgradient)).flatten(1).sum(
            1
        )


def _moves(
    problem: Problem, state: GuardedState, gradient: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient step, the plain move and the last move."""
    x, step = state.x, 1 / problem.lipschitz
    forward, before = x - step * gradient, x if state.memory is None else state.memory
    return forward, problem.prox(forward, step) - x, x - before
