"""Recorded steps, which an operator keeps for later problems that differ only in their data."""

from collections.abc import Hashable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any
from weakref import ref

import torch
from torch import Tensor, nn

from deviopt.problems import Problem
from deviopt.runtime.graphs import copy_all, one_at_a_time
from deviopt.runtime.learnable import HoldsTensors, held_tensors
from deviopt.solvers.base import Solver

_MOST = 3  # kinds of problem for one operator, since each holds some dozens of copies of x
_CACHES = {"_remembered", "_converted", "lipschitz", "intensity"}


@dataclass
class Recordings:
    """A shared one reads private copies of a solver and a problem, into which others are loaded."""

    solver: Solver[Any]
    problem: Problem
    buffers: list[Tensor] = field(default_factory=list)
    launched: set[Hashable] = field(default_factory=set)
    steps: dict[Hashable, Any] = field(default_factory=dict)
    _contents: list[tuple[ref[Tensor], int]] = field(default_factory=list)

    @property
    def is_shared(self) -> bool:
        return bool(self.buffers)

    @torch.no_grad()
    def loaded(self, tensors: list[Tensor]) -> tuple[Solver[Any], Problem]:
        pairs = zip(self._contents, tensors, strict=False)
        if not (
            self._contents and all(old() is new and n == new._version for (old, n), new in pairs)
        ):
            copy_all(self.buffers, tensors)
            self._contents = [(ref(tensor), tensor._version) for tensor in tensors]
        return self.solver, self.problem


def recordings_for(solver: Solver[Any], problem: Problem) -> tuple[Recordings, list[Tensor]]:
    """With the tensors that are to be loaded into them: the data, and the solver's weights."""
    A, device = problem.operator.unscaled()[1], problem.y.device
    varying = problem.y, *held_tensors([problem.data.function, solver])
    tensors = [*{id(t): t for t in varying if t.device == device}.values()]
    is_traceable = not any(tensor.is_inference() for tensor in held_tensors([problem, solver]))
    if not (solver.shares_recordings and is_traceable) or torch.is_grad_enabled():
        return Recordings(solver, problem), []
    kept: dict[int, Any] = {id(A): A}
    key = _outline((solver, problem), {id(t): place for place, t in enumerate(tensors)}, kept)
    with one_at_a_time:
        known: dict[Hashable, Recordings] = A.remembered("recordings", dict)
        if (found := known.pop(key, None)) is None:
            buffers = [t.detach().clone(memory_format=torch.contiguous_format) for t in tensors]
            copies = kept | dict(zip(map(id, tensors), buffers, strict=True))
            found = Recordings(*deepcopy((solver, problem), copies), buffers)
        known[key] = found
        if len(known) > _MOST:
            del known[next(iter(known))]
    return found, tensors


def _outline(item: Any, places: dict[int, int], kept: dict[int, Any]) -> Hashable:
    """All that a recording takes for granted. What counts by its identity is `kept`."""
    if isinstance(item, bool | int | float | str | torch.dtype | None):
        return item
    if id(item) in places:
        return places[id(item)], item.shape, item.dtype
    if isinstance(item, Tensor) and item.is_cpu and not item.ndim:
        return item.dtype, item.item()
    parts: Any = None
    if isinstance(item, list | tuple | set):
        parts = [*item, getattr(item, "voxel_size", None)]
    elif isinstance(item, dict):
        parts = [pair for pair in item.items() if pair[0] not in _CACHES]
    elif isinstance(item, HoldsTensors | nn.Module | Solver) and id(item) not in kept:
        parts = [vars(item)]
    if parts is not None:
        return type(item), *(_outline(part, places, kept) for part in parts)
    kept[id(item)] = item
    return id(item), getattr(item, "_version", None)
