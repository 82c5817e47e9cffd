"""Nesterov's estimate function, which gives the guard the rate O(1/n²) for any proposer.

    ψ(x) = ½‖x − x₀‖² + c + ⟨s, x − x₀⟩ + S·g(x)

is a weighted sum of f's tangents, with total weight S, plus S·g. While S·F(x) ≤ min ψ, the gap is
at most ‖x₀ − x*‖²/(2S). The proof is in `docs/methods.md`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deviopt.problems import Point, Problem
from deviopt.runtime.samples import like, scaled, spread, widened

_TRIALS = 12  # doublings or halvings of a credit in one iteration
_EXPONENTS = (-8, 60)


@dataclass(frozen=True)
class EstimateFunction:
    """ψ, in float64. Its large terms cancel in the test that it is there for."""

    x0: Tensor
    s: Tensor
    c: Tensor
    S: Tensor
    exponent: Tensor
    """The last credit was 2 to this power, over L."""

    @classmethod
    def at(cls, problem: Problem, x0: Tensor) -> EstimateFunction:
        x0, zero = widened(x0), widened(0 * problem.ones())
        return cls(x0, torch.zeros_like(x0), zero, zero, zero)

    def credited(
        self, problem: Problem, z: Point, gradient: Tensor, value: Tensor
    ) -> EstimateFunction:
        """With the tangent at z, at the largest weight that F = `value` pays for."""
        tangent, unit = self._tangent(problem, z, gradient), 1 / _lipschitz(problem)

        def holds(exponent: Tensor) -> Tensor:
            trial = self._plus(unit * 2**exponent, *tangent)
            return trial.S * value <= trial._minimum(problem)

        with torch.no_grad():  # min ψ − S·F is concave in the weight, so one direction will do
            exponent, is_rising = self.exponent, holds(self.exponent)
            best, is_open = torch.where(is_rising, exponent, -torch.inf), torch.ones_like(is_rising)
            for _ in range(_TRIALS):
                exponent = (exponent + torch.where(is_rising, 1, -1) * is_open).clamp(*_EXPONENTS)
                best = torch.where(is_open & (is_paid := holds(exponent)), exponent, best)
                is_open = is_open & (is_paid == is_rising) & (exponent > _EXPONENTS[0])
                if not is_open.any():
                    break
        return replace(self._plus(unit * 2**best, *tangent), exponent=best.clamp(min=_EXPONENTS[0]))

    def is_behind(self, problem: Problem, n: int, theta: float) -> Tensor:
        """Whether S is short of what the bound at iteration n needs."""
        return theta * n**2 / (4 * _lipschitz(problem)) > self.S

    def caught_up(
        self, problem: Problem, x: Tensor, wanted: Tensor
    ) -> tuple[EstimateFunction, Point]:
        """One step of Nesterov's for the `wanted` samples: three operator calls."""
        L = _lipschitz(problem)
        a = (1 + (1 + 4 * L * self.S).sqrt()) / (2 * L)
        z = problem.point(x + scaled(a / (self.S + a), like(self._minimiser(problem), x) - x))
        gradient, step = problem.gradient(z), 1 / problem.lipschitz
        plain = problem.point(problem.prox(z.x - step * gradient, step))
        return self._plus(a * wanted, *self._tangent(problem, z, gradient)), plain

    def _tangent(self, problem: Problem, z: Point, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Its value at x₀, and its slope."""
        slope = widened(gradient)
        return problem.smooth_value(z) + problem.dot(slope, self.x0 - z.x), slope

    def _plus(self, a: Tensor, height: Tensor, slope: Tensor) -> EstimateFunction:
        return replace(self, s=self.s + scaled(a, slope), c=self.c + a * height, S=self.S + a)

    def _minimiser(self, problem: Problem) -> Tensor:
        return problem.prox(self.x0 - self.s, spread(self.S.clamp(min=1e-30), self.s))

    def _minimum(self, problem: Problem) -> Tensor:
        v = self._minimiser(problem)
        smooth = self.c + problem.dot(self.s + (v - self.x0) / 2, v - self.x0)
        return smooth + self.S * problem.nonsmooth_value(v)


def _lipschitz(problem: Problem) -> Tensor:
    """L for each sample."""
    L = problem.lipschitz
    return widened(problem.ones()) * (
        L.reshape(problem.batch_shape) if isinstance(L, Tensor) and L.ndim else L
    )
