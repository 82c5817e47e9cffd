"""A run in progress, and the result that it leaves."""

from __future__ import annotations

import warnings
from copy import copy
from dataclasses import dataclass, field, is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from deviopt.devices import follow, full_precision, is_launch_bound
from deviopt.errors import InputError
from deviopt.learnable import is_learnable, versions, wants_gradient, without_graph
from deviopt.operators.probing import noise
from deviopt.problems import Problem
from deviopt.problems.problem import Measures
from deviopt.samples import spread
from deviopt.solvers.base import Solver
from deviopt.solvers.meter import Meter, Metered
from deviopt.solvers.replay import Replays
from deviopt.solvers.starts import Start, starting_image


@dataclass(frozen=True)
class Result:
    """A run. Histories have one row for the start and one for each iteration that was taken."""

    x: Tensor
    """The last iterate."""
    objective: Tensor
    """F, as (iterations + 1, *batch) in float64."""
    operator_calls: Tensor
    """The running count of A and Aᵀ that the method itself needed. A batch counts once."""
    seconds: Tensor
    """The running time of the method itself, without that of keeping this history."""
    diagnostics: dict[str, Tensor]
    """The solver's own records, each (iterations, *batch)."""
    stopped: Tensor
    """Per sample, whether it met `tolerance` or `target`."""

    run: Run | None = field(default=None, repr=False, compare=False)
    """What `resume=` goes on from. It holds the problem, so it is left out of pickles."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "run": None}


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that bear on each iteration."""

    tolerance: float | None
    target: Tensor | float | None
    history: bool
    is_unrolled: bool
    recompute: bool
    measures: Measures | None

    @property
    def criteria(self) -> tuple[Any, ...]:
        target = None if self.target is None else torch.as_tensor(self.target).tolist()
        return self.tolerance, target

    @property
    def needs_objective(self) -> bool:
        return self.history or self.target is not None


class Run:
    """The solver's state, and all that the loop keeps beside it.

    A sample that has `stopped` keeps its x, so that it does not depend on its batch. So does one
    that is `at_rest`, whose gradient further steps would only spoil.
    """

    def __init__(self, problem: Problem, solver: Solver[Any], x0: Start, options: Options) -> None:
        self.problem, self.solver, self.options = problem, solver, options
        self.meter = Meter(problem.y.device)
        with self.meter:
            if isinstance(solver, nn.Module):
                follow(solver, problem.y)
            self.metered = _metered(problem, self.meter)
            start = problem.adopted(starting_image(self.metered, solver, x0))
            self.state = solver.init(self.metered, start)
        self.x: Tensor = self.state.x
        self.stopped = self.at_rest = torch.zeros_like(problem.ones(), dtype=torch.bool)
        self.objective = [self.state.objective(problem)] if options.needs_objective else []
        self.records: dict[str, list[Tensor]] = {}
        self._versions = versions(problem)
        self._has_whole_graph, self._spent = options.is_unrolled, copy(self.meter)

    @property
    def iterations(self) -> int:
        return len(self.meter.readings) - 1

    @property
    def may_stop(self) -> bool:
        """Whether a sample can stop at all. To ask whether one has makes a GPU wait."""
        return self.options.tolerance is not None or self.options.target is not None

    @property
    def may_rest(self) -> bool:
        return self.options.is_unrolled and self.solver.divides_by_its_steps

    @property
    def may_hold(self) -> bool:
        return self.may_stop or self.may_rest

    def advance(self, replays: Replays | None = None, left: int = 1) -> None:
        """One iteration, of the `left` that may still come."""
        options, problem, previous = self.options, self.problem, self.x
        has_graph = options.is_unrolled and not (self.may_rest and self.at_rest.all())
        with self.meter, torch.set_grad_enabled(has_graph):
            state = (replays and replays.step(self.state, left)) or self._launched(has_graph)
        self.state, self.x = state, state.x
        is_held = self.stopped | self.at_rest if self.may_rest else self.stopped
        if self.may_hold and (is_launch_bound(state.x) or is_held.any()):
            self.x = torch.where(spread(is_held, previous), previous, state.x)
        if self.objective:
            self.objective.append(
                torch.where(is_held, self.objective[-1], state.objective(problem))
            )
        with torch.no_grad():
            if options.history:
                self._record()
            if self.may_rest and self.x.requires_grad:
                self._notice_rest(previous)
            if options.tolerance is not None:
                self.stopped = self.stopped | self._has_settled(previous, options.tolerance)
            if options.target is not None:
                self.stopped = self.stopped | (self.objective[-1] <= options.target)

    def result(self) -> Result:
        """What it has come to."""
        objective = self.objective
        self._x_version = _version_of(self.x)
        if not objective:
            is_held = self.may_hold and (self.stopped | self.at_rest).any()
            objective = [
                self.problem.objective(self.x) if is_held else self.state.objective(self.problem)
            ]
        kept = torch.stack(objective if self.options.history else objective[-1:])
        self.meter.catch_up()
        self._spent = copy(self.meter)
        calls, seconds = torch.tensor(self.meter.readings, dtype=torch.float64).T
        diagnostics = {name: torch.stack(values) for name, values in self.records.items()}
        return Result(self.x, kept, calls, seconds, diagnostics, self.stopped, self)

    def continued(self, problem: Problem, solver: Solver[Any], options: Options) -> Run:
        """A copy to go on with. It shares the meter, which the state's operators count on."""
        self._check(problem, solver)
        run = copy(self)
        run.solver, run.options = solver, options
        run._has_whole_graph &= options.is_unrolled
        vars(run.meter).update(vars(self._spent), readings=[*self._spent.readings], spans=[])
        if options.criteria != self.options.criteria:
            run.stopped = torch.zeros_like(self.stopped)
            run.x = torch.where(spread(self.at_rest, self.x), self.x, self.state.x)
        if not run._has_whole_graph:
            run.at_rest = torch.zeros_like(self.at_rest)
        run.objective = []
        if options.needs_objective:
            run.objective = [*self.objective] or [problem.objective(run.x)]
        run.records = {name: [*values] for name, values in self.records.items() if options.history}
        return run

    def detached(self) -> Result:
        """A result to resume from, whose history and graph begin here."""
        run = copy(self)
        run.state, run.x, run.objective = without_graph((self.state, self.x, self.objective[-1:]))
        run.records = {}
        return run.result()

    def replays(self) -> Replays | None:
        """For the iterations to come. A replay keeps no activations, so it needs `recompute`."""
        may_recompute = self.options.recompute or not self.options.is_unrolled
        if may_recompute and Replays.suit(self.solver, self.problem, self.x):
            return Replays(self.solver, self.metered, self.meter)
        return None

    def _launched(self, has_graph: bool) -> Any:
        if not (has_graph and self.options.recompute):
            return self.solver.step(self.metered, self.state)
        # From x it learns which GPU's random numbers it has to draw again.
        step = partial(_step, self.solver, self.metered, self.state)
        return checkpoint(step, self.state.x, use_reentrant=False)

    def _record(self) -> None:
        records = self.solver.diagnose(self.problem, self.state)
        if measures := self.options.measures:
            records = records | measures(self.state.x)
        if (residual := self.state.residual(self.problem)) is not None:
            records = records | {"residual": residual}
        for name, value in records.items():
            self.records.setdefault(name, []).append(value.detach())

    def _has_settled(self, previous: Tensor, tolerance: float) -> Tensor:
        if (residual := self.state.residual(self.problem)) is not None:
            return torch.as_tensor(residual <= tolerance)
        x, norm = self.state.x, self.problem.norm
        return norm(x - previous) <= tolerance * norm(x)

    def _notice_rest(self, previous: Tensor) -> None:
        norm = self.problem.norm
        rounding = torch.finfo(self.x.dtype).eps * norm(self.x)
        self.at_rest = norm(self.x - previous) <= 2 * rounding
        if self.iterations == 1 and (norm(self.x - previous) <= 100 * rounding).any():
            warnings.warn(
                "The start is already the minimiser, where this solver's line search has no "
                "gradient. Use differentiable='implicit'.",
                stacklevel=4,
            )

    def _check(self, problem: Problem, solver: Solver[Any]) -> None:
        """Refuse to go on with anything for which the state would be wrong."""
        if type(solver) is not type(self.solver) or (
            is_dataclass(solver) and solver != self.solver
        ):
            raise InputError(
                f"resume= needs the solver that made the result, a {type(self.solver).__name__} "
                "with the same settings. To change it, pass x0=result.x instead."
            )
        if versions(self.problem) != self._versions or not _is_same(problem, self.problem, self.x):
            raise InputError(
                "resume= needs the problem that the result is of, unchanged. To go on with "
                "another, pass x0=result.x instead."
            )
        if _version_of(self.x) != self._x_version:
            raise InputError("result.x has been changed in place. Pass x0=result.x instead.")
        if wants_gradient(problem) and not self._has_whole_graph:
            warnings.warn(
                "The resumed run was not differentiable, so gradients leave out its iterations and "
                "its step sizes. Make both runs differentiable, or use differentiable='implicit'.",
                stacklevel=4,
            )


def _step(solver: Solver[Any], problem: Problem, state: Any, _: Tensor) -> Any:
    """In the precision of `solve`, even when the backward pass repeats it."""
    with full_precision(problem.y.device):
        return solver.step(problem, state)


def _version_of(x: Tensor) -> int:
    return 0 if x.is_inference() else x._version


def _metered(problem: Problem, meter: Meter) -> Problem:
    metered = problem.with_operator(Metered(problem.operator, meter))
    if is_learnable(problem):  # these are not cached then, and every step would redo them
        for name in ("lipschitz", "intensity"):
            vars(metered).pop(name, None)
            vars(metered)[name] = getattr(metered, name)
    return metered


def _is_same(problem: Problem, first: Problem, x: Tensor) -> bool:
    """A copy will do, unless gradients are to reach its own tensors."""
    if problem is first:
        return True
    if wants_gradient(problem) or (problem.shape, problem.dtype) != (first.shape, first.dtype):
        return False
    if not torch.equal(problem.y, first.y) or len(problem.terms) != len(first.terms):
        return False
    with torch.no_grad():
        pairs, probes = zip(problem.terms, first.terms, strict=True), (x, x + noise(x.shape, x))
        return all(torch.equal(new(z), old(z)) for new, old in pairs for z in probes)
