"""What training minimises. Neither loss needs a ground-truth image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from torch import Tensor

from deviopt.errors import require_count, require_positive
from deviopt.samples import finite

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
        best = optimum()
        gaps = objective[min(self.first, len(objective) - 1) :] - best
        size = best.abs().maximum(_LEAST_OPTIMUM * finite(objective[0].detach()).abs())
        return (gaps.clamp(min=0) + self.floor * size).log().mean()
