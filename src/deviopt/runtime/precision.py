"""Keep PyTorch from multiplying float32 in fewer bits, wherever that would spoil a guarantee."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch

_backends: Any = torch.backends
_REDUCED = "tf32", "bf16"
_changing = threading.Lock()


class _Switches:
    """Settings of the whole process. They are off for as long as any thread needs them to be.

    Most have a second, `summary` setting, as (read, write, its value when they are off). PyTorch
    raises if that disagrees with them, so it is changed too.
    """

    def __init__(
        self,
        *switches: Any,
        summary: tuple[Callable[[], Any], Callable[[Any], None], Any] | None = None,
    ) -> None:
        self.switches, self.summary = switches, summary
        self._demands, self._undo = 0, ExitStack()

    def demand(self, change: int) -> None:
        with _changing:
            self._demands += change
            if not self._demands:
                self._undo.close()
            elif any(switch.fp32_precision in _REDUCED for switch in self.switches):
                self._switch_off()

    def _switch_off(self) -> None:
        for switch in self.switches:
            self._undo.callback(setattr, switch, "fp32_precision", _own_setting(switch))
        if self.summary is not None:
            read, write, off = self.summary
            with suppress(RuntimeError):  # it disagrees already
                self._undo.callback(write, read())
                write(off)
        for switch in self.switches:
            switch.fp32_precision = "ieee"


def _own_setting(switch: Any) -> str:
    """It is "none" if the switch only follows a wider one, which reading it does not show."""
    shown, switch.fp32_precision = switch.fp32_precision, "none"
    own, switch.fp32_precision = "none" if switch.fp32_precision == shown else shown, shown
    return own


_PRODUCTS = _Switches(
    _backends.cuda.matmul,
    _backends.mkldnn.matmul,
    summary=(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"),
)
_allow_tf32 = _backends.cudnn, "allow_tf32"
_CUDNN = _Switches(
    _backends.cudnn.conv,
    _backends.cudnn.rnn,
    summary=(partial(getattr, *_allow_tf32), partial(setattr, *_allow_tf32), False),
)
_ON_THE_CPU = frozenset([_PRODUCTS, _Switches(_backends.mkldnn.conv)])
_demanded = ContextVar("demanded", default=frozenset[_Switches]())


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, TF32 or bfloat16, whose few bits would spoil an operator, a bound or F."""
    with torch.autocast(device.type, enabled=False):
        if torch.compiler.is_compiling():
            yield
            return
        needed = _ON_THE_CPU if device.type == "cpu" else _ON_THE_CPU | {_CUDNN}
        with _demanding(needed | _demanded.get()):
            yield


@contextmanager
def users_precision() -> Iterator[None]:
    """Within `full_precision`, let a solver's network use fewer bits wherever PyTorch is set to."""
    with _demanding(frozenset()):
        yield


@contextmanager
def _demanding(now: frozenset[_Switches]) -> Iterator[None]:
    changes = [(one, 1 if one in now else -1) for one in now ^ _demanded.get()]
    token = _demanded.set(now)
    for switches, change in changes:
        switches.demand(change)
    try:
        yield
    finally:
        for switches, change in changes:
            switches.demand(-change)
        _demanded.reset(token)
