"""Subsets with learned steps, under a guard that can hand over to a method with a proof."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

from deviopt.errors import require_count, require_positive
from deviopt.functions import GeneralisedGaussian, KullbackLeibler, LeastSquares, NonNegativity
from deviopt.problems import Problem
from deviopt.runtime.learnable import mapped
from deviopt.runtime.samples import spread
from deviopt.solvers.base import Preset, Settings, Solver, State
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.subsets import fused
from deviopt.solvers.learned.subsets.dealing import Dealing
from deviopt.solvers.learned.subsets.design import StepDesign, formula_for, is_ct_volume
from deviopt.solvers.learned.subsets.guard import MOST_FAILURES, SETTLING, Watch
from deviopt.solvers.learned.subsets.handover import SafeState, successor_for, suits_quasi_newton
from deviopt.solvers.learned.subsets.scales import Scales, has_a_dual, is_stiff
from deviopt.solvers.learned.subsets.update import REFRESH, Steps, Variables
from deviopt.solvers.stochastic.em import priors_of
from deviopt.solvers.traits import is_ct

_MARGIN = 1.15  # training makes do with steps that are this much too long
_SLOW = 10  # epochs in which the moves have not halved; the quasi-Newton solver is then quicker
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
    handed_over: Tensor | None = None
    """Per sample, whether the `successor` has taken over. None while no sample has been."""
    successor: tuple[Solver[Any], Any] | None = None
    """Another solver, and its state."""
    is_finished: bool = False
    """Whether every sample has been handed over."""
    settles_at: int = 0
    """The epoch before which the steps are too new for the path to say anything."""

    def objective(self, problem: Problem) -> Tensor:
        if self.is_finished and self.successor is not None:
            return self.successor[1].objective(problem)
        return super().objective(problem)

    def objective_at(self, problem: Problem, x: Tensor) -> Tensor:
        return self.scales.dealing.objective(problem, x)


class GuardedSubsets(LearnedSolver[SubsetsState], is_consistent=True):
    """SPDHG with a filter on each subset's dual step, and a step for each pixel.

    It takes weighted least squares or counts, of images or volumes, with bounds and one prior. An
    iteration is an epoch, for one A and one Aᵀ. A formula gives the steps, and small networks
    correct them. Trained, it ships as "subsets-ct" and "subsets-pet".

    It converges whatever the networks do, but F need not fall at every epoch. If the image's moves
    grow or cease to fall, the steps are shortened, as the diagnostic "rejected" records. After
    eight such failures, or `learned` epochs, a method with a proof takes over that sample, as
    "handed_over" records. On an image, `GuardedQuasiNewton` takes over a slow run, with its batch.

    Args:
        subsets: By default 10, or about 25 for counts, but no more than leave six views in each.
            A number nearby may be taken, to keep opposite views apart.
        width: Of the image network.
        step: This and the next four are factors on the constants of the `Formula`.
        learned: The most epochs to take with the formula's or the learned steps.
    """

    copies = 11.5, 3.7
    copies_for: ClassVar = {GeneralisedGaussian: -4}  # every other prior has a dual variable
    presets = (
        Preset("subsets-ct", 40, is_ct).because(
            "It is trained for CT of images and volumes, with exact TV too, in little memory."
        ),
        Preset(
            "subsets-pet", 90, lambda problem: problem.is_emission and priors_of(problem)
        ).because("It is trained for PET with relative differences or TV, in 2-D and 3-D."),
    )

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
        super().__init__()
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
            if state.successor is not None and isinstance(theirs := state.successor[1], SafeState):
                theirs = replace(theirs, variables=mapped(theirs.variables, _cloned))
                state = replace(state, successor=(state.successor[0], theirs))
        return self.step_in_place(problem, state)

    def step_in_place(self, problem: Problem, state: SubsetsState) -> SubsetsState:
        if not state.is_finished and (leaving := self._leaving(problem, state)) is not None:
            state = self._handed_over(problem, state, leaving)
        if state.successor is None or state.handed_over is None:
            return self._epoch(problem, state)
        solver, theirs = state.successor
        theirs = solver.step(problem, theirs)
        if state.is_finished:
            return replace(state, x=theirs.x, successor=(solver, theirs), epoch=state.epoch + 1)
        ours = self._epoch(problem, state)
        x = torch.where(spread(state.handed_over, ours.x), theirs.x, ours.x)
        return replace(ours, x=x, successor=(solver, theirs))

    def fakes_settling(self, state: SubsetsState) -> bool:
        return state.epoch < max(state.changed_at + SETTLING, state.settles_at)

    def diagnose(self, problem: Problem, state: SubsetsState) -> dict[str, Tensor]:
        failed = state.watch.has_failed
        handed_over = torch.zeros_like(failed) if state.handed_over is None else state.handed_over
        return {"rejected": failed & ~handed_over, "handed_over": handed_over}

    def _epoch(self, problem: Problem, state: SubsetsState) -> SubsetsState:
        blocks = state.scales.blocks
        steps = self._steps(problem, state, fused.suits(state.x))
        v = state.variables or Variables.at(problem, state.x, blocks)
        n, order = state.epoch, range(len(blocks))
        is_stale = n > 0 and (n % REFRESH == 0 or n == state.changed_at)
        v = fused.epoch(problem, replace(v, x=state.x), steps, blocks, order, is_stale)
        new = replace(state, x=v.x, variables=v, steps=steps, epoch=state.epoch + 1)
        return _guarded(problem, state.x, v, new)

    def _steps(self, problem: Problem, state: SubsetsState, is_fused: bool) -> Steps:
        """They are renewed ever less often, and for a sample whose pace has just changed."""
        n, period = state.epoch, 2 if state.epoch < 8 else 4 if state.epoch < 32 else 16
        last, is_due = state.steps, n == 1 or n % period == 0
        if last is not None and not (is_due or n == state.changed_at):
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

    def _leaving(self, problem: Problem, state: SubsetsState) -> Tensor | None:
        """The samples to hand over now, if there are any."""
        watch, has_just_failed = state.watch, state.epoch == state.changed_at
        is_quick = suits_quasi_newton(problem)
        may_be_slow = is_quick and state.epoch > _SLOW and not self.training
        if not (has_just_failed or may_be_slow or state.epoch >= self.learned):
            return None
        leaving = (watch.failures >= MOST_FAILURES) | ((watch.idle > _SLOW) & may_be_slow)
        leaving = leaving | (state.epoch >= self.learned)
        if state.handed_over is not None:
            leaving = leaving & ~state.handed_over
        if not leaving.any():
            return None
        return torch.ones_like(leaving) if is_quick else leaving  # it is no loss to the others

    def _handed_over(self, problem: Problem, state: SubsetsState, leaving: Tensor) -> SubsetsState:
        """The successor starts anew, which can happen once for each sample."""
        handed_over = leaving if state.handed_over is None else state.handed_over | leaving
        state = replace(state, handed_over=handed_over, is_finished=bool(handed_over.all()))
        if state.is_finished:
            state = replace(state, variables=None, steps=None)
        solver = successor_for(problem, state.scales, is_trained=bool(self.trained_for))
        # A slow method's first steps look like the end of the quick one's path.
        wait = SETTLING if suits_quasi_newton(problem) else max(SETTLING, state.epoch // 2)
        return replace(
            state, successor=(solver, solver.init(problem, state.x)), settles_at=state.epoch + wait
        )

    def variants(self, problem: Problem) -> list[Settings]:
        usual = {"prior_step": 1.0, "momentum": 1.0}
        return [{"step": s, "balance": b, **usual} for s, b in ((1.0, 1.0), (1.4, 1.7))]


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
    if state.handed_over is not None:  # what becomes of those no longer matters
        watch = replace(watch, has_changed=watch.has_changed & ~state.handed_over)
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
