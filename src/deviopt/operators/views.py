"""Choose views, and deal them out into subsets."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deviopt.errors import InputError, require_count
from deviopt.runtime.samples import placed

Indices = NDArray[np.intp]

_USUAL_COUNT = 25
_FEWEST_GROUPS = 3  # with fewer, a subset's views would bunch up
_WIDEST_GAP = 3  # between a subset's views, in times the even one


def as_index(views: Indices) -> slice | Tensor:
    """Evenly spaced views become a slice, which needs no copy."""
    steps = set(np.diff(views))
    if len(steps) == 1 and views[0] >= 0 < (step := int(steps.pop())):
        return slice(int(views[0]), int(views[-1]) + 1, step)
    return torch.as_tensor(views)


def select_views(data: Tensor, views: Indices | Tensor | slice, axis: int) -> Tensor:
    """Index a negative axis, unless the data are constant along it."""
    if data.ndim < -axis or data.shape[axis] == 1:
        return data
    index = as_index(views) if isinstance(views, np.ndarray) else views
    if isinstance(index, slice):
        return data.movedim(axis, 0)[index].movedim(0, axis)
    return data.index_select(axis, placed(index, data.device))


def usual_subset_count(views: int) -> int:
    """The divisor of `views` nearest 25. Where that is far off, subsets differ by one view.

    >>> usual_subset_count(180), usual_subset_count(181)
    (20, 25)
    """
    divisors = [count for count in range(1, views + 1) if views % count == 0]
    nearest = min(divisors, key=lambda count: abs(count - _USUAL_COUNT))
    return nearest if abs(nearest - _USUAL_COUNT) <= 15 else min(views, _USUAL_COUNT)


def bit_reversed(count: int) -> list[int]:
    """An order of interleaved subsets in which each is far in angle from the last.

    >>> bit_reversed(6)
    [0, 4, 2, 1, 5, 3]
    """
    return sorted(range(count), key=lambda index: f"{index:032b}"[::-1])


def deal_views(groups: list[Indices], count: int) -> list[Indices]:
    """Interleave the views. Groups stay together if there are enough of them to spread evenly."""
    views = sum(map(len, groups))
    if require_count("subsets", count) > views:
        raise InputError(f"There are {count} subsets for {views} views. Choose at most {views}.")
    if len(groups) >= _FEWEST_GROUPS * count:
        dealt = [np.sort(np.concatenate(groups[first::count])) for first in range(count)]
        # With an odd number of views, every second group may come from the same half of the arc.
        widest = max(np.diff(part, append=part[0] + views).max() for part in dealt)
        if max(map(len, dealt)) <= 1.25 * min(map(len, dealt)) and widest <= _WIDEST_GAP * count:
            return dealt
    return [np.arange(first, views, count) for first in range(count)]
