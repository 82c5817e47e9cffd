"""A device that computes on the CPU, and counts what a GPU would have to copy or wait for."""

import traceback
from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

DEVICE = torch.device("meta")
aten = torch.ops.aten
_WAITING = aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten.is_nonzero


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


class Traffic(TorchDispatchMode):
    """`copies` to the device and `waits` for it, each counted by the line that caused it."""

    def __init__(self):
        super().__init__()
        self.copies, self.waits = Counter(), Counter()

    def __torch_dispatch__(self, function, _, arguments=(), options=None):
        options, kind = dict(options or {}), function.overloadpacket
        tensors = [t for t in tree_leaves((arguments, options)) if isinstance(t, torch.Tensor)]
        is_there = any(isinstance(t, OnDevice) for t in tensors)
        strays = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim]
        if function.namespace == "deviopt":  # its other tensor is a handle, which the CPU reads
            strays = []
        ends_there = is_there
        if options.get("device") is not None:
            ends_there, options["device"] = options["device"] == DEVICE, torch.device("cpu")
        if is_there and strays and kind not in (aten.index, aten.index_put_, aten.copy_):
            raise RuntimeError(f"{function} got tensors on two devices.")
        if ends_there and (strays or (kind is aten._to_copy and not is_there)):
            self.copies[_cause()] += 1
        has_mask = kind is aten.index and any(t.dtype == torch.bool for t in tensors[1:])
        if is_there and (kind in _WAITING or has_mask or not ends_there):
            self.waits[_cause()] += 1
        plain, options = tree_map_only(OnDevice, lambda t: t.held, (arguments, options))
        result = function(*plain, **options)
        if kind.__name__.endswith("_"):
            return arguments[0]
        return tree_map(lambda t: OnDevice(t) if ends_there and torch.is_tensor(t) else t, result)


class _Constructors(TorchFunctionMode):
    """These would drop their values on the way to the device."""

    def __torch_function__(self, function, _, arguments=(), options=None):
        options = dict(options or {})
        if function is torch.Tensor.new_tensor:
            like, *arguments = arguments
            function, options = torch.tensor, {"dtype": like.dtype, "device": like.device} | options
        if function in (torch.tensor, torch.as_tensor) and options.get("device") in (
            DEVICE,
            "meta",
        ):
            if isinstance(arguments[0], OnDevice):
                return arguments[0].to(options.get("dtype"))
            return function(*arguments, **options | {"device": "cpu"}).to(DEVICE)
        return function(*arguments, **options)


@contextmanager
def pretend_gpu():
    no_autocast = patch("torch.autocast", lambda *_, **__: nullcontext())
    traffic = Traffic()
    clock = patch("torch.accelerator.synchronize", lambda _: traffic.waits.update([_cause()]))
    with no_autocast, clock, _Constructors(), traffic:
        yield traffic


def _cause():
    ours = [frame for frame in traceback.extract_stack() if "/deviopt/" in frame.filename]
    return " < ".join(f"{f.filename.rpartition('/')[2]}:{f.lineno}" for f in ours[:-4:-1])
