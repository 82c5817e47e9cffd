"""The gradient of a minimiser, from its optimality condition instead of from the iterations.

A minimiser is a fixed point of T(x) = prox(x − τ∇f(x)). Let H be the Hessian of f and P the
Jacobian of the prox; both are symmetric. A loss with gradient g at x then has the gradient
uᵀ·∂T/∂θ in any input θ, where u = g + (I − τH)Pu. Multiplied by P, that system is symmetric and
positive semi-definite, so conjugate gradients solve it.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from deviopt.errors import InputError
from deviopt.operators.autograd import Map
from deviopt.operators.probing import noise
from deviopt.problems import Problem, Term
from deviopt.runtime.samples import finite, ratio, reciprocal, scaled, spread

TO_UNROLL = "or unroll the run: give differentiable=True and iterations, but no accuracy."
_POWER_STEPS, _CHECK_STEPS, _MOST_STEPS = 4, 50, 10_000
_SLACK = 1e4  # on the squared residual, where rounding keeps it from its goal
_NEAR = 1e-3  # of the norm of x: how far from the minimiser it may be without a warning


def require_implicit(problem: Problem) -> None:
    """Refuse a problem whose optimality condition needs dual variables."""
    rough = _rough_terms(problem)
    unfit = [term for term in rough if not (term.has_prox and term.operator.is_orthogonal)]
    if unfit or len(rough) > min(1, len(problem.terms) - 1):
        raise InputError(
            "An implicit gradient needs differentiable terms, and beside them at most one with an "
            f"exact prox, unlike {(unfit or rough)[-1]}. Smooth that term, as Huber-TV smooths TV, "
            + TO_UNROLL
        )


def as_minimiser(problem: Problem, x: Tensor, x0: Any = None) -> Tensor:
    """x, in the graph as the problem's minimiser. It does not depend on the start `x0`."""
    x = x.detach()
    with torch.inference_mode(False), torch.enable_grad():
        condition = _Condition(problem, x)
        fixed_point = condition.prox(x - condition.tau * condition.gradient(x))
        if fixed_point.requires_grad:
            condition.warn_unless_met(fixed_point.detach() - x)
        if isinstance(x0, Tensor) and x0.requires_grad:
            fixed_point = fixed_point + 0 * x0.sum()
        result: Tensor = _Minimiser.apply(fixed_point, x, condition.pulled_back)
    return result


def with_last_in_graph(history: Tensor, problem: Problem, minimiser: Tensor) -> Tensor:
    """The history of F. Its last row gets the minimum's gradient, and the others refuse one."""
    if not minimiser.requires_grad:
        return history

    def refuse(gradient: Tensor) -> None:
        if gradient.any():
            raise InputError("With an implicit gradient, only objective[-1] can be differentiated.")

    # x is stationary, so F depends on the inputs only directly, unless they move a constraint.
    value = problem.objective(minimiser if _rough_terms(problem) else minimiser.detach())
    earlier = history[:-1].clone().requires_grad_()
    earlier.register_hook(refuse)
    return torch.cat([earlier, (history[-1] + finite(value - value.detach()))[None]])


class _Condition:
    """The optimality condition, linearised at x."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.problem, self.x, self.rough = problem, x, _rough_terms(problem)
        self.H = _jacobian(self.gradient, x)
        v = noise(x.shape, x)
        for _ in range(_POWER_STEPS):
            v = self.H(scaled(reciprocal(problem.norm(v)), v))
        self.tau = spread(1 / torch.where(problem.norm(v) > 0, problem.norm(v), 1), x)
        self.P = _jacobian(self.prox, x - self.tau * self.gradient(x).detach())

    def gradient(self, x: Tensor) -> Tensor:
        terms = [term for term in self.problem.terms if term.function.has_gradient]
        return sum((term.gradient(x) for term in terms), torch.zeros_like(x))

    def prox(self, z: Tensor) -> Tensor:
        return self.rough[0].prox(z, self.tau) if self.rough else z

    def pulled_back(self, g: Tensor) -> Tensor:
        """u."""
        u, is_solved = self._solve(self.P(g), _MOST_STEPS)
        if not is_solved:
            warnings.warn(
                "The implicit gradient is unreliable: conjugate gradients did not converge. The "
                "minimiser may not be unique. Add a regulariser, or work in float64.",
                stacklevel=1,
            )
        return g + self.P(u) - self.tau * self.H(self.P(u))

    def warn_unless_met(self, move: Tensor) -> None:
        """Some of a Newton step shows how far the minimiser is, at the least."""
        newton, _ = self._solve(self.P(move), _CHECK_STEPS)
        distance = self.problem.norm(self.P(newton) + move)
        if not (distance <= _NEAR * self.problem.norm(self.x)).all():
            warnings.warn(
                f"The implicit gradient is that of a minimiser, but x is over {_NEAR:.1%} of its "
                "norm away from one, so it may be far off. Run more iterations.",
                stacklevel=4,
            )

    def _matrix(self, u: Tensor) -> Tensor:
        w = self.P(u)
        return w - self.P(w) + self.P(self.tau * self.H(w))

    @torch.no_grad()
    def _solve(self, b: Tensor, steps: int) -> tuple[Tensor, bool]:
        """Conjugate gradients, for each sample on its own."""
        dot, size = self.problem.dot, self.problem.norm(b)
        goal = max(10 * torch.finfo(b.dtype).eps, 1e-10) ** 2
        u = torch.zeros_like(b)
        direction = residual = scaled(reciprocal(size), b)
        squared, is_flat = dot(residual, residual), torch.zeros_like(size, dtype=torch.bool)
        best, least = u, squared
        for _ in range(steps):
            # Rounding leaves a little of b outside the matrix's range, and chasing that diverges.
            has_turned = (least <= _SLACK * goal) & (squared > 4 * least)
            if not (is_open := (squared > goal) & ~is_flat & ~has_turned).any():
                break
            image = self._matrix(direction)
            curvature = dot(direction, image)
            floor = torch.finfo(b.dtype).eps * dot(direction, direction)
            is_flat = is_flat | (is_open & ~(curvature > floor))
            length = ratio(squared, curvature) * (is_open & ~is_flat)
            u, residual = u + scaled(length, direction), residual - scaled(length, image)
            squared, before = dot(residual, residual), squared
            direction = residual + scaled(ratio(squared, before) * is_open, direction)
            is_better = (squared < least) | (least > _SLACK * goal)
            best, least = torch.where(spread(is_better, u), u, best), least.minimum(squared)
        return scaled(size, best), bool((least <= _SLACK * goal).all())


class _Minimiser(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fixed_point: Tensor, x: Tensor, pulled_back: Map) -> Tensor:
        ctx.pulled_back = pulled_back
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pulled_back(gradient), None, None


def _jacobian(function: Map, at: Tensor) -> Map:
    """Products with a symmetric Jacobian, which all share one evaluation's graph."""
    at = at.detach().requires_grad_()
    value = function(at)
    if not value.requires_grad:
        return torch.zeros_like
    return lambda v: torch.autograd.grad(value, at, v, retain_graph=True, materialize_grads=True)[0]


def _rough_terms(problem: Problem) -> list[Term]:
    return [term for term in problem.terms if not term.function.has_gradient]
