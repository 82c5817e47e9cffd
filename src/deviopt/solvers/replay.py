"""On a GPU, launching a step's operations takes longer than running them. So replay the step."""

from collections.abc import Hashable, Iterator, Sequence
from operator import add, sub
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from deviopt.operators.base import memory_era
from deviopt.problems import Problem
from deviopt.runtime import graphs
from deviopt.runtime.devices import is_launch_bound
from deviopt.runtime.learnable import holders, is_learnable, mapped
from deviopt.runtime.precision import full_precision
from deviopt.solvers.base import Solver, State
from deviopt.solvers.meter import Meter, Metered
from deviopt.solvers.recordings import recordings_for

FEWEST_LEFT = 4
"""A recording costs more than a step, so none is begun with fewer steps left than this."""

_LAYERS = {nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Linear, nn.GroupNorm, nn.LeakyReLU, nn.SiLU}
_LAYERS |= {nn.Sequential, nn.ModuleList}
_HOOKS = "_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks"
_differentiated: set[Hashable] = set()  # kinds of step whose backward pass has set up its libraries


class Replays:
    """The recorded steps for one call of `solve`, one for each of the solver's phases."""

    def __init__(self, solver: Solver[Any], problem: Problem, meter: Meter) -> None:
        self.solver, self.problem, self.meter = solver, problem, meter
        self._era: int | None = None

    @staticmethod
    def suit(solver: Solver[Any], problem: Problem, x: Tensor) -> bool:
        """Every part must say that it does nothing in Python which a replay would leave out."""
        if not (is_launch_bound(x) and graphs.can_record(x.device)) or is_learnable(problem):
            return False
        if torch.is_inference_mode_enabled() or torch.is_anomaly_enabled():
            return False
        parts = solver, *holders([solver, problem])
        return not any(map(_has_hooks, parts)) and all(
            type(part) in _LAYERS or getattr(part, "can_replay", False) for part in parts
        )

    def step(self, state: State, left: int) -> State | None:
        """The next state, or None if this step has to be launched as usual."""
        if self._era != memory_era():
            self._era = memory_era()
            self._recordings, self._tensors = recordings_for(self.solver, self.problem)
        if (phase := self.solver.phase(state)) is None:
            return None
        tensors, rest, counts = _taken_apart(state)
        key = phase, torch.is_grad_enabled(), *rest, *((t.shape, t.dtype) for t in tensors)
        recordings = self._recordings
        with graphs.one_at_a_time:
            if key not in recordings.launched:  # a cache that a recording filled would be empty
                recordings.launched.add(key)
                return None
            if key not in recordings.steps and (left >= FEWEST_LEFT or recordings.is_shared):
                try:
                    recordings.steps[key] = _Step(
                        *recordings.loaded(self._tensors), state, self.meter
                    )
                except graphs.WaitError:
                    recordings.steps[key] = None
            if (step := recordings.steps.get(key)) is None:
                return None
            recordings.loaded(self._tensors)
            if (new := step(tensors, counts)) is not None:
                self.meter.calls += step.calls
        return new


class _Step:
    """A step as a function of its state's tensors and of the solver's weights."""

    def __init__(self, solver: Solver[Any], problem: Problem, state: State, meter: Meter) -> None:
        calls, (tensors, _, counts) = meter.calls, _taken_apart(state)
        self.stepper = Stepper(solver, problem.with_operator(Metered(problem.operator, meter)))
        self.weights = {n: p for n, p in self.stepper.named_parameters() if p.requires_grad}
        self.has_graph, self.before = torch.is_grad_enabled(), state
        self.backward_graph: graphs.Graph | None = None
        try:
            with torch.no_grad():
                self.graph = graphs.Graph(self._forward, tensors)
        finally:
            self.calls, meter.calls = meter.calls - calls, calls
        self.before = _put_together(state, self.graph.inputs)
        self.rises = [*map(sub, _taken_apart(self.after)[2], counts)]

    def __call__(self, tensors: list[Tensor], counts: list[int]) -> Any:
        if self.has_graph:
            outputs = _Replayed.apply(self, *tensors, *self.weights.values())
        elif (outputs := self.graph(tensors)) is None:
            return None
        return _put_together(self.after, outputs, map(add, counts, self.rises))

    def gradients(self, inputs: Sequence[Tensor], pulls: Sequence[Tensor]) -> Sequence[Any]:
        """Of the inputs and the weights. The step is redone for them, as with `recompute`."""
        kind = type(self.stepper.solver), *((t.shape, t.dtype) for t in inputs)
        if torch.is_grad_enabled() or torch.is_anomaly_enabled() or kind not in _differentiated:
            _differentiated.add(kind)
            return self._backward([*inputs, *pulls])
        self.backward_graph = self.backward_graph or graphs.Graph(self._backward, [*inputs, *pulls])
        return self.backward_graph([*inputs, *pulls]) or ()

    def _forward(self, tensors: list[Tensor]) -> list[Tensor]:
        self.after = self.stepper(_put_together(self.before, tensors))
        return _taken_apart(self.after)[0]

    def _backward(self, tensors: list[Tensor]) -> Sequence[Tensor]:
        count, keeps_graph = len(self.graph.inputs), torch.is_grad_enabled()
        given, pulls = tensors[: count + len(self.weights)], tensors[count + len(self.weights) :]
        with torch.enable_grad():
            given = [
                t.view_as(t) if keeps_graph and t.requires_grad else t.detach().requires_grad_()
                for t in given
            ]
            weights = dict(zip(self.weights, given[count:], strict=True))
            after = functional_call(
                self.stepper, weights, (_put_together(self.before, given[:count]),)
            )
            pairs = zip(_taken_apart(after)[0], pulls, strict=True)
            outputs, used = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            return torch.autograd.grad(
                outputs, given, used, create_graph=keeps_graph, materialize_grads=True
            )


class Stepper(nn.Module):
    """A step in the precision of `solve`, even when the backward pass repeats it."""

    def __init__(self, solver: Solver[Any], problem: Problem) -> None:
        super().__init__()
        self.solver, self.problem = solver, problem

    def forward(self, state: State) -> Any:
        with full_precision(self.problem.y.device):
            return self.solver.step(self.problem, state)


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: _Step, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.step = step
        ctx.save_for_backward(*tensors)
        outputs = step.graph(tensors[: len(step.graph.inputs)])
        assert outputs is not None, "A phase that guesses has no gradient."
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Any, ...]:
        return None, *ctx.step.gradients(ctx.saved_tensors, pulls)


def _has_hooks(part: Any) -> bool:
    """Its own, or those for every module."""
    return isinstance(part, nn.Module) and any(
        getattr(part, name) or getattr(nn.modules.module, f"_global{name}") for name in _HOOKS
    )


def _taken_apart(state: Any) -> tuple[list[Tensor], list[Any], list[int]]:
    """Its tensors, all else that it holds, and its counters."""
    leaves: list[Any] = []
    counts: list[Any] = []
    mapped(state, leaves.append, counts.append)  # type: ignore[arg-type]
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    return tensors, [leaf for leaf in leaves if not isinstance(leaf, Tensor)], counts


def _put_together(
    state: Any, tensors: Sequence[Tensor], counts: Iterator[int] | None = None
) -> Any:
    """The state with these in place of its own."""
    given = iter(tensors)
    count = None if counts is None else lambda _: next(counts)
    return mapped(state, lambda leaf: next(given) if isinstance(leaf, Tensor) else leaf, count)
