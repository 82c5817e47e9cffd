"""Epochs with learned steps. They are quick, but only `solver` adds the promise to converge."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.allocation import empty
from deviopt.runtime.graphs import may_hold
from deviopt.runtime.learnable import mapped
from deviopt.runtime.samples import spread
from deviopt.solvers.base import Solver, State
from deviopt.solvers.fallback import SETTLING
from deviopt.solvers.learned.subsets import fused
from deviopt.solvers.learned.subsets.design import ONSET, StepDesign, formula_for
from deviopt.solvers.learned.subsets.guard import MOST_FAILURES, Watch, length_of
from deviopt.solvers.learned.subsets.scales import Scales
from deviopt.solvers.learned.subsets.split import Split
from deviopt.solvers.learned.subsets.update import REFRESH, Steps, Variables
from deviopt.solvers.starts import best_start

_MARGIN = 1.15


@dataclass(frozen=True)
class SubsetsState(State):
    """Each of its tensors starts with the batch's axes."""

    scales: Scales
    variables: Variables | None
    steps: Steps | None
    epoch: int

    counters = ("epoch",)

    def objective_at(self, problem: Problem, x: Tensor) -> Tensor:
        return self.scales.split.objective(problem, x)


@dataclass(frozen=True)
class LearnedState(SubsetsState):
    watch: Watch


class Epochs(Solver[Any]):
    """What the learned and the safe epochs share."""

    is_listed = False

    def step(self, problem: Problem, state: SubsetsState) -> Any:
        if not torch.is_grad_enabled():  # only then is anything overwritten
            variables, steps = mapped((state.variables, state.steps), _each(torch.clone))
            state = replace(state, variables=variables, steps=steps)
        return self.step_in_place(problem, state)

    def selected(self, state: SubsetsState, pick: Callable[[Tensor], Tensor]) -> SubsetsState:
        return mapped(state, _each(pick))


@dataclass(frozen=True)
class LearnedEpochs(Epochs):
    """`factors` scale the formula's constants.

    A trainee's steps are too long, which leaves a margin afterwards. It has no guard, which would
    hide unstable steps from the loss, and so reward ever longer ones.
    """

    design: StepDesign
    subsets: int | None
    factors: dict[str, float]
    is_a_trainee: bool

    def default_start(self, problem: Problem) -> str:
        return best_start(problem)

    def init(self, problem: Problem, x0: Tensor) -> LearnedState:
        x = x0 if problem.box is None else problem.box.prox(x0, 1.0)
        scales = Scales.of(problem, x, Split.of(problem, self.subsets))
        return LearnedState(x, scales, None, None, 0, Watch.begun(x, problem.ones()))

    def phase(self, state: LearnedState) -> Hashable | None:
        return None if torch.is_grad_enabled() else _schedule(state.epoch)

    def step_in_place(self, problem: Problem, state: LearnedState) -> LearnedState:
        (redesigns, refreshes), scales = _schedule(state.epoch), state.scales
        steps = state.steps
        if steps is None or redesigns:
            steps = self._designed(problem, state)
        blocks = scales.blocks(problem)
        x, v = fused.epoch(
            problem,
            state.x,
            state.variables or Variables.at(problem, blocks),
            steps.damped(_MARGIN * problem.ones() if self.is_a_trainee else state.watch.damping),
            [*enumerate(blocks)] * scales.split.repeats,
            blocks if refreshes else None,
        )
        if self.is_a_trainee:
            watch = replace(state.watch, epochs=state.watch.epochs + 1)
        else:
            x, v, watch = _guarded(problem, state, x, v)
        return LearnedState(x, scales, v, steps, state.epoch + 1, watch)

    def has_new_steps(self, state: LearnedState) -> Tensor:
        """A volume's ends hardly move until their steps have grown, and would pass for settled."""
        growing = ONSET[1] if state.scales.bands else 0
        return (state.watch.since_failure < SETTLING) | (state.watch.epochs < growing)

    def has_failed(self, state: LearnedState) -> Tensor:
        return state.watch.failures >= MOST_FAILURES

    def diagnose(self, problem: Problem, state: LearnedState) -> dict[str, Tensor]:
        return {"rejected": state.watch.since_failure == 0}

    def _designed(self, problem: Problem, state: LearnedState) -> Steps:
        usual, out = formula_for(problem), None
        formula = usual._replace(**{k: getattr(usual, k) * v for k, v in self.factors.items()})
        formula = formula._replace(step=formula.step * state.scales.split.caution)
        if fused.suits(state.x):
            out = fused.empty_maps(problem, state.x) if state.steps is None else state.steps.maps
        return self.design.forward(problem, state.scales, state.x, state.watch.epochs, formula, out)


def _schedule(epoch: int) -> tuple[bool, bool]:
    """Whether it renews the steps, which it does ever less often, and whether it sums z anew."""
    period = 2 if epoch < 8 else 4 if epoch < 32 else 16
    return epoch == 1 or epoch % period == 0, epoch > 0 and epoch % REFRESH == 0


def _guarded(
    problem: Problem, state: LearnedState, x: Tensor, v: Variables
) -> tuple[Tensor, Variables, Watch]:
    """A sample that has blown up goes back to where its epoch began, and its duals start anew."""
    ndim, flat_image = len(problem.shape), math.prod(problem.shape) ** 0.5 * state.scales.intensity
    with torch.no_grad():
        size = length_of(state.x.flatten(-ndim)).maximum(flat_image)
        update = length_of(v.move.flatten(-ndim)).to(size.dtype)
        move = torch.sub(x, state.x, out=empty(x.shape, x))
        watch = state.watch.after(move.flatten(-ndim), update, size)
    if not may_hold(watch.has_blown_up):
        return x, v, watch

    def reset(values: Tensor) -> Tensor:
        fill = values.masked_fill if torch.is_grad_enabled() else values.masked_fill_
        return fill(spread(watch.has_blown_up, values), 0)

    return torch.where(spread(watch.has_blown_up, x), state.x, x), mapped(v, _each(reset)), watch


def _each(change: Callable[[Tensor], Tensor]) -> Callable[[Any], Any]:
    return lambda leaf: change(leaf) if isinstance(leaf, Tensor) else leaf
