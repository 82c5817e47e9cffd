"""Where set-up runs, and how random numbers are seeded."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import islice

import torch
from torch import Tensor, nn

CPU = torch.device("cpu")
_MOST_IF_LAUNCH_BOUND = 1 << 21  # entries; a pass over them takes about as long as its launch

_set_up_device = ContextVar("set_up_device", default=CPU)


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
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch's generators on every device, and restore them afterwards."""
    with ExitStack() as stack:
        for kind in ("cuda", "mps"):
            count = torch.get_device_module(kind).device_count()
            stack.enter_context(torch.random.fork_rng(range(count), device_type=kind))
        torch.manual_seed(seed)
        yield


def follow(module: nn.Module, x: Tensor) -> None:
    if any(weight.device != x.device for weight in islice(module.parameters(), 1)):
        module.to(x.device)


def is_launch_bound(x: Tensor) -> bool:
    """Whether it pays to do more arithmetic on x, if that saves launches or waits."""
    return not x.is_cpu and x.numel() <= _MOST_IF_LAUNCH_BOUND
