"""What the two learned proposers share."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from deviopt.errors import require_count
from deviopt.networks import CoarseNet
from deviopt.problems import Problem
from deviopt.runtime.devices import follow
from deviopt.runtime.samples import scaled
from deviopt.solvers.base import Settings
from deviopt.solvers.learned.base import (
    TABLE_GAIN,
    gained,
    require_precision,
    rms,
    run_network,
    unit_free,
)
from deviopt.solvers.learned.guarded.guard import Guarded, Proposer
from deviopt.solvers.learned.recipe import TrainingRecipe


class UnrolledProposer(Proposer):
    """Takes a few learned inner steps on a model of F in which AᵀA is a convolution.

    The model costs FFTs instead of projections. All that is learned is free of units, so it
    carries over to other sizes, scales and operators.

    Args:
        inner: The number of inner steps per proposal.
        learned: How many iterations have parameters of their own. Later ones use the untrained
            values, which are cautious enough for any scan.
        network_iterations: How many iterations call the network.
        precision: "float32", "bfloat16" or "float16", for the network alone.
    """

    spare_weights = ("network",)

    def __init__(
        self, features: int, inner: int, learned: int, network_iterations: int, precision: str
    ) -> None:
        super().__init__()
        self.inner = require_count("inner", inner, least=2)
        self.learned = require_count("learned", learned)
        self.network_iterations = require_count("network_iterations", network_iterations, least=0)
        self.precision = require_precision(precision)
        self.network = CoarseNet(features + 2, outputs=2)

    def _table(self, *shape: int) -> nn.Parameter:
        """Learned corrections, which start at zero: one row for each iteration."""
        return nn.Parameter(torch.zeros(self.learned, *shape))

    def _row(self, table: Tensor, iteration: int, like: Tensor) -> Tensor:
        follow(self, like)
        row = table[iteration] if iteration < self.learned else torch.zeros_like(table[0])
        return TABLE_GAIN * row.to(like.real)

    def _correction(
        self, problem: Problem, whole: Tensor, recent: Tensor, features: Sequence[Tensor]
    ) -> Tensor:
        """Where the inner steps are still heading, from their `whole` move and its `recent` part.

        The network gives a gain on `recent` for each pixel, and an offset in units of its rms.
        """
        moves = [unit_free(problem, move) for move in (whole, recent)]
        gain, offset = run_network(self.network, [*moves, *features], self.precision).unbind(-3)
        return gained(gain, recent) + scaled(rms(problem, recent), offset)


class GuardedUnrolled(Guarded):
    """The guard around an `UnrolledProposer` of some `kind`."""

    @staticmethod
    @abstractmethod
    def kind(inner: int, learned: int, network_iterations: int, precision: str) -> Proposer: ...

    def __init__(
        self,
        inner: int = 10,
        learned: int = 5,
        network_iterations: int = 5,
        precision: str = "float32",
        sigma: float = 0.1,
        refresh: int = 50,
    ) -> None:
        super().__init__(self.kind(inner, learned, network_iterations, precision), sigma, refresh)

    def recipe(self, problem: Problem) -> TrainingRecipe:
        return TrainingRecipe("LogGap", {"first": 2}, (3, 5), 5, "adam", 4e-3, recompute=False)

    def variants(self, problem: Problem) -> list[Settings]:
        return [{"inner": count} for count in (5, 10, 20, 40)]
