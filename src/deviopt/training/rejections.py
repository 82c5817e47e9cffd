"""Learn from the proposals that a guard turned down, which leave no trace in the iterates."""

import torch
from torch import Tensor

from deviopt.runtime.samples import finite, ratio
from deviopt.solvers import State
from deviopt.solvers.learned.guarded.state import GuardedState


class Rejections:
    """A callback of `solve` that keeps each step's F, decision and shortfall."""

    def __init__(self) -> None:
        self.values: list[Tensor] = []
        self.rejected: list[Tensor] = []
        self.shortfalls: list[Tensor] = []
        self._precision = 0.0

    def __call__(self, _: int, state: State) -> None:
        if isinstance(state, GuardedState):
            shortfall = (
                torch.zeros_like(state.value) if state.shortfall is None else state.shortfall
            )
            self.values.append(state.value.detach())
            self.rejected.append(state.rejected)
            self.shortfalls.append(shortfall)
            self._precision = torch.finfo(state.x.dtype).eps

    @property
    def share(self) -> Tensor:
        """Of the proposals that were rejected."""
        return torch.stack(self.rejected).float().mean()

    def loss(self, is_logarithmic: bool) -> Tensor:
        """The mean of log(1 + shortfall/gap): how much wider each proposal would have left the gap.

        The gaps are guessed from how F fell. For a loss in the units of F, the last one scales it.
        """
        values = torch.stack(self.values)
        last_fall = values[max(len(values) - 2, 0)] - values[-1]
        left = len(values) * last_fall.relu() + 10 * self._precision * values[-1].abs()
        gaps = finite((values - values[-1]).relu() + left)
        widening = ratio(torch.stack(self.shortfalls).relu(), gaps).log1p()
        return (widening if is_logarithmic else widening * gaps[-1]).mean()
