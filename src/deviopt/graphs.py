"""CUDA graphs: record a function's launches once, and then replay them all as one."""

import gc
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor

from deviopt import gpu

_guesses: ContextVar[list[Tensor] | None] = ContextVar("guesses", default=None)
_one_at_a_time = threading.RLock()  # all graphs work in the same memory


class WaitError(Exception):
    """The function waits for the GPU, or copies to it, and so cannot be recorded."""


def can_record(device: torch.device) -> bool:
    """Without kernels, a projection goes by way of the CPU."""
    return gpu.has_kernels(device)


def usually(holds: Tensor) -> bool:
    """Whether it holds everywhere. A recording takes that for granted, and checks it afterwards."""
    if (guesses := _guesses.get()) is None:
        return bool(holds.all())
    guesses.append(holds.flatten())
    return True


class Graph:
    """A function of tensors, for inputs with the shapes of `examples`.

    Its Python runs just once. So it must have been called before, to fill any caches, and all other
    tensors that it reads must stay where they are.
    """

    def __init__(
        self, function: Callable[[list[Tensor]], Sequence[Tensor]], examples: Sequence[Tensor]
    ) -> None:
        self.inputs = [example.detach().clone() for example in examples]
        token = _guesses.set(guesses := list[Tensor]())
        try:
            with _one_at_a_time, recording(examples[0].device) as self._graph:
                self.outputs = list(function(self.inputs))
                self._was_usual = torch.cat(guesses).all() if guesses else None
        finally:
            _guesses.reset(token)
        self._places = {id(tensor): place for place, tensor in enumerate(self.inputs)}
        self._made = list({id(t): t for t in self.outputs if id(t) not in self._places}.values())

    @torch.no_grad()
    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        """The outputs, or None if something that `usually` holds did not."""
        with _one_at_a_time:
            _copy(self.inputs, inputs)
            self._graph.replay()
            _copy(fresh := [torch.empty_like(tensor) for tensor in self._made], self._made)
            if self._was_usual is not None and not self._was_usual:
                return None
        made = dict(zip(map(id, self._made), fresh, strict=True))
        return [made[id(t)] if id(t) in made else inputs[self._places[id(t)]] for t in self.outputs]


def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each dtype."""
    for dtype in {target.dtype for target in targets}:
        chosen = [place for place, target in enumerate(targets) if target.dtype == dtype]
        torch._foreach_copy_([targets[i] for i in chosen], [sources[i] for i in chosen])


@contextmanager
def recording(device: torch.device) -> Iterator[Any]:
    """`torch.cuda.graph` first empties the allocator's cache, which takes longer than a step."""
    stream, owner = _workplace(device)
    graph, mode, collects = torch.cuda.CUDAGraph(), torch.cuda.get_sync_debug_mode(), gc.isenabled()
    with torch.cuda.device(device), torch.cuda.stream(stream), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode|The CUDA Graph is empty")
        graph.capture_begin(owner.pool(), capture_error_mode="thread_local")
        gc.disable()  # to destroy an old graph would spoil this one
        torch.cuda.set_sync_debug_mode("error")  # and so would a wait, unless it is refused first
        try:
            yield graph
        except RuntimeError as error:
            if "synchronizing" in str(error):
                raise WaitError from error
            raise
        finally:
            torch.cuda.set_sync_debug_mode(mode)
            graph.capture_end()
            if collects:
                gc.enable()


@cache
def _workplace(device: torch.device) -> tuple[Any, Any]:
    """A stream to record on, and a graph that keeps the memory which they all share."""
    stream, owner = torch.cuda.Stream(device), torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.stream(stream):
        owner.capture_begin(capture_error_mode="thread_local")
        torch.zeros((), device=device)
        owner.capture_end()
    return stream, owner
