"""Where set-up runs, which arithmetic may be inexact, and how random numbers are seeded."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

CPU = torch.device("cpu")
_MOST_IF_LAUNCH_BOUND = 1 << 21  # entries; a pass over them takes about as long as its launch
_TF32_SWITCHES: tuple[Any, ...] = torch.backends.cuda.matmul, torch.backends.cudnn.conv  # type: ignore[attr-defined]

_set_up_device = ContextVar("set_up_device", default=CPU)
_users_precisions: ContextVar[tuple[str, ...] | None] = ContextVar("precisions", default=None)


def usual_device() -> torch.device:
    """A CUDA GPU if there is one. Apple's MPS is untested, and so has to be asked for."""
    return torch.device("cuda") if torch.cuda.is_available() else CPU


def is_available(device: torch.device) -> bool:
    """Whether this machine, and this build of PyTorch, can put a tensor there."""
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError):
        return False
    return True


def set_up_device() -> torch.device:
    """Where norms and models of operators are worked out: on the device of the present problem."""
    return _set_up_device.get()


@contextmanager
def set_up_on(device: torch.device | str) -> Iterator[None]:
    """Work out operators' norms on this device. `solve` does so by itself, for its problem's."""
    token = _set_up_device.set(torch.device(device))
    try:
        yield
    finally:
        _set_up_device.reset(token)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and no TF32, whose ten bits would spoil an operator, a bound or F."""
    with torch.autocast(device.type, enabled=False):
        if device.type == "cpu":
            yield
            return
        token = _users_precisions.set(_users_precisions.get() or _precisions())
        try:
            with _using(("ieee",) * len(_TF32_SWITCHES)):
                yield
        finally:
            _users_precisions.reset(token)


@contextmanager
def users_precision() -> Iterator[None]:
    """Within `full_precision`, let a solver's network use TF32 wherever PyTorch is set to."""
    with _using(_users_precisions.get() or ()):
        yield


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch's generators on every device, and restore them afterwards."""
    with ExitStack() as stack:
        for kind in ("cuda", "mps"):
            count = torch.get_device_module(kind).device_count()
            stack.enter_context(torch.random.fork_rng(range(count), device_type=kind))
        torch.manual_seed(seed)
        yield


def follow(module: nn.Module, x: Tensor) -> None:
    """Move a module to the device of x, unless it is there."""
    if any(weight.device != x.device for weight in islice(module.parameters(), 1)):
        module.to(x.device)


def is_launch_bound(x: Tensor) -> bool:
    """Whether it pays to do more arithmetic on x, if that saves launches or waits."""
    return not x.is_cpu and x.numel() <= _MOST_IF_LAUNCH_BOUND


def _precisions() -> tuple[str, ...]:
    return tuple(switch.fp32_precision for switch in _TF32_SWITCHES)


@contextmanager
def _using(precisions: tuple[str, ...]) -> Iterator[None]:
    before = _precisions()
    try:
        for switch, precision in zip(_TF32_SWITCHES, precisions, strict=False):
            switch.fp32_precision = precision
        yield
    finally:
        for switch, precision in zip(_TF32_SWITCHES, before, strict=True):
            switch.fp32_precision = precision
