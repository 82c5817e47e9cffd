"""Several families as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from deviopt.errors import InputError, require_positive
from deviopt.problems.family import Batch, Example, ExampleMaker, Family, as_family, draw


@dataclass(frozen=True)
class MixedFamily(Family):
    """Draws each problem from one of the `families`, in proportion to `shares` if they are given.

    The held-out problems are those of all of them, in turns.
    """

    families: Sequence[Family | Callable[[int], Any]]
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not self._members or len(self._shares) != len(self._members):
            raise InputError("A mixture needs a list of families, and a share for each or none.")

    @property
    def follows_device(self) -> bool:  # type: ignore[override]
        return all(member.follows_device for member in self._members)

    @property
    def problem_names(self) -> list[str]:
        return [*dict.fromkeys(chain(*(member.problem_names for member in self._members)))]

    @property
    def has_validation(self) -> bool:
        return all(member.has_validation for member in self._members)

    def batches(self, seed: int = 0, pool: int | None = None) -> Dataset[Batch]:
        return _Mixed([member.batches(seed) for member in self._members], self._shares, seed, pool)

    def training_example(self, batch: Batch) -> Example:
        return self._members[batch["member"]].training_example(batch)

    def held_out(self, split: str, count: int | None = None, seed: int = 0) -> list[ExampleMaker]:
        each = None if count is None else -(-count // len(self._members))
        turns = zip_longest(*(member.held_out(split, each, seed) for member in self._members))
        return [*filter(None, chain(*turns))][:count]

    @property
    def _members(self) -> list[Family]:
        return [*map(as_family, self.families)]

    @property
    def _shares(self) -> list[float]:
        shares = [1.0] * len(self.families) if self.shares is None else self.shares
        return [require_positive("A family's share", share) for share in shares]


@dataclass(frozen=True)
class _Mixed(Dataset[Batch]):
    sequences: list[Dataset[Batch]]
    shares: list[float]
    seed: int
    pool: int | None

    def __getitem__(self, index: int) -> Batch:
        random = draw(self.seed, index, self.pool)
        member = int(random.choice(len(self.shares), p=np.divide(self.shares, sum(self.shares))))
        return {**self.sequences[member][int(random.integers(2**31))], "member": member}
