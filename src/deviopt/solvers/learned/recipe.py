"""How a kind of solver is best trained."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class TrainingRecipe:
    """What `deviopt.train` takes for the arguments that are left out, unless it is given a loss.

    Args:
        loss: The name of one of deviopt's losses, which is made with the `loss_settings`.
        steps_per_problem: The pool has a problem for so many steps. With None, each is new.
        reference: Settings of the `ReferenceRun`.
    """

    loss: str = "FinalObjective"
    loss_settings: dict[str, Any] = field(default_factory=dict)
    unroll: int | Sequence[int] = (10, 20)
    steps_per_problem: int | None = None
    optimiser: str = "adam"
    learning_rate: float | None = None
    recompute: bool = True
    reference: dict[str, Any] = field(default_factory=dict)
