"""What an operator offers for the same problem on a coarser grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Coarsening(NamedTuple):
    """The grid covers the same space with pixels about twice as wide."""

    operator: Any
    merged: Callable[[Tensor], Tensor]
    """For each of its readings, the sum over those of the fine operator that it stands for."""
    share: float
    """The cost of one of its calls, over that of the fine operator's."""
