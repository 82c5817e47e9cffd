"""The random draws by which a family varies its problems, and checks of what they draw from."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from deviopt.errors import InputError

T = TypeVar("T")


def pick(random: np.random.Generator, choices: Sequence[T]) -> T:
    """One of the choices. Repeat one to have it drawn more often."""
    return choices[int(random.integers(len(choices)))]


def require_choices(name: str, choices: Sequence[Any]) -> None:
    if isinstance(choices, str | int | float) or not len(choices):
        raise InputError(f"{name} must be a list of choices, not {choices!r}.")


def require_range(name: str, pair: Sequence[float]) -> None:
    if np.shape(pair) != (2,) or not 0 < pair[0] <= pair[1]:
        raise InputError(f"{name} must be [lowest, highest] above 0, not {pair}.")


def log_uniform(random: np.random.Generator, pair: Sequence[float]) -> float:
    """A number from the range, with each decade as likely as the next."""
    return float(np.exp(random.uniform(*np.log(pair))))
