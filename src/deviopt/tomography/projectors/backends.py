"""A scan's projector for each device. Its tables are kept while it is in use."""

import warnings
from functools import cache, lru_cache
from typing import Any, Protocol, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from deviopt.operators.base import memory_era
from deviopt.runtime.devices import CPU
from deviopt.runtime.kernels import Kernels
from deviopt.tomography.projectors.planar.rays import Scan
from deviopt.tomography.projectors.volume.lines import Lines


def _in_numba() -> Any:
    from deviopt.tomography.projectors.planar.cpu import CpuProjector
    from deviopt.tomography.projectors.volume.cpu import cpu_projector

    return CpuProjector, cpu_projector


def _in_triton() -> Any:
    from deviopt.tomography.projectors.planar.gpu import TritonProjector
    from deviopt.tomography.projectors.volume.gpu import gpu_projector

    return TritonProjector, gpu_projector


PROJECTORS = Kernels("projectors", _in_numba, _in_triton)


class Projector(Protocol):
    """The transform and its transpose on contiguous tensors with one batch dimension."""

    def project(self, images: Tensor) -> Tensor: ...

    def backproject(self, sinograms: Tensor) -> Tensor: ...


class Projectors:
    """One scan's projectors, each built when its device first asks."""

    def __init__(self, scan: Scan | Lines) -> None:
        self.scan = scan
        self.forget()

    def forget(self) -> None:
        self.norm: float | None = None
        self._by_device: dict[torch.device, Projector] = {}
        self._era = memory_era()

    def current(self) -> Self:
        """It forgets whenever operators do."""
        if self._era != memory_era():
            self.forget()
        return self

    def on(self, device: torch.device) -> Projector:
        if device not in self.current()._by_device:
            self._by_device[device] = self._build(device)
        return self._by_device[device]

    def _build(self, device: torch.device) -> Projector:
        if PROJECTORS.run_on(device):
            planar, volume = PROJECTORS.on(device)
            make = volume if isinstance(self.scan, Lines) else planar
            return make(self.scan) if device.type == "cpu" else make(self.scan, device)
        _warn_once(device.type)
        return ViaCpu(self.on(CPU))


class ViaCpu:
    """The fallback for devices without kernels: copy to the CPU and back."""

    def __init__(self, projector: Projector) -> None:
        self.projector = projector

    def project(self, images: Tensor) -> Tensor:
        return self.projector.project(images.cpu()).to(images.device)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self.projector.backproject(sinograms.cpu()).to(sinograms.device)


_in_use: WeakValueDictionary[bytes, Projectors] = WeakValueDictionary()


@lru_cache(maxsize=4)
def projectors_for(code: bytes) -> Projectors:
    """The shared projectors of an encoded scan. They live while a transform holds them."""
    return _in_use.setdefault(code, Projectors(Scan.decode(code)))


def projectors_of(code: Tensor, ndim: int) -> Projectors:
    """Likewise for a scan in `ndim` dimensions. A volume's tables are too large to keep longer."""
    if ndim == 2:
        return _in_use.get(key := code.numpy().tobytes()) or projectors_for(key)
    known = _in_use.get(key := Lines.key(code))
    return known or _in_use.setdefault(key, Projectors(Lines.decode(code)))


@cache
def _warn_once(device_type: str) -> None:
    warnings.warn(
        f"The ray transform has no kernel for {device_type!r} here, so every projection is "
        "copied to the CPU and back.",
        stacklevel=2,
    )
