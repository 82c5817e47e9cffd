"""Subsets with learned steps, under a guard that can hand over to a method with a proof."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from deviopt.devices import full_precision
from deviopt.errors import require_count, require_positive
from deviopt.functions import KullbackLeibler, LeastSquares, NonNegativity
from deviopt.learnable import mapped
from deviopt.problems import Problem
from deviopt.samples import spread
from deviopt.solvers.base import Solver, State
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.subsets import fused
from deviopt.solvers.learned.subsets.dealing import Dealing
from deviopt.solvers.learned.subsets.design import StepDesign, formula_for, is_ct_volume
from deviopt.solvers.learned.subsets.guard import MOST_FAILURES, SETTLING, Watch
from deviopt.solvers.learned.subsets.handover import safe_steps, successor_for, suits_quasi_newton
from deviopt.solvers.learned.subsets.scales import Scales, has_a_dual, is_stiff
from deviopt.solvers.learned.subsets.update import Steps, Variables, update

_MARGIN = 1.15  # training makes do with steps that are this much too long
_SLOW = 10  # epochs in which the moves have not halved; the quasi-Newton solver is then quicker
_REFRESH = 32  # epochs; z is then summed anew, against drift by rounding
_GEARS = 2  # an image that drifts is handed over instead


@dataclass(frozen=True)
class SubsetsState(State):
    scales: Scales
    watch: Watch
    variables: Variables | None
    steps: Steps | None = None
    epoch: int = 0
    changed_at: int = -SETTLING
    """The epoch after which the guard last stepped in."""
    is_handed_over: bool = False
    successor: tuple[Solver[Any], Any] | None = None
    """Another solver and its state, if that has taken over."""

    def objective(self, problem: Problem) -> Tensor:
        if self.successor is not None:
            value: Tensor = self.successor[1].objective(problem)
            return value
        with full_precision(self.x.device):  # by subsets, to hold no copy of the whole data
            terms = *self.scales.dealing.terms(problem), *problem.priors
            return torch.stack([term(self.x) for term in terms]).sum(0)


class GuardedSubsets(LearnedSolver[SubsetsState]):
    """SPDHG with a filter on each subset's dual step, and a step for each pixel.

    It takes weighted least squares or counts, of images or volumes, with bounds and one prior. An
    iteration is an epoch, for one A and one Aᵀ. A formula gives the steps, and small networks
    correct them. Trained, it ships as "subsets-ct" and "subsets-pet".

    It converges whatever the networks do, but F need not fall at every epoch. If the image's moves
    grow or cease to fall, the steps are shortened, as the diagnostic "rejected" records. After
    eight such failures, or `learned` epochs, a method with a proof takes over for the whole batch,
    as "handed_over" records. On an image, `GuardedQuasiNewton` also takes over a slow run.

    Args:
        subsets: By default 10, or about 25 for counts, but no more than leave six views in each.
            A number nearby may be taken, to keep opposite views apart.
        width: Of the image network.
        step: This and the next four are factors on the constants of the `Formula`.
        learned: The most epochs to take with the formula's or the learned steps.
    """

    def __init__(
        self,
        subsets: int | None = None,
        width: int = 8,
        *,
        step: float = 1.0,
        balance: float = 1.0,
        prior_step: float = 1.0,
        sharpening: float = 1.0,
        momentum: float = 1.0,
        learned: int = 2000,
    ) -> None:
        factors = {"step": step, "balance": balance, "prior_step": prior_step}
        factors |= {"sharpening": sharpening, "momentum": momentum}
        super().__init__(subsets=subsets, width=width, **factors, learned=learned)
        self.factors = {name: require_positive(name, value) for name, value in factors.items()}
        self.subsets = None if subsets is None else require_count("subsets", subsets)
        self.learned = require_count("learned", learned, least=0)
        self.design = StepDesign(require_count("width", width))
        self.eval()

    @staticmethod
    def needs(problem: Problem) -> str | None:
        A, fit, priors = problem.operator, problem.data.function, problem.priors
        if type(fit) not in (LeastSquares, KullbackLeibler) or fit.data() is None:
            return f"least squares or Poisson counts, but the data term is {problem.data}"
        if problem.is_emission and not isinstance(problem.box, NonNegativity):
            return "the constraint x ≥ 0, and the problem has none"
        if len(problem.shape) < 2 or problem.y.is_complex():
            return "real images or volumes"
        if A.view_axis >= len(A.output_shape) - 1 or A.is_orthogonal:
            return "an operator whose data are views of a detector"
        if len(priors) > 1:
            return f"at most one prior, but the problem has {len(priors)}"
        for prior in priors:
            is_smooth = prior.is_smooth or (problem.is_emission and is_stiff(prior))
            if not (prior.function.is_convex and (is_smooth or has_a_dual(prior))):
                return f"a convex prior that is smooth or a total variation, but {prior} is not"
        return None

    def default_start(self, problem: Problem) -> str:
        return problem.starts[0]

    def init(self, problem: Problem, x0: Tensor) -> SubsetsState:
        x = x0 if problem.box is None else problem.box.prox(x0, 1.0)
        scales = Scales.of(problem, x, Dealing.of(problem, self.subsets))
        watch = Watch.begun(problem.ones(), _GEARS * is_ct_volume(problem))
        return SubsetsState(x, scales, watch, None)

    def step(self, problem: Problem, state: SubsetsState) -> SubsetsState:
        if not torch.is_grad_enabled():  # only then is anything overwritten
            variables, steps = mapped((state.variables, state.steps), _cloned)
            state = replace(state, variables=variables, steps=steps)
        return self.step_in_place(problem, state)

    def step_in_place(self, problem: Problem, state: SubsetsState) -> SubsetsState:
        if not state.is_handed_over and self._has_to_hand_over(problem, state):
            state = self._handed_over(problem, state)
        if state.successor is not None:
            solver, theirs = state.successor
            theirs = solver.step(problem, theirs)
            return replace(state, x=theirs.x, successor=(solver, theirs), epoch=state.epoch + 1)
        blocks, is_fused = state.scales.blocks, fused.suits(state.x)
        steps = self._steps(problem, state, is_fused)
        v = state.variables or Variables.at(problem, state.x, blocks)
        v = replace(v, x=state.x.clone(memory_format=torch.contiguous_format), duals=[*v.duals])
        if state.variables and (state.epoch % _REFRESH == 0 or state.epoch == state.changed_at):
            v.z = v.z.zero_() if is_fused else torch.zeros_like(v.z)
            for block, dual in zip(blocks, v.duals, strict=True):
                v.z += block.term.operator.adjoint(dual)
        take = (
            fused.FusedUpdate(problem, v, steps) if is_fused else partial(update, problem, v, steps)
        )
        order: Any = range(len(blocks))
        if state.is_handed_over:
            order = np.random.default_rng(state.epoch).integers(len(blocks), size=len(blocks))
        for i in order:
            take(i, blocks[i])
        new = replace(state, x=v.x, variables=v, steps=steps, epoch=state.epoch + 1)
        return new if state.is_handed_over else _guarded(problem, state.x, v, new)

    def fakes_settling(self, state: SubsetsState) -> bool:
        return state.epoch < state.changed_at + SETTLING

    def diagnose(self, problem: Problem, state: SubsetsState) -> dict[str, Tensor]:
        failed = state.watch.has_failed & (not state.is_handed_over)
        return {"rejected": failed, "handed_over": torch.full_like(failed, state.is_handed_over)}

    def _steps(self, problem: Problem, state: SubsetsState, is_fused: bool) -> Steps:
        """They are renewed ever less often, and for a sample whose pace has just changed."""
        n, period = state.epoch, 2 if state.epoch < 8 else 4 if state.epoch < 32 else 16
        last, is_due = state.steps, n == 1 or n % period == 0
        if last is not None and (state.is_handed_over or not (is_due or n == state.changed_at)):
            return last
        usual = formula_for(problem)
        formula = usual._replace(**{k: getattr(usual, k) * v for k, v in self.factors.items()})
        formula = formula._replace(step=formula.step * state.scales.dealing.caution)
        damping = state.watch.damping * (_MARGIN if self.training else 1)
        pace = formula, damping, state.watch.gear
        design = partial(self.design.forward, problem, state.scales, state.x, n, *pace)
        if last is None:
            return design(fused.empty_maps(problem, state.x) if is_fused else None)
        if is_due or not problem.batch_shape:
            return design(last.maps if is_fused else None)
        return design().where(state.watch.has_changed, last)

    def _has_to_hand_over(self, problem: Problem, state: SubsetsState) -> bool:
        has_just_failed = state.epoch == state.changed_at
        is_hopeless = has_just_failed and bool((state.watch.failures >= MOST_FAILURES).any())
        may_be_slow = state.epoch > _SLOW and not self.training and suits_quasi_newton(problem)
        is_slow = may_be_slow and bool((state.watch.idle > _SLOW).any())
        return is_hopeless or is_slow or state.epoch >= self.learned

    def _handed_over(self, problem: Problem, state: SubsetsState) -> SubsetsState:
        state = replace(state, is_handed_over=True, changed_at=state.epoch)
        if (solver := successor_for(problem, is_trained=bool(self.trained_for))) is None:
            return replace(state, variables=None, steps=safe_steps(problem, state.scales, state.x))
        successor = solver, solver.init(problem, state.x)
        return replace(state, variables=None, steps=None, successor=successor)


@torch.no_grad()
def _watched(problem: Problem, before: Tensor, state: SubsetsState) -> Watch:
    ndim, flat_image = len(problem.shape), math.prod(problem.shape) ** 0.5 * state.scales.intensity
    move = state.x - before
    size = vector_norm(before.flatten(-ndim), dim=-1).maximum(flat_image)
    shift = 1 - 2 * state.scales.is_well_measured(move) if is_ct_volume(problem) else 1
    return state.watch.after(move.flatten(-ndim), size, state.epoch, shift)


def _guarded(problem: Problem, before: Tensor, v: Variables, state: SubsetsState) -> SubsetsState:
    """A sample that has blown up goes back to where its epoch began, and its duals start anew."""
    watch = _watched(problem, before, state)
    state = replace(state, watch=watch)
    if not watch.has_changed.any():
        return state

    def reset(values: Any) -> Any:
        if values is None:
            return None
        fill = values.masked_fill if torch.is_grad_enabled() else values.masked_fill_
        return fill(spread(watch.has_blown_up, values), 0)

    x = torch.where(spread(watch.has_blown_up, before), before, state.x)
    return replace(state, x=x, variables=replace(mapped(v, reset), x=x), changed_at=state.epoch)


def _cloned(leaf: Any) -> Any:
    return leaf.clone() if isinstance(leaf, Tensor) else leaf
