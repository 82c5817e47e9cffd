"""What training minimises. Only a loss of your own may need the truth."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from deviopt.errors import InputError, require_count, require_positive
from deviopt.problems.family import Example
from deviopt.runtime.samples import finite

_LEAST_OPTIMUM = 1e-6  # of F at the start; data that can be fitted exactly have F* = 0


class Loss(Protocol):
    """Maps the history of F, (iterations, batch), to a number. Calling `optimum` gives F*."""

    needs_history: ClassVar[bool]

    def __call__(self, objective: Tensor, optimum: Callable[[], Tensor]) -> Tensor: ...


@dataclass(frozen=True)
class FinalObjective:
    """The paper's loss: F after the last iteration."""

    needs_history: ClassVar[bool] = False

    def __call__(self, objective: Tensor, optimum: Callable[[], Tensor]) -> Tensor:
        return objective[-1].mean()


@dataclass(frozen=True)
class LogGap:
    """The mean of log(F − F* + floor·F*) from iteration `first` on. Every decade counts alike.

    Each new problem costs a classical run for F*, so train on a pool of problems.
    """

    first: int = 4
    floor: float = 2e-6
    needs_history: ClassVar[bool] = True
    is_logarithmic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("loss.first", self.first)
        require_positive("loss.floor", self.floor)

    def __call__(self, objective: Tensor, optimum: Callable[[], Tensor]) -> Tensor:
        counted = objective[[0, *range(min(self.first, len(objective) - 1), len(objective))]]
        return _log_gaps(counted, optimum(), self.floor)[1:].mean()


@dataclass(frozen=True)
class LogRate:
    """log(gap after/gap before) over a few more iterations of a run that is in progress.

    Training keeps a pool of runs and goes on with one at each step. So it learns the rate of
    convergence at every stage, for the cost of a short unroll. It needs F*, as `LogGap` does.

    Args:
        runs: How many are in progress.
        until: A run makes way for a new one at this relative gap,
        longest: or after so many iterations.
        of_distance: The gap is (‖x − x*‖/‖x*‖)² instead, which suits a solver whose F may rise.
    """

    runs: int = 16
    until: float = 1e-5
    longest: int = 60
    of_distance: bool = field(default=False, kw_only=True)
    needs_history: ClassVar[bool] = True
    is_logarithmic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("loss.runs", self.runs)
        require_positive("loss.until", self.until)
        require_count("loss.longest", self.longest)

    def __call__(self, objective: Tensor, optimum: Callable[[], Tensor]) -> Tensor:
        before, after = _log_gaps(objective[[0, -1]], optimum(), self.until / 10)
        return (after - finite(before.detach())).mean()

    def has_converged(self, objective: Tensor, best: Tensor) -> bool:
        return bool((objective[-1] - best <= self.until * _size(objective, best)).all())


class FunctionLoss:
    """A plain function, which is given whatever its arguments name.

    `x` is the last iterate, and `iterates` stacks those after each iteration. `objective` is F from
    the start on, and calling `optimum` gives F*. `truth` and `problem` come from the family.
    PyTorch's own losses work too: their `input` is x, and their `target` the truth.
    """

    _NAMES = "x", "iterates", "objective", "optimum", "truth", "problem", "input", "target"

    def __init__(self, function: Callable[..., Tensor]) -> None:
        if isinstance(function, type) or not callable(function):
            raise InputError(
                f"A loss is a function, or an object such as LogGap(), not {function}."
            )
        self.function = function
        takes = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
        self.names = [name for name in takes.parameters if name in self._NAMES]
        try:
            takes.bind(**dict.fromkeys(self.names or ["x"]))
        except TypeError as error:
            raise InputError(
                f"A loss names its arguments among {', '.join(self._NAMES[:6])}, but: {error}."
            ) from error
        self.needs_history = "objective" in self.names
        self.needs_truth = bool({"truth", "target"} & {*self.names})

    def of(
        self,
        example: Example,
        iterates: list[Tensor],
        objective: Tensor,
        optimum: Callable[[], Tensor],
    ) -> Tensor:
        """Its mean, if it gives more than one number."""
        x, truth = iterates[-1], example.truth
        if self.needs_truth:
            if truth is None:
                raise InputError(
                    "The loss needs the truth. Have the family return (problem, truth)."
                )
            truth = truth.to(x).reshape_as(x)
        known: dict[str, Any] = {"x": x, "input": x, "truth": truth, "target": truth}
        known |= {"objective": objective, "optimum": optimum, "problem": example.problem}
        known["iterates"] = torch.stack(iterates) if "iterates" in self.names else None
        value = self.function(**{name: known[name] for name in self.names})
        if not isinstance(value, Tensor):
            raise InputError(f"The loss must return a tensor, not a {type(value).__name__}.")
        return value.mean()


def as_loss(loss: Any) -> Loss | FunctionLoss:
    is_whole = hasattr(loss, "needs_history") and not isinstance(loss, type)
    return loss if is_whole else FunctionLoss(loss)


def needs_minimiser(loss: object) -> bool:
    """Whether it judges x and not F."""
    return isinstance(loss, LogRate) and loss.of_distance


def _log_gaps(objective: Tensor, best: Tensor, floor: float) -> Tensor:
    return ((objective - best).clamp(min=0) + floor * _size(objective, best)).log()


def _size(objective: Tensor, best: Tensor) -> Tensor:
    return best.abs().maximum(_LEAST_OPTIMUM * finite(objective[0].detach()).abs())
