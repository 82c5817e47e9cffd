"""The one shape of a solver."""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor

from deviopt.errors import InputError
from deviopt.functions import GroupL1
from deviopt.operators import Wavelet
from deviopt.operators.views import usual_subset_count
from deviopt.problems import Point, Problem
from deviopt.runtime.declarations import Declaring


@dataclass(frozen=True)
class State:
    """What a solver carries from one iteration to the next. Subclasses add their own fields."""

    x: Tensor

    counters: ClassVar[tuple[str, ...]] = ()
    """The whole numbers among its fields that every step raises by the same amount."""

    def objective(self, problem: Problem) -> Tensor:
        """F(x), from whatever the state already knows."""
        return self.objective_at(problem, self.x)

    def objective_at(self, problem: Problem, x: Tensor) -> Tensor:
        """F elsewhere, in no more memory than a step takes."""
        return problem.objective(x)

    def residual(self, problem: Problem) -> Tensor | None:
        """What `tolerance` is compared with. By default that is the relative change of x."""
        return None


@dataclass(frozen=True)
class ProjectedState(State):
    """A state that keeps Ax, so that its objective costs no projection."""

    ax: Tensor

    @property
    def point(self) -> Point:
        return Point(self.x, self.ax)

    def objective(self, problem: Problem) -> Tensor:
        return problem.value(self.point)


S = TypeVar("S", bound=State)
Settings = dict[str, Any]


class Preset:
    """A name for some settings of a solver, or for its shipped weights.

    With a `place`, it is recommended for the problems that it `suits`, before any whose place is
    higher. The order is that of the races on validation problems.
    """

    def __init__(
        self, name: str, place: int = 0, *suits: Callable[[Problem], object], **settings: Any
    ) -> None:
        self.name, self.place, self.suits, self.settings = name, place, suits, settings
        self.reason, self.takes_over = "", False

    def because(self, reason: str, takes_over: bool = False) -> Preset:
        """One that `takes_over` bears ill conditioning, and so ends a default run that stalls."""
        self.reason, self.takes_over = reason, takes_over
        return self


class Solver(Declaring, ABC, Generic[S]):
    """Settings and networks, but never a run's state. `deviopt.solve` drives it."""

    presets: ClassVar[tuple[Preset, ...]] = ()
    """Its names, and when to choose each. A subclass inherits none."""

    copies: ClassVar[tuple[float, float]] = 25, 14
    """Of x and of the data at its peak, without the pairs in its `memory`."""

    copies_for: ClassVar[dict[type, float]] = {GroupL1: 10}
    """Further copies of x, by the function of a prior."""

    is_listed = True
    """Whether to suggest it for the problems that it fits."""

    minimises = True
    """Whether its iterates are meant to converge to a minimiser."""

    divides_by_its_steps = False
    """Whether its derivative explodes once the steps are mere rounding. `solve` then holds x."""

    shares_recordings = False
    """Whether its steps use a problem's tensors on the device alone, so that a GPU may replay them
    for another problem."""

    @abstractmethod
    def init(self, problem: Problem, x0: Tensor) -> S:
        """The state before the first iteration."""

    @abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """One iteration."""

    def step_in_place(self, problem: Problem, state: S) -> S:
        """`step`, which to save memory may overwrite any of the state's tensors but x."""
        return self.step(problem, state)

    def phase(self, state: S) -> Hashable | None:
        """Steps of one phase differ only in their tensors, so a GPU may replay one as another."""
        return None

    def has_new_steps(self, state: S) -> Tensor | bool:
        """Per sample, whether its steps were lately shortened, which looks like convergence."""
        return False

    def has_failed(self, state: S) -> Tensor | bool:
        """Per sample, whether it has given up. A `Fallback` then hands that sample over."""
        return False

    def patience(self, problem: Problem) -> int | None:
        """If its moves take more iterations than this to halve, a default run changes solver."""
        return None

    def selected(self, state: S, pick: Callable[[Tensor], Tensor]) -> S | None:
        """The state of some samples, which `pick` takes from a tensor's leading axes."""
        return None

    def holding(self, problem: Problem, state: S, samples: frozenset[int]) -> S:
        """A state from which these samples of the flattened batch need not move, and no others."""
        return state

    def diagnose(self, problem: Problem, state: S) -> dict[str, Tensor]:
        """Per-sample numbers about the last step, for `Result.diagnostics`."""
        return {}

    def variants(self, problem: Problem) -> list[Settings]:
        """The changes of its settings that tuning should try. Floats are then searched further."""
        return []

    def default_start(self, problem: Problem) -> str:
        """The name of the start that it takes when none is given."""
        return problem.usual_start

    @staticmethod
    def needs(problem: Problem) -> str | None:
        """What the problem lacks for this kind of solver, or None if it fits."""
        return needs_prox(problem)

    def check(self, problem: Problem) -> None:
        """Refuse a problem that does not fit, and name the solvers that do."""
        if missing := self.needs(problem):
            kinds = (kind for kind in solver_kinds() if kind.is_listed)
            fitting = sorted({kind.__name__ for kind in kinds if not kind.needs(problem)})
            advice = f"Solvers that fit: {', '.join(fitting)}." if fitting else "No solver fits."
            for _, best in choices_for(problem)[:1]:
                advice += f" The best is {best.name}, which is chosen if you name none."
            raise InputError(f"{type(self).__name__} needs {missing}. {advice}")


def solver_kinds(root: type[Any] = Solver) -> list[type[Solver[Any]]]:
    """Every solver class that has been imported, users' own included."""
    kinds = (one for kind in root.__subclasses__() for one in (kind, *solver_kinds(kind)))
    return [kind for kind in dict.fromkeys(kinds) if not inspect.isabstract(kind)]


def all_presets() -> list[tuple[type[Solver[Any]], Preset]]:
    """Each with its class, in the order of their places."""
    own = ((kind, one) for kind in solver_kinds() for one in vars(kind).get("presets", ()))
    return sorted(own, key=lambda pair: pair[1].place or math.inf)


def choices_for(problem: Problem) -> list[tuple[type[Solver[Any]], Preset]]:
    """The presets that are recommended for a problem, the best first."""
    found: dict[str, tuple[type[Solver[Any]], Preset]] = {}
    for kind, preset in all_presets():
        if preset.place and not kind.needs(problem) and all(s(problem) for s in preset.suits):
            found.setdefault(preset.name, (kind, preset))
    return list(found.values())


def subset_count(problem: Problem, chosen: int | None) -> int:
    """`chosen`, or by default about 25 if the data term can be split."""
    if chosen is not None:
        return chosen
    return usual_subset_count(problem.operator.views) if problem.data.function.can_split else 1


def needs_prox(problem: Problem) -> str | None:
    if not problem.data.is_smooth:
        return f"a smooth data term, but {problem.data} is not smooth"
    if len(problem.nonsmooth) > 1:
        return f"at most one non-smooth term, but the problem has {len(problem.nonsmooth)}"
    if problem.nonsmooth and not problem.nonsmooth[0].has_prox:
        return f"the prox of the non-smooth term, but {problem.nonsmooth[0]} has none"
    return None


def needs_gradient(problem: Problem) -> str | None:
    if problem.nonsmooth:
        return f"a smooth problem, but {problem.nonsmooth[0]} is non-smooth"
    return needs_prox(problem)


def needs_bounds(problem: Problem) -> str | None:
    """What keeps F from being smooth, apart from bounds on x."""
    if len(problem.nonsmooth) > (problem.box is not None):
        other = next((t for t in problem.nonsmooth if t.function is not problem.box), problem.data)
        return f"a problem that is smooth within bounds on x, but {other} is non-smooth"
    return needs_prox(problem)


def needs_wavelets(problem: Problem) -> str | None:
    if not any(isinstance(term.operator, Wavelet) for term in problem.nonsmooth):
        return "a non-smooth penalty on wavelet coefficients, and the problem has none"
    return needs_prox(problem)
