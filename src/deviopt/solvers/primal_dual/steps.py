"""Step sizes of primal-dual methods, all within their convergence condition.

Each term has a weight w, which trades dual against primal progress: σ = ρ·w/rows. Then τ is the
longest step that the condition allows, times ρ. With w = 1/γ these are the textbook rules.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.problems import Problem
from deviopt.runtime.samples import at_least, like, ratio, root, squares, total, unsqueezed
from deviopt.solvers.primal_dual.splitting import Diagonal, Pair, Splitting

_SMOOTH_SHARE = 0.55  # of L; at the limit of ½ the stiffest mode would hardly decay
_LARGEST_CHANGE = 3.0  # of a weight in one balancing
_CONCAVITY_MARGIN = 2.0  # σ must outweigh what is linearised, or the iterates cycle


@dataclass(frozen=True, kw_only=True)
class StepSettings:
    """How a primal-dual solver chooses its steps.

    Args:
        gamma: σᵢ = ρ/(gamma·‖Kᵢ‖): one number, or one for each term with a dual variable. By
            default each is balanced from the iterates a few times early on, and is then fixed.
        sigma: Your own dual step; `tau` likewise. One is enough, and implies the other.
        diagonal: A step for each entry, from the absolute row and column sums.
        rho: The share of the longest safe steps, below 1.
    """

    gamma: float | Sequence[float] | None = None
    sigma: float | None = None
    tau: float | None = None
    diagonal: bool | None = False
    rho: float = 0.99

    def __post_init__(self) -> None:
        for name in ("gamma", "sigma", "tau"):
            if getattr(self, name) is not None:
                for value in np.ravel(getattr(self, name)).tolist():
                    require_positive(name, value)
        if require_positive("rho", self.rho) >= 1:
            raise InputError(f"Convergence needs rho < 1, but it is {self.rho}.")
        if (self.sigma or self.tau) and (self.gamma or self.diagonal):
            raise InputError(
                "sigma and tau replace gamma and diagonal. Give one kind or the other."
            )

    @property
    def balances(self) -> bool:
        return not (self.gamma or self.sigma or self.tau)

    def initial_steps(
        self, problem: Problem, splitting: Splitting, chances: Sequence[float] | None = None
    ) -> Steps:
        """`chances` are the blocks' probabilities in a stochastic method."""
        groups = len({block.group for block in splitting.blocks})
        ones = problem.ones()
        gammas = self.gamma if isinstance(self.gamma, Sequence) else [self.gamma or 1] * groups
        if len(gammas) != groups:
            raise InputError(f"gamma must be one number or {groups}: the data's, then the rest.")
        steps = Steps(splitting, tuple(ones / gamma for gamma in gammas), ones, self.rho, chances)
        if self.balances:
            steps = steps.with_weights(_guessed_weights(problem, splitting))
            return replace(steps, first_weights=steps.weights)
        return steps if self.gamma else self._checked(steps)

    def _checked(self, steps: Steps) -> Steps:
        norms = [block.term.operator.differentiable_norm() for block in steps.splitting.blocks]
        loads = [torch.as_tensor(norm, dtype=torch.float64).cpu() ** 2 for norm in norms]
        half = torch.as_tensor(steps.splitting.lipschitz, dtype=torch.float64).cpu().max() / 2
        if steps.chances is not None:
            load = torch.stack([*map(torch.div, loads, steps.chances)]).max()
            rule, facts = "τ·σ·‖Kᵢ‖² < pᵢ for every block i", f"max ‖Kᵢ‖²/pᵢ = {load:.4g}"
        else:
            load = sum(loads, torch.zeros_like(half))
            rule, facts = "σ·τ·‖K‖² < 1", f"‖K‖² ≤ {load:.4g}"
            if half:
                rule, facts = "1/τ − σ·‖K‖² > L/2", f"{facts} and L = {2 * half:.4g}"
        tau = self.tau or self.rho / ((self.sigma or 0) * load + half)
        sigma = self.sigma or self.rho * (1 / tau - half).relu() / (load or 1)
        if not 1 / tau - sigma * load > half:
            raise InputError(
                f"The steps σ = {sigma:.4g} and τ = {tau:.4g} break the convergence condition "
                f"{rule}, where {facts}. Shorten them, or leave them out."
            )
        return replace(steps, given=(like(sigma, steps.ones), like(tau, steps.ones)))


@dataclass(frozen=True)
class Steps:
    """σ for each block and τ, shaped to broadcast. `ones` has the batch's shape."""

    splitting: Splitting
    weights: tuple[Tensor, ...]
    ones: Tensor
    rho: float
    chances: Sequence[float] | None = None
    given: tuple[Diagonal, Diagonal] | None = None
    first_weights: tuple[Tensor, ...] = ()
    """The guesses that balancing starts from; empty if the steps are fixed."""

    sigmas: list[Diagonal] = field(init=False)
    tau: Tensor = field(init=False)

    def __post_init__(self) -> None:
        # Not on first use, which could be outside the graph or in a step that is recomputed.
        object.__setattr__(self, "sigmas", self._sigmas())
        object.__setattr__(self, "tau", self._tau())

    def _sigmas(self) -> list[Diagonal]:
        if self.given:
            return [self.given[0]] * len(self.splitting.blocks)
        return [
            self.rho * unsqueezed(self.weights[block.group], block.term.ndim) / block.rows
            for block in self.splitting.blocks
        ]

    def _tau(self) -> Tensor:
        blocks, smooth = self.splitting.blocks, self.splitting.smooth
        ndim = len((smooth[0] if smooth else blocks[0].term).operator.input_shape)
        ones = unsqueezed(self.ones, ndim)
        if self.given:
            return self.given[1] * ones
        loads = [unsqueezed(self.weights[block.group], ndim) * block.columns for block in blocks]
        if self.chances is None:
            lipschitz = like(self.splitting.lipschitz, ones)
            return self.rho / sum(loads, _SMOOTH_SHARE * lipschitz * ones)
        return self.rho / reduce(torch.maximum, map(torch.div, loads, self.chances))

    def with_weights(self, weights: Sequence[Tensor]) -> Steps:
        """Other weights, raised where a non-convex term needs it."""
        least = {
            block.group: _CONCAVITY_MARGIN * block.term.function.concavity * block.row
            for block in self.splitting.blocks
        }
        return replace(self, weights=tuple(at_least(w, least[i]) for i, w in enumerate(weights)))

    def balanced(self, problem: Problem, move: Pair) -> Steps:
        """Bring each weight halfway to the ratio in which its dual and x have just moved.

        That ratio minimises the distance to be travelled in the method's own norm (Applegate and
        colleagues 2021).
        """
        weights = []
        for group, weight in enumerate(self.weights):
            pairs = zip(self.splitting.blocks, move.duals, strict=True)
            members = [(block, dual) for block, dual in pairs if block.group == group]
            dual = sum(total(b.rows * squares(mu), b.term.ndim) for b, mu in members)
            columns = sum(block.columns for block, _ in members) / len(members)
            primal = total(columns * squares(move.x), len(problem.shape))
            wish = root(ratio(torch.as_tensor(dual), primal)).to(weight)
            change = root(wish / weight).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            weight = torch.where(wish > 0, weight * change, weight)
            # A smooth term's dual follows x the faster the larger σ is, which would feed itself.
            is_smooth = members[0][0].term.function.has_gradient
            weights.append(weight.minimum(self.first_weights[group]) if is_smooth else weight)
        return self.with_weights(weights)

    def residual(self, problem: Problem, before: Pair, after: Pair) -> Tensor:
        """‖after − before‖/‖after‖, weighted by the inverse steps: 0 only at a saddle point."""

        def squared(pair: Pair) -> Tensor:
            parts = zip(self.splitting.blocks, pair.duals, self.sigmas, strict=True)
            duals = (total(squares(dual) / sigma, block.term.ndim) for block, dual, sigma in parts)
            return sum(duals, total(squares(pair.x) / self.tau, len(problem.shape)))

        change = squared(after - before)
        return torch.where(change == 0, 0, change / squared(after)).sqrt()


def _guessed_weights(problem: Problem, splitting: Splitting) -> list[Tensor]:
    """From each function's own guess at σ. One that has none takes the others' share of τ."""
    blocks = list({block.group: block for block in splitting.blocks}.values())
    weights = []
    for index, block in enumerate(blocks):
        size = problem.intensity * block.row
        if index == 0 and splitting.data_blocks:
            size = problem.y.abs().flatten(-block.term.ndim).mean(-1)
        sigma = block.term.function.dual_step(torch.where(size > 0, size, 1))
        weights.append(sigma * block.row if sigma is not None and (sigma > 0).all() else None)
    ones = problem.zeros().real + 1
    columns = [(block.columns * ones).flatten(-len(problem.shape)).mean(-1) for block in blocks]
    pairs = list(zip(weights, columns, strict=True))
    load = next((w * c for w, c in pairs if w is not None), torch.ones_like(problem.intensity))
    return [load / c if w is None else w for w, c in pairs]
