"""A device that computes on the CPU, is as strict as a GPU, and counts what a GPU would pay for.

With TRITON_INTERPRET=1 it runs the Triton kernels. Otherwise the CPU's projectors stand in.
"""

import os
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from deviopt.runtime import kernels
from deviopt.tomography.projectors import ops

DEVICE = torch.device("meta")
IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
aten = torch.ops.aten
_WAITING = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal}
_WAITING |= {aten.is_nonzero, aten.bincount, aten._unique2, aten._linalg_check_errors}
_MIXING = aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_, aten.copy_
_IDLE = {aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view}
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_MATRIX_PRODUCTS = aten.mm, aten.bmm, aten.addmm, aten.baddbmm


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *_, **__):
        raise AssertionError("The pretended device is used outside its block.")

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.item(), spec)

    def __repr__(self):
        return f"OnDevice({self.held!r})"


@dataclass
class Traffic:
    """Each is counted by the lines that caused it. Downloads are of more than a few numbers."""

    uploads: Counter = field(default_factory=Counter)
    downloads: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)
    launches: Counter = field(default_factory=Counter)
    cpu_projections: Counter = field(default_factory=Counter)

    def __sub__(self, other):
        return Traffic(*(now - vars(other)[name] for name, now in vars(self).items()))

    def copy(self):
        return self - Traffic()


class _Device(TorchDispatchMode):
    def __init__(self, has_float64):
        super().__init__()
        self.traffic, self.has_float64, self.tape = Traffic(), has_float64, None
        self.generator = torch.Generator().manual_seed(int.from_bytes(os.urandom(4)))

    def __torch_dispatch__(self, function, _, arguments=(), options=None):
        options, kind, traffic = dict(options or {}), function.overloadpacket, self.traffic
        # Autograd has not taken it apart if it is called from below, or in inference mode.
        if torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), _COMPOSITE):
            with self:
                return function._op_dk(_COMPOSITE, *arguments, **options)
        tensors = [t for t in tree_leaves((arguments, options)) if isinstance(t, torch.Tensor)]
        ends_there = is_there = any(isinstance(t, OnDevice) for t in tensors)
        strays = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim]
        if function.namespace == "deviopt":  # its other tensor is a handle, which the CPU reads
            strays = []
            traffic.cpu_projections.update([_cause()] * (not is_there))
            if is_there and IS_INTERPRETED:
                with self, _Constructors():
                    return ops.run(kind.__name__, *arguments)
        if options.get("device") is not None:
            ends_there, options["device"] = options["device"] == DEVICE, torch.device("cpu")
        if kind is aten.copy_:
            ends_there = isinstance(arguments[0], OnDevice)
        if not (is_there or ends_there):
            return function(*arguments, **options)
        is_indexed_there = kind is aten.copy_ or (is_there and isinstance(arguments[0], OnDevice))
        if is_there and strays and not (kind in _MIXING and is_indexed_there):
            raise RuntimeError(f"{function} got tensors on two devices.")

        has_mask = kind in _MIXING[:4] and any(t.dtype == torch.bool for t in tensors[1:])
        uploads = ends_there and (strays or (kind is aten._to_copy and not is_there))
        waits = kind in _WAITING or has_mask or not ends_there
        if self.tape is not None and (uploads or waits):
            raise RuntimeError(f"{function} is not permitted when the stream is capturing.")
        if uploads:
            traffic.uploads[_cause()] += 1
        elif waits:
            traffic.waits[_cause()] += 1
            traffic.downloads.update([_cause()] * (not ends_there and tensors[-1].numel() > 8))
        elif not (function.is_view or kind in _IDLE):
            traffic.launches[f"{kind.__name__} at {_cause()}"] += 1
        plain, options = tree_map_only(OnDevice, lambda t: t.held, (arguments, options))
        result = self._as_a_gpu_does(function, plain, options)
        if self.tape is not None and not function.is_view and kind not in _IDLE:
            self.tape.append(partial(_again, function, plain, options, result))
        if torch.Tag.inplace_view in function.tags:
            with torch._C._DisableTorchDispatch():
                arguments[0].as_strided_(result.shape, result.stride(), result.storage_offset())
        if result is not None and kind.__name__.endswith("_") and not kind.__name__.endswith("__"):
            return arguments[0]
        return tree_map(self._placed, result) if ends_there else result

    def _as_a_gpu_does(self, function, arguments, options):
        kind = function.overloadpacket
        switch = (
            torch.backends.cudnn.conv if kind is aten.convolution else torch.backends.cuda.matmul
        )
        if kind in (aten.convolution, *_MATRIX_PRODUCTS) and switch.fp32_precision == "tf32":
            arguments = tree_map_only(torch.Tensor, _in_tf32, arguments)
        if kind is aten._efficientzerotensor:  # which has no memory to compute with
            function = aten.zeros.default
        if kind is aten._fft_c2r:
            _require_hermitian(*arguments)
        if torch.Tag.nondeterministic_seeded not in function.tags:
            return function(*arguments, **options)
        if options.get("generator") is not None:
            raise RuntimeError("The generator is on the CPU, but the tensor is not.")
        on_the_cpu = torch.get_rng_state()
        torch.set_rng_state(self.generator.get_state())
        result = function(*arguments, **options)
        self.generator.set_state(torch.get_rng_state())
        torch.set_rng_state(on_the_cpu)
        return result

    def _placed(self, result):
        if not torch.is_tensor(result):
            return result
        if result.dtype in (torch.float64, torch.complex128) and not self.has_float64:
            raise TypeError("This device has no float64.")
        return OnDevice(result.resolve_conj().resolve_neg())

    def launch(self, kernel, grid, *arguments, **_):
        self.traffic.launches[f"{kernel.__name__} at {_cause()}"] += 1
        if any(torch.is_tensor(a) and not isinstance(a, OnDevice) for a in arguments):
            raise ValueError(f"{kernel.__name__} got a tensor on the CPU.")
        with _disable_current_modes():
            (run := partial(kernel[grid], *tree_map_only(OnDevice, lambda t: t.held, arguments)))()
        if self.tape is not None:
            self.tape.append(run)

    @contextmanager
    def recording(self, _):
        """As in a CUDA graph, a replay runs none of the caller's Python, and reuses its memory."""
        self.tape = tape = []

        def replay():
            self.traffic.launches[f"replay at {_cause()}"] += 1
            with _disable_current_modes():
                for operation in tape:
                    operation()

        try:
            yield SimpleNamespace(replay=replay)
        finally:
            self.tape = None
            with _disable_current_modes():
                for operation in tape:
                    if getattr(operation, "func", None) is _again:
                        _spoil(*operation.args)


class _Constructors(TorchFunctionMode):
    """These would drop their values on the way to the device."""

    def __torch_function__(self, function, _, arguments=(), options=None):
        options = dict(options or {})
        if function is torch.Tensor.new_tensor:
            like, *arguments = arguments
            function, options = torch.tensor, {"dtype": like.dtype, "device": like.device} | options
        is_maker = function in (torch.tensor, torch.as_tensor, torch.asarray)
        if is_maker and options.get("device") in (DEVICE, "meta"):
            if isinstance(arguments[0], OnDevice):
                return arguments[0].to(options.get("dtype"))
            return function(*arguments, **options | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.numpy and options.get("force"):
            arguments = [arguments[0].cpu()]
        return function(*arguments, **options)


@contextmanager
def pretend_gpu(has_float64=True):
    """Yields the `Traffic`. Without float64 it is like Apple's GPUs."""
    device = _Device(has_float64)

    class Event:
        def __init__(self, *_, **__):
            pass

        def record(self, _=None):
            self.time = perf_counter()

        def synchronize(self):
            device.traffic.waits[_cause()] += 1

        def elapsed_time(self, end):
            return 1e3 * (end.time - self.time)

    stand_ins = {
        "torch.autocast": lambda *_, **__: nullcontext(),
        "torch.Event": Event,
        "torch.accelerator.current_stream": lambda _: None,
        "torch.cuda.device_count": lambda: 1,
        "torch.cuda.manual_seed_all": device.generator.manual_seed,
        "torch.cuda.get_rng_state": lambda _: device.generator.get_state(),
        "torch.cuda.set_rng_state": lambda state, _: device.generator.set_state(state),
        "deviopt.runtime.gpu.has_kernels": lambda where: where == DEVICE and IS_INTERPRETED,
        "deviopt.runtime.gpu.launch": device.launch,
        "deviopt.runtime.graphs.can_record": lambda where: where == DEVICE,
        "deviopt.runtime.graphs.recording": device.recording,
        "deviopt.runtime.kernels.PLAIN_TYPES": (*kernels.PLAIN_TYPES, OnDevice),
    }
    if not has_float64:
        stand_ins["deviopt.runtime.samples.WITHOUT_FLOAT64"] = (DEVICE.type,)
    with ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(patch(name, stand_in))
        if IS_INTERPRETED:
            stack.enter_context(_quick_interpreter())
        with _Constructors(), device:
            yield device.traffic


def _quick_interpreter():
    """Stricter about unrolled loops, and without preparing the language again for each helper."""
    from triton.runtime.interpreter import InterpretedFunction

    slow = InterpretedFunction.__call__

    def unrolled(start, stop, step=1, **_):
        assert int(start) <= int(stop), "Compiled, this loop would run out of bounds."
        return range(start, stop, step)

    def call(self, *arguments, **options):
        if self.fn.__module__.startswith("deviopt"):
            with patch("triton.language.range", unrolled):
                return self.rewrite()(*arguments, **options)
        return slow(self, *arguments, **options)

    return patch.object(InterpretedFunction, "__call__", call)


def _again(function, arguments, options, results):
    pairs = zip(tree_leaves(results), tree_leaves(function(*arguments, **options)), strict=True)
    for old, new in pairs:
        if torch.is_tensor(old) and old is not new:
            old.copy_(new)


def _spoil(function, arguments, options, results):
    """A recording computes nothing, so what it has made is undefined until it is replayed."""
    given = {t.data_ptr() for t in tree_leaves((arguments, options)) if torch.is_tensor(t)}
    for made in filter(torch.is_tensor, tree_leaves(results)):
        if made.is_floating_point() and made.data_ptr() not in given:
            made.detach().fill_(torch.nan)


def _in_tf32(values):
    if values.dtype != torch.float32:
        return values
    return ((values.contiguous().view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)


def _require_hermitian(spectrum, axes, _, width):
    """cuFFT leaves the result undefined otherwise."""
    back = torch.fft.rfftn(
        torch.fft.irfftn(spectrum, [*(spectrum.shape[a] for a in axes[:-1]), width], axes), dim=axes
    )
    if (back - spectrum).norm() > 1e-4 * spectrum.norm():
        raise RuntimeError("irfftn got a spectrum that is not Hermitian.")


def _cause():
    frame, lines = sys._getframe(), []
    while frame is not None and len(lines) < 3:
        if "/deviopt/" in (name := frame.f_code.co_filename):
            lines.append(f"{name.rpartition('/')[2]}:{frame.f_lineno}")
        frame = frame.f_back
    return " < ".join(lines)
