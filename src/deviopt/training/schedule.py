"""How long training goes on, and with which optimiser and learning rate."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from deviopt.errors import InputError, require_count, require_positive
from deviopt.problems.family import described
from deviopt.training.muon import Muon

USUAL_RATE = 3e-3
_OPTIMISERS = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "muon": Muon}


@dataclass(frozen=True)
class Schedule:
    """How a solver or a prior is trained. A checkpoint resumes only with the same.

    Args:
        unroll: The fewest and the most iterations of a step. Each step draws a number between.
        learning_rate: With None, short trials find it.
        cosine_decay: Let the learning rate fall to zero over `steps`, if there is no `scheduler`.
        recompute: Redo each iteration in the backward pass, for a fraction of the memory.
        patience: Stop after so many non-finite steps in a row.
        optimiser: "adam", "adamw", "muon", or a function of the parameters and `lr`.
        scheduler: A function of the optimiser. What it returns is stepped after every step, or if
            it is a `ReduceLROnPlateau` after every validation.
        pool: Cycle through so many problems.
    """

    steps: int = 500
    unroll: Any = (10, 20)
    learning_rate: float | None = USUAL_RATE
    cosine_decay: bool = True
    recompute: bool = True
    patience: int = 10
    seed: int = 0
    optimiser: str | Callable[..., Optimizer] = "adam"
    scheduler: Callable[[Optimizer], Any] | None = None
    pool: int | None = None

    def __post_init__(self) -> None:
        lengths = [*self.unroll] if isinstance(self.unroll, Sequence) else [self.unroll] * 2
        object.__setattr__(self, "unroll", lengths)
        require_count("steps", self.steps)
        if not (callable(self.optimiser) or self.optimiser in [*_OPTIMISERS]):
            raise InputError(
                "optimiser must be 'adam', 'adamw' or 'muon', or make one from the parameters as "
                f"partial(torch.optim.SGD, momentum=0.9) does. It is {self.optimiser!r}."
            )
        if not (self.scheduler is None or callable(self.scheduler)):
            raise InputError(
                "scheduler must make one from the optimiser, as partial(StepLR, step_size=100) "
                f"does. It is {self.scheduler!r}."
            )
        require_count("patience", self.patience)
        require_count("seed", self.seed, least=0)
        if self.learning_rate is not None:
            require_positive("learning_rate", self.learning_rate)
            if not self._takes_a_rate:
                raise InputError("The optimiser sets its own rate. Leave learning_rate out.")
        if len(lengths) != 2:
            raise InputError(f"unroll must be [fewest, most], but is {self.unroll}.")
        require_count("unroll[1]", self.unroll[1], least=require_count("unroll[0]", self.unroll[0]))

    @property
    def lacks_a_rate(self) -> bool:
        return self.learning_rate is None and self._takes_a_rate

    @property
    def _takes_a_rate(self) -> bool:
        if isinstance(make := self.optimiser, str):
            return True
        return "lr" in inspect.signature(make).parameters.keys() - getattr(make, "keywords", ())

    def described(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: described(v) if callable(v) else v for name, v in values.items()}

    def iterations(self, step: int) -> int:
        """The unroll length. It depends on the step alone, so all processes agree on it."""
        random = np.random.default_rng([self.seed, step, 3])
        return int(random.integers(self.unroll[0], self.unroll[1] + 1))

    def decay(self, step: int) -> float:
        """The factor on the first learning rate."""
        return (1 + math.cos(math.pi * step / self.steps)) / 2 if self.cosine_decay else 1

    def optimiser_for(self, model: nn.Module) -> Optimizer:
        first = float(self.learning_rate or USUAL_RATE)
        if self.optimiser == "muon":
            return Muon(model, first)
        make: Any = self.optimiser if callable(self.optimiser) else _OPTIMISERS[self.optimiser]
        rate = {"lr": first} if self._takes_a_rate else {}
        return _made("optimiser", make, model.parameters(), **rate)

    def scheduler_for(self, optimiser: Optimizer) -> Any:
        return _made(
            "scheduler", self.scheduler or partial(LambdaLR, lr_lambda=self.decay), optimiser
        )


def _made(what: str, make: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return make(*arguments, **keywords)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} cannot be made: {error}.") from error
