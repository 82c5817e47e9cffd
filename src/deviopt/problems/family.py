"""A family: where the problems for training, validation and testing come from."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from deviopt.errors import InputError, require_count, require_one_of
from deviopt.problems import Problem
from deviopt.runtime.devices import seeded

Window = tuple[float, float]
"""The range of values that a picture shows."""
Batch = dict[str, Any]
"""What one training problem is made from. Its "seed" tells it from all others."""

# A function's seeds never overlap: tests count from 0, so those that users try by hand are unseen.
FIRST_SEED = {"test": 0, "val": 1 << 23, "train": 1 << 24}
_USUAL_COUNT = 8


class Example(NamedTuple):
    """A problem, what a perfect answer would be, and the range of values that pictures show."""

    problem: Problem
    truth: Tensor | None = None
    window: Window | None = None


ExampleMaker = Callable[[torch.device], Example]


class Family(ABC):
    """seed → Problem. Any such function will do for one: see `as_family`."""

    follows_device = True
    """Whether it poses its problems on the device that it is asked for."""

    def __call__(self, seed: int) -> Problem:
        """A problem like those of training."""
        return self.training_problem(self.batches()[require_count("seed", seed, least=0)])

    @abstractmethod
    def batches(self, seed: int = 0, pool: int | None = None) -> Dataset[Batch]:
        """The endless sequence that training draws from. With a `pool`, only so many differ."""

    def training_problem(self, batch: Batch) -> Problem:
        """The problem of one of the `batches`. A subclass defines this or the next."""
        return self.training_example(batch).problem

    def training_example(self, batch: Batch) -> Example:
        """That problem with its truth, if the family knows it."""
        return Example(self.training_problem(batch))

    @abstractmethod
    def held_out(self, split: str, count: int | None = None, seed: int = 0) -> list[ExampleMaker]:
        """At most `count` examples of the split "val" or "test", each made when it is called."""

    @property
    def problem_names(self) -> list[str]:
        """Of the ready problems that it poses, such as "tv". A trained solver keeps them."""
        return []

    @property
    def has_validation(self) -> bool:
        return True


class SeededFamily(Family):
    """A family whose every problem follows from a seed alone."""

    @abstractmethod
    def example(self, seed: int, device: torch.device) -> Example: ...

    def batches(self, seed: int = 0, pool: int | None = None) -> Dataset[Batch]:
        return Seeds(seed, pool)

    def training_example(self, batch: Batch) -> Example:
        return self.example(batch["seed"], batch["here"].device)

    def held_out(self, split: str, count: int | None = None, seed: int = 0) -> list[ExampleMaker]:
        return [partial(self.example, seed) for seed in held_out_seeds(split, count)]


@dataclass(frozen=True)
class FunctionFamily(SeededFamily):
    """A user's function. PyTorch's global generators are seeded for it, and restored afterwards."""

    function: Callable[[int], Any]

    follows_device = False

    def __call__(self, seed: int) -> Problem:
        return self.example(seed).problem

    def example(self, seed: int, device: torch.device | None = None) -> Example:
        with seeded(seed):
            made = self.function(seed)
        example = Example(*made if isinstance(made, tuple) and 0 < len(made) <= 3 else [made])
        if not isinstance(problem := example.problem, Problem):
            raise InputError(
                f"A family returns a Problem, or (problem, truth), not {type(problem).__name__}."
            )
        if example.truth is None:
            return example
        truth, shape = torch.as_tensor(example.truth), problem.batch_shape + problem.shape
        if truth.shape != shape:
            raise InputError(
                f"The family's truth has shape {tuple(truth.shape)}, but x has {shape}."
            )
        return example._replace(truth=truth)


def as_family(family: Family | Callable[[int], Any]) -> Family:
    """A family, from a function that returns a `Problem`, or (problem, truth), for each seed."""
    if isinstance(family, Family):
        return family
    try:
        inspect.signature(family).bind(0)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A family is a function of a seed alone, such as def family(seed): ..., but {error}."
        ) from error
    return FunctionFamily(family)


def draw(seed: int, index: int, pool: int | None) -> np.random.Generator:
    """The generator of one training problem. A pool is gone through in a new order each time."""
    if pool is not None:
        lap, place = divmod(index, require_count("pool", pool))
        index = int(np.random.default_rng([seed, lap, 2]).permutation(pool)[place])
    return np.random.default_rng([seed, index])


def held_out_seeds(split: str, count: int | None) -> range:
    """Seeds that training never draws."""
    require_one_of("The split", split, FIRST_SEED)
    count = _USUAL_COUNT if count is None else require_count("The number of problems", count)
    return range(FIRST_SEED[split], FIRST_SEED[split] + count)


def evenly_chosen(available: int, wanted: int | None) -> list[int]:
    """At most `wanted` indices, spread over the whole range."""
    count = available if wanted is None else min(require_count("slices", wanted), available)
    return [int(index) for index in (np.arange(count) + 0.5) * available / count]


@dataclass(frozen=True)
class Seeds(Dataset[Batch]):
    """A batch is a seed, and a tensor that Lightning moves to where the problem is to be posed."""

    seed: int
    pool: int | None

    def __getitem__(self, index: int) -> Batch:
        seed = draw(self.seed, index, self.pool).integers(FIRST_SEED["train"], 2**31)
        return {"seed": int(seed), "here": torch.empty(0)}


def described(item: Any) -> str:
    """A name with any plain settings, which is the same in every process."""
    if isinstance(item, FunctionFamily):
        return described(item.function)
    if isinstance(item, list | tuple):
        is_plain = all(isinstance(part, int | float | str) for part in item)
        return repr(list(item)) if is_plain else f"<{len(item)} items>"
    if isinstance(item, int | float | str | None):
        return repr(item)
    name = getattr(item, "__name__", type(item).__name__)
    # Later releases add settings by keyword only. Left at its default, one must not stop a resume.
    own = [(f, getattr(item, f.name)) for f in fields(item)] if is_dataclass(item) else []
    settings = {f.name: value for f, value in own if not (f.kw_only and value == f.default)}
    if isinstance(item, partial):
        name = described(item.func)
        settings = {f"#{i}": argument for i, argument in enumerate(item.args)} | item.keywords
    listed = ", ".join(f"{key}={described(value)}" for key, value in settings.items())
    return f"{name}({listed})" if listed else name
