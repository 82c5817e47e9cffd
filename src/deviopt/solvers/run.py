"""A run in progress."""

from __future__ import annotations

import math
import warnings
from copy import copy
from dataclasses import dataclass, is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from deviopt.errors import InputError
from deviopt.operators.probing import noise
from deviopt.problems import Problem
from deviopt.problems.problem import Measures
from deviopt.runtime.devices import follow
from deviopt.runtime.learnable import is_learnable, versions, wants_gradient, without_graph
from deviopt.runtime.samples import spread
from deviopt.solvers.base import ProjectedState, Solver
from deviopt.solvers.choice import recommended
from deviopt.solvers.evidence import is_still_falling
from deviopt.solvers.meter import Meter, Metered
from deviopt.solvers.replay import Replays, Stepper
from deviopt.solvers.result import Result
from deviopt.solvers.starts import Start, feasible, starting_image
from deviopt.solvers.stopping import ACCURACY, Region, Trail, error_at_rest

_RETRY = 1.5  # times as many iterations, before a claim that was refuted may be made again
_FEWEST_TO_CONFIRM = 300  # iterations that another solver may take


@dataclass(frozen=True)
class Options:
    tolerance: float | None
    target: Tensor | float | None
    history: bool
    is_unrolled: bool
    recompute: bool
    measures: Measures | None
    accuracy: float | None = None
    region: Region | None = None

    @property
    def criteria(self) -> tuple[Any, ...]:
        target = None if self.target is None else torch.as_tensor(self.target).tolist()
        return self.accuracy, self.tolerance, target, self.part

    @property
    def part(self) -> Any:
        """What tells its region from another."""
        return id(self.region) if isinstance(self.region, Tensor) else self.region

    @property
    def needs_objective(self) -> bool:
        return self.history or self.target is not None

    @property
    def needs_error(self) -> bool:
        has_a_goal = self.accuracy is not None or self.tolerance is not None
        return has_a_goal or (self.history and not self.is_unrolled)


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
        self.trail = Trail.begun(problem, self.x, options.region) if options.needs_error else None
        self._before, self._confirmed, self._claims_from = self.x, self.stopped, 0
        self._resting = self._told = frozenset[int]()  # samples that have stopped
        self._versions, self._shares_its_state = versions(problem), False
        self._has_whole_graph, self._spent = options.is_unrolled, copy(self.meter)

    @property
    def iterations(self) -> int:
        return len(self.meter.readings) - 1

    @property
    def may_stop(self) -> bool:
        """Whether a sample can stop at all. To ask whether one has makes a GPU wait."""
        options = self.options
        return any(c is not None for c in (options.accuracy, options.tolerance, options.target))

    @property
    def may_rest(self) -> bool:
        return self.options.is_unrolled and self.solver.divides_by_its_steps

    @property
    def may_hold(self) -> bool:
        return self.may_stop or self.may_rest

    def is_over(self) -> bool:
        """Whether every sample has stopped, or has no more hope of reaching its accuracy.

        This is the one look at a GPU in a usual iteration.
        """
        if not self.may_stop:
            self._resting = frozenset()
            return False
        is_done = self.stopped
        if self.trail is not None and self.options.accuracy is not None:
            is_done = is_done | self.trail.is_at_rest | self.trail.error.isnan()
        stopped, done = torch.stack([self.stopped, is_done]).view(2, -1).tolist()
        self._resting = frozenset(sample for sample, flag in enumerate(stopped) if flag)
        return all(done)

    def has_ended(self) -> bool:
        """`is_over`, once the problem has borne out each sample that seems to have converged.

        One that it refutes goes on. A batch's are tested together, at its end and at each doubling.
        """
        is_over, accuracy, n = self.is_over(), self.options.accuracy, self.iterations
        is_due = is_over or n.bit_count() == 1 < n // 16
        if accuracy is None or not (is_due and self.solver.minimises):
            return is_over
        assert self.trail is not None
        if (claims := self.stopped & ~self._confirmed & (self.trail.error <= accuracy)).any():
            is_refuted = claims & ~(self._shown_error(accuracy) <= accuracy)
            self._confirmed = self._confirmed | claims & ~is_refuted
            self.stopped = self.stopped & ~is_refuted
            self._claims_from = math.ceil(_RETRY * n) if is_refuted.any() else self._claims_from
            return self.is_over()
        return is_over

    def status(self) -> str:
        """For the progress bar. F is left out where it would cost a projection."""
        parts = []
        if self.objective or isinstance(self.state, ProjectedState):
            value = self.objective[-1] if self.objective else self.state.objective(self.problem)
            parts.append(f"F = {float(value.detach().mean()):.7g}")
        if self.trail and self.solver.minimises and (error := float(self.trail.error.max())) < 1:
            parts.append(f"error ≈ {error:.2g}")
        return ", ".join(parts)

    def advice(self) -> str:
        if not self.x.isfinite().all():
            return "It diverged. Choose a solver with a guarantee."
        if not self.solver.minimises:
            return "This solver ends near the minimiser at best, and cannot tell how near."
        if self._claims_from and not self.solver.is_consistent:
            return "It settles where another solver does not. Check its steps."
        if self.trail and self.trail.is_at_rest.any():
            return "x no longer changes. If rounding is the cause, pose the problem in float64."
        if self.options.tolerance is not None and self.stopped.any():
            return "A short step can be far from the minimiser. Give accuracy, and no tolerance."
        return "Allow more iterations, or choose a faster solver: see deviopt.recommend."

    def advance(self, replays: Replays | None = None, left: int = 1) -> None:
        options, problem, previous = self.options, self.problem, self.x
        # Only a sample that is held needs it, and a volume has no room for it.
        before, self._before = self._before if problem.batch_shape else None, previous
        has_graph = options.is_unrolled and not (self.may_rest and self.at_rest.all())
        with self.meter, torch.set_grad_enabled(has_graph):
            if self._resting != self._told:
                self._told = self._resting
                self.state = self.solver.holding(self.metered, self.state, self._resting)
            state = (replays and replays.step(self.state, left)) or self._launched(has_graph)
        self.state, self.x = state, state.x
        is_held = self._is_held
        if self._resting or self.may_rest:
            self.x = torch.where(spread(is_held, previous), previous, state.x)
            if before is not None:
                self._before = torch.where(spread(is_held, previous), before, previous).detach()
        if self.objective:
            value = state.objective(problem)
            self.objective.append(torch.where(is_held, self.objective[-1], value))
        with torch.no_grad():
            if options.history:
                self._record()
            if self.may_rest and self.x.requires_grad:
                self._notice_rest(previous)
            if self.trail is not None:
                self.trail = self.trail.extended(problem, state, self._keeps_its_error())
                if options.accuracy is not None and self.iterations >= self._claims_from:
                    self.stopped = self.stopped | (self.trail.error <= options.accuracy)
            if options.tolerance is not None:
                # A step that was undone or shortened is no sign of the end.
                is_short = self._has_settled(previous, options.tolerance)
                self.stopped = self.stopped | (is_short & ~self._keeps_its_error())
            if options.target is not None:
                self.stopped = self.stopped | (self.objective[-1] <= options.target)

    def result(self) -> Result:
        objective = self.objective
        self._x_version = _version_of(self.x)
        if not objective:
            may_differ = self.may_hold and self.x is not self.state.x
            is_held = may_differ and (self.stopped | self.at_rest).any()
            problem = self.problem
            objective = [problem.objective(self.x) if is_held else self.state.objective(problem)]
        kept = torch.stack(objective if self.options.history else objective[-1:])
        self.meter.catch_up()
        self._spent = copy(self.meter)
        calls, seconds = torch.tensor(self.meter.readings, dtype=torch.float64).T
        diagnostics = {name: torch.stack(values) for name, values in self.records.items()}
        error, accuracy = self._error(), self.options.accuracy or ACCURACY
        stopped = self.stopped
        if self.trail is not None and (claims := (error <= accuracy) & ~self._confirmed).any():
            error = torch.where(claims, error.maximum(self._shown_error(accuracy)), error)
            if self.options.accuracy:
                stopped = torch.where(claims, error <= accuracy, stopped)
        converged = error <= accuracy
        return Result(self.x, kept, calls, seconds, diagnostics, stopped, self, error, converged)

    def continued(self, problem: Problem, solver: Solver[Any], options: Options) -> Run:
        """A copy to go on with. It shares the meter, which the state's operators count on."""
        self._check(problem, solver)
        if isinstance(solver, nn.Module):
            follow(solver, problem.y)
        run = copy(self)
        run.solver, run.options, run._shares_its_state = solver, options, True
        run._has_whole_graph &= options.is_unrolled
        vars(run.meter).update(vars(self._spent), readings=[*self._spent.readings], spans=[])
        if options.criteria != self.options.criteria:
            run.stopped = run._confirmed = torch.zeros_like(self.stopped)
            run.x = torch.where(spread(self.at_rest, self.x), self.x, self.state.x)
        if not run._has_whole_graph:
            run.at_rest = torch.zeros_like(self.at_rest)
        run.trail = None
        if options.needs_error:
            known = self.trail if options.part == self.options.part else None
            run.trail = known or Trail.begun(problem, run.x, options.region)
        run.objective = []
        if options.needs_objective:
            run.objective = [*self.objective] or [problem.objective(run.x)]
        run.records = {name: [*values] for name, values in self.records.items() if options.history}
        return run

    def detached(self) -> Result:
        """A result to resume from, whose history and graph begin here."""
        run = copy(self)
        run.state, run.x, run.objective = without_graph((self.state, self.x, self.objective[-1:]))
        run._before, run.records = run._before.detach(), {}
        return run.result()

    def replays(self) -> Replays | None:
        """For the iterations to come. A replay keeps no activations, so it needs `recompute`."""
        may_recompute = self.options.recompute or not self.options.is_unrolled
        if may_recompute and Replays.suit(self.solver, self.problem, self.x):
            return Replays(self.solver, self.problem, self.meter)
        return None

    @property
    def _is_held(self) -> Tensor:
        return self.stopped | self.at_rest if self.may_rest else self.stopped

    def _keeps_its_error(self) -> Tensor:
        return self._is_held | self.solver.has_new_steps(self.state)

    @torch.no_grad()
    def _error(self) -> Tensor:
        if self.trail is None or not self.solver.minimises:
            return math.inf * self.problem.ones()
        trail = self.trail.marked(self.problem, self.state, self._keeps_its_error())
        if not (trail.is_at_rest & ~self.stopped).any():
            return trail.error
        at_rest = error_at_rest(self.problem, self.solver, self.x).to(trail.error)
        return torch.where(trail.is_at_rest & ~self.stopped, at_rest, math.inf).minimum(trail.error)

    @torch.no_grad()
    def _shown_error(self, accuracy: float) -> Tensor:
        """What the problem itself shows of the error. It is zero if nothing speaks against x."""
        problem, x, region = self.problem, self.x.detach(), self.options.region
        if self.solver.is_consistent:
            is_far = is_still_falling(problem, self.state, x, self._before, accuracy, region)
            return torch.where(is_far, math.inf, 0.0)
        trusted = (one.solver for one in recommended(problem, None))
        if (solver := next((s for s in trusted if s.is_consistent), None)) is None:
            return math.inf * problem.ones()
        options = Options(None, None, False, False, False, None, accuracy / 2, region)
        run = Run(problem, solver, feasible(problem, x), options)
        while run.iterations < max(self.iterations, _FEWEST_TO_CONFIRM) and not run.has_ended():
            run.advance()
        other = run.result()
        knows_better = other.converged | (other.objective[-1] < problem.objective(x))
        assert self.trail is not None
        return torch.where(knows_better, self.trail.distance(problem, x, other.x), 0)

    def _launched(self, has_graph: bool) -> Any:
        is_shared, self._shares_its_state = self._shares_its_state, has_graph
        if not (has_graph or is_shared):
            return self.solver.step_in_place(self.metered, self.state)
        if not (has_graph and self.options.recompute):
            return self.solver.step(self.metered, self.state)
        # From x it learns which GPU's random numbers it has to draw again.
        step, state = Stepper(self.solver, self.metered), self.state
        return checkpoint(lambda _: step(state), state.x, use_reentrant=False)

    def _record(self) -> None:
        records = self.solver.diagnose(self.problem, self.state)
        if measures := self.options.measures:
            records = records | measures(self.state.x)
        if (residual := self.state.residual(self.problem)) is not None:
            records = records | {"residual": residual}
        for name in self.records.keys() - records:  # the solver has changed
            records[name] = math.nan * self.records[name][-1]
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
        has_other_settings = is_dataclass(solver) and solver != self.solver
        if type(solver) is not type(self.solver) or has_other_settings:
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
