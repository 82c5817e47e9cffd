"""Share a transform's views between the processes of `torch.distributed`."""

import atexit
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.base import LinearOperator, Shape
from deviopt.operators.views import Indices

_AGREEMENT = 1e-4  # relative; machines of two kinds may round differently


def join_processes() -> None:
    """Join the group that `torchrun` describes, unless the program has made one itself."""
    if dist.is_initialized():
        return
    if "WORLD_SIZE" not in os.environ:
        raise InputError(
            "distributed=True needs several processes. Start the program with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    # Left to itself, PyTorch gives a machine with a GPU no back end for tensors on the CPU.
    has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    dist.init_process_group("cpu:gloo,cuda:nccl" if has_nccl else "gloo")
    atexit.register(_leave)


def _leave() -> None:
    """Gloo's threads would otherwise abort the interpreter as it shuts down."""
    if dist.is_initialized():
        dist.destroy_process_group()


class SharedViews:
    """Each process traces its own views, and all end up with the whole result.

    So every process runs the same solver on the same numbers, and none need know of the others.
    """

    def __init__(
        self, make: Callable[[Indices], LinearOperator], shapes: tuple[Shape, Shape], code: Tensor
    ) -> None:
        join_processes()
        self.input_shape, self.output_shape = shapes
        self.views = slice(dist.get_rank(), None, dist.get_world_size())
        own = np.arange(self.output_shape[0])[self.views]
        self.own = make(own) if len(own) else None
        self._signature = float(code.nan_to_num(0, 0, 0).norm())

    def project(self, x: Tensor) -> Tensor:
        self._require_agreement(x)
        y = x.new_zeros(x.shape[: -len(self.input_shape)] + self.output_shape)
        if self.own is not None:
            axis = -len(self.output_shape)
            y.movedim(axis, 0)[self.views] = self.own(x).movedim(axis, 0)
        return _reduced(y)

    def backproject(self, y: Tensor) -> Tensor:
        self._require_agreement(y)
        axis = -len(self.output_shape)
        if self.own is None:
            x = y.new_zeros(y.shape[:axis] + self.input_shape)
        else:
            x = self.own.adjoint(y.movedim(axis, 0)[self.views].movedim(0, axis))
        return _reduced(x)

    def _require_agreement(self, given: Tensor) -> None:
        size = float(given.detach().norm().nan_to_num(-1, -1))
        marks = torch.tensor([size, given.numel(), self._signature], dtype=torch.float64)
        extremes = _reduced(torch.stack([marks, -marks]), dist.ReduceOp.MAX)
        if (extremes.sum(0) > _AGREEMENT * extremes[0].abs()).any():
            raise InputError(
                "The processes hold different scans or images. With distributed=True each must "
                "pose the same problem, so seed whatever is random. Do not use it in DDP training."
            )


def _reduced(values: Tensor, operation: Any = dist.ReduceOp.SUM) -> Tensor:
    """A group that the program has made itself may serve CUDA alone."""
    has_back_end = not values.is_cpu or "cpu:" in dist.get_backend_config()
    shared = values if has_back_end else values.cuda()
    dist.all_reduce(shared, operation)
    return shared.to(values.device)
