"""CUDA graphs: record a function's launches once, and then replay them all as one."""

import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from deviopt.runtime import gpu

_guesses: ContextVar[list[Tensor] | None] = ContextVar("guesses", default=None)
one_at_a_time = threading.RLock()  # all graphs work in the same memory
_aten = torch.ops.aten
_READING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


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


def may_hold(flags: Tensor) -> bool:
    """Whether any holds. On a GPU it says yes, since to ask would take longer than to act."""
    return not flags.is_cpu or bool(flags.any())


class Graph:
    """A function of tensors, for inputs with the shapes of `examples`.

    Its Python runs just once. So it must have been called before, to fill any caches. It keeps the
    other tensors that PyTorch's operations read, but not those that only a kernel of ours does.
    """

    def __init__(
        self, function: Callable[[list[Tensor]], Sequence[Tensor]], examples: Sequence[Tensor]
    ) -> None:
        self.inputs = [example.detach().clone() for example in examples]
        token = _guesses.set(guesses := list[Tensor]())
        try:
            device = examples[0].device
            with one_at_a_time, recording(device) as self._graph, _NoWaits() as seen, _NoUploads():
                self.outputs = list(function(self.inputs))
                self._was_usual = torch.cat(guesses).all() if guesses else None
        finally:
            _guesses.reset(token)
        self._constants = seen.constants
        self._places = {id(tensor): place for place, tensor in enumerate(self.inputs)}
        self._made = list({id(t): t for t in self.outputs if id(t) not in self._places}.values())

    @torch.no_grad()
    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        """The outputs, or None if something that `usually` holds did not."""
        with one_at_a_time:
            copy_all(self.inputs, inputs)
            self._graph.replay()
            copy_all(fresh := [torch.empty_like(tensor) for tensor in self._made], self._made)
            if self._was_usual is not None and not self._was_usual:
                return None
        made = dict(zip(map(id, self._made), fresh, strict=True))
        return [made[id(t)] if id(t) in made else inputs[self._places[id(t)]] for t in self.outputs]


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each dtype."""
    for dtype in {target.dtype for target in targets}:
        chosen = [place for place, target in enumerate(targets) if target.dtype == dtype]
        torch._foreach_copy_([targets[i] for i in chosen], [sources[i] for i in chosen])


class _NoWaits(TorchDispatchMode):
    """A wait would spoil the recording, so it is refused first. Other threads are not affected."""

    def __init__(self) -> None:
        super().__init__()
        self.constants: dict[int, Tensor] = {}
        self._made = WeakValueDictionary[int, Tensor]()

    def __torch_dispatch__(
        self, function: Any, _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        tensors = _tensors_in(arguments, options)
        if function.namespace == "aten" and _waits(function, tensors, arguments, options or {}):
            raise WaitError
        self.constants |= {id(t): t for t in tensors if self._made.get(id(t)) is not t}
        results = function(*arguments, **options or {})
        self._made |= {id(t): t for t in _tensors_in(results)}
        return results


class _NoUploads(TorchFunctionMode):
    """Python's numbers are copied to a device before any operation is dispatched."""

    def __torch_function__(
        self, function: Any, _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        if function in (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor):
            usual = arguments[0].device if function is Tensor.new_tensor else "cpu"
            values = arguments[function is Tensor.new_tensor]
            is_there = torch.device(options.get("device") or usual).type != "cpu"
            if is_there and not isinstance(values, Tensor):
                raise WaitError
        return function(*arguments, **options)


def _tensors_in(*values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _waits(function: Any, tensors: list[Tensor], arguments: Any, options: dict[str, Any]) -> bool:
    kind, places = function.overloadpacket, {tensor.is_cpu for tensor in tensors}
    if kind is _aten._to_copy and options.get("device") is not None:
        places.add(options["device"].type == "cpu")
    if kind in (_aten._to_copy, _aten.copy_):
        return len(places) > 1
    if kind in (_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_):
        indices = [index for index in arguments[1] if index is not None]
        return not tensors[0].is_cpu and any(i.is_cpu or i.dtype == torch.bool for i in indices)
    is_read = kind is _aten._linalg_check_errors or not _READING.isdisjoint(function.tags)
    return is_read and False in places


@contextmanager
def recording(device: torch.device) -> Iterator[Any]:
    """`torch.cuda.graph` first empties the allocator's cache, which takes longer than a step."""
    stream, owner = _workplace(device)
    graph, collects = torch.cuda.CUDAGraph(), gc.isenabled()
    with torch.cuda.device(device), torch.cuda.stream(stream):
        graph.capture_begin(owner.pool(), capture_error_mode="thread_local")
        gc.disable()  # to destroy an old graph would spoil this one
        try:
            torch.zeros((), device=device)  # PyTorch warns of a graph that stays empty
            yield graph
        finally:
            if collects:
                gc.enable()
            graph.capture_end()


@cache
def _workplace(device: torch.device) -> tuple[Any, Any]:
    """A stream to record on, and a graph that keeps the memory which they all share."""
    stream, owner = torch.cuda.Stream(device), torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.stream(stream):
        owner.capture_begin(capture_error_mode="thread_local")
        torch.zeros((), device=device)
        owner.capture_end()
    return stream, owner
