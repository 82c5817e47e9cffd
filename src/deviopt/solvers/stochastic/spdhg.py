"""Stochastic PDHG (Chambolle, Ehrhardt, Richtárik and Schönlieb 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_constant, require_count, require_one_of
from deviopt.problems import Problem
from deviopt.solvers.base import Preset, Settings, Solver, subset_count
from deviopt.solvers.primal_dual.splitting import Pair, Splitting, needs_duals
from deviopt.solvers.primal_dual.state import DualState
from deviopt.solvers.primal_dual.steps import StepSettings
from deviopt.solvers.traits import pays_for_subsets

_FIRST_BALANCING = 1


@dataclass(frozen=True)
class SPDHGState(DualState):
    z: Tensor
    """Kᵀμ."""
    z_bar: Tensor


@dataclass(frozen=True, kw_only=True)
class SPDHG(StepSettings, Solver[SPDHGState], is_consistent=True):
    """PDHG that updates one randomly drawn dual block at a time, with τσᵢ‖Kᵢ‖² < pᵢ.

    An iteration is an epoch: on average it projects each view once. It needs far fewer epochs
    than PDHG needs iterations, but on small images the many small steps cost more than they save.

    Args:
        subsets: By default the divisor of the number of views that is nearest 25.
        rule: "original" takes `sampling` as it is. "improved" draws in proportion to ‖Kᵢ‖, which
            allows τ = γ/Σ‖Kᵢ‖ (Delplancke and colleagues 2020).
        sampling: "balanced" gives the data's subsets half of the draws, "uniform" gives all
            blocks the same, and a list gives each its own: the subsets, then the regularisers.

    `StepSettings` explains the rest.
    """

    subsets: int | None = None
    rule: str = "original"
    sampling: str | Sequence[float] = "balanced"
    seed: int = 0
    needs = staticmethod(needs_duals)
    presets = (
        Preset("spdhg_six_subsets", 170, pays_for_subsets, subsets=6, diagonal=True).because(
            "It takes priors that are not smooth, and its subsets pay on PET and on volumes."
        ),
        Preset("spdhg"),
        Preset("spdhg_diagonal", diagonal=True),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("seed", self.seed, least=0)
        require_one_of("rule", self.rule, ("original", "improved"))
        if self.rule == "improved" and self.sampling != "balanced":
            raise InputError("The improved rule sets the probabilities itself. Leave sampling out.")

    def init(self, problem: Problem, x0: Tensor) -> SPDHGState:
        subsets = subset_count(problem, self.subsets)
        splitting = Splitting.of(problem, diagonal=bool(self.diagonal), subsets=subsets)
        splitting.warn_unless_diagonal(self)
        steps = self.initial_steps(problem, splitting, self._chances(splitting))
        start, zero = Pair(x0, splitting.zero_duals(problem)), torch.zeros_like(x0)
        return SPDHGState(x0, start.duals, steps, start, start, 0, zero, zero)

    def step(self, problem: Problem, state: SPDHGState) -> SPDHGState:
        random = np.random.default_rng([self.seed, state.iteration])
        state = state.advanced(problem, _FIRST_BALANCING)
        steps = state.steps
        splitting, p = steps.splitting, np.asarray(steps.chances)
        draws = round(splitting.data_blocks / p[: splitting.data_blocks].sum())
        x, duals, z, z_bar = state.x, list(state.duals), state.z, state.z_bar
        for i in random.choice(len(p), draws, p=p):
            x = splitting.prox(torch.addcmul(x, steps.tau, z_bar, value=-1), steps.tau)
            term, sigma, before = splitting.blocks[i].term, steps.sigmas[i], duals[i]
            duals[i] = term.function.conjugate_prox(before + sigma * term.operator(x), sigma)
            change = term.operator.adjoint(duals[i] - before)
            z = z + change
            z_bar = torch.add(z, change, alpha=1 / p[i])
        return replace(state, x=x, duals=tuple(duals), z=z, z_bar=z_bar)

    def _chances(self, splitting: Splitting) -> list[float]:
        count, subsets = len(splitting.blocks), splitting.data_blocks
        if self.rule == "improved":
            norms = [torch.as_tensor(block.columns).max() for block in splitting.blocks]
            require_constant("With rule='improved', whose draws depend on it, the operator", norms)
            odds = [norm.item() for norm in norms]
        elif self.sampling == "balanced":
            odds = [1 / (subsets if i < subsets else count - subsets) for i in range(count)]
        elif self.sampling == "uniform":
            odds = [1.0] * count
        elif isinstance(self.sampling, str):
            raise InputError(
                f"sampling must be 'balanced', 'uniform' or a list: {self.sampling!r}."
            )
        elif len(odds := list(self.sampling)) != count or not all(0 < p < np.inf for p in odds):
            raise InputError(
                f"sampling needs {count} probabilities above 0: one for each of the {subsets} "
                "subsets, then one for each regulariser that has a dual variable."
            )
        return [chance / sum(odds) for chance in odds]

    def variants(self, problem: Problem) -> list[Settings]:
        most = problem.operator.views * problem.data.function.can_split
        split = [{"diagonal": True, "subsets": n} for n in (3, 6, 12, 24) if n <= most]
        return split or [{"diagonal": True}, {"diagonal": False}]
