"""What validation is, for a solver and for a prior."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from deviopt.io.images.pictures import auto_window, picture
from deviopt.problems.family import Example, ExampleMaker, Window
from deviopt.runtime.devices import seeded

SCORE = "val/score"
_DIFFERENCE_SHARE = 0.1  # of the window, from mid grey to white


class Validation:
    """A subclass measures a `Training`'s model. Its `SCORE` is the lower the better."""

    def __init__(self, examples: Sequence[ExampleMaker]) -> None:
        self.examples = examples
        self.window: Window | None = None
        self._made: list[Example] = []

    def measure(self, module: Any, board: Any, is_brief: bool) -> dict[str, float]:
        """The scalars by their tags. It draws on TensorBoard's `board`, if there is one."""
        raise NotImplementedError

    def complaint(self, first: float, last: float) -> str | None:
        """What to say if the score has fallen too little."""
        raise NotImplementedError

    def show(self, board: Any, step: int, name: str, x: Tensor, less: Tensor | None = None) -> None:
        """The first sample of the first problem, or its difference from another image."""
        first = self._made[0]
        x = (x if less is None else x - less.to(x.device)).reshape(-1, *first.problem.shape)[0]
        low, high = window = self.window = self.window or first.window or auto_window(x)
        if less is not None:
            reach = _DIFFERENCE_SHARE * (high - low)
            window = 0 if x.is_complex() else -reach, reach
        board.add_image(f"val/{name}", picture(x, window)[None], step)

    def scalars(self, module: Any, board: Any, is_brief: bool) -> dict[str, float]:
        """`measure`, in a way that leaves training's random numbers alone."""
        with seeded(0), torch.enable_grad():
            self._made = self._made or [make(torch.device(module.device)) for make in self.examples]
            module.model.eval()
            scalars = self.measure(module, board, is_brief)
            module.model.train()
        return scalars | {SCORE: math.inf} if math.isnan(scalars[SCORE]) else scalars
