"""Share a transform's views between the processes of `torch.distributed`."""

import os
from collections.abc import Callable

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
    dist.init_process_group()


class SharedViews:
    """Each process traces its own views, and all end up with the whole result.

    So every process runs the same solver on the same numbers, and none need know of the others.
    """

    def __init__(
        self, make: Callable[[Indices], LinearOperator], shapes: tuple[Shape, Shape], code: Tensor
    ) -> None:
        join_processes()
        self.input_shape, self.output_shape = shapes
        self.views = np.arange(self.output_shape[0])[dist.get_rank() :: dist.get_world_size()]
        self.own = make(self.views) if len(self.views) else None
        self._signature = float(code.nan_to_num(0, 0, 0).norm())

    def project(self, x: Tensor) -> Tensor:
        self._require_agreement(x)
        y = x.new_zeros(x.shape[: -len(self.input_shape)] + self.output_shape)
        if self.own is not None:
            axis = -len(self.output_shape)
            y.movedim(axis, 0)[self.views] = self.own(x).movedim(axis, 0)
        dist.all_reduce(y)
        return y

    def backproject(self, y: Tensor) -> Tensor:
        self._require_agreement(y)
        axis = -len(self.output_shape)
        if self.own is None:
            x = y.new_zeros(y.shape[:axis] + self.input_shape)
        else:
            x = self.own.adjoint(y.index_select(axis, torch.as_tensor(self.views, device=y.device)))
        dist.all_reduce(x)
        return x

    def _require_agreement(self, given: Tensor) -> None:
        size = float(given.detach().norm().nan_to_num(-1, -1))
        marks = torch.tensor([size, given.numel(), self._signature], dtype=torch.float64)
        extremes = torch.stack([marks, -marks]).to(given.device)
        dist.all_reduce(extremes, dist.ReduceOp.MAX)
        if (extremes.sum(0) > _AGREEMENT * extremes[0].abs()).any():
            raise InputError(
                "The processes hold different scans or images. With distributed=True each must "
                "pose the same problem, so seed whatever is random. Do not use it in DDP training."
            )
