"""An update in a few passes, in place. `update` says the same in plain PyTorch."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deviopt.functions import L1, GroupL1, Huber
from deviopt.operators import FiniteDifferences
from deviopt.operators.grid import spacing_of
from deviopt.problems import Problem
from deviopt.runtime.allocation import empty
from deviopt.runtime.kernels import Kernels
from deviopt.runtime.samples import like
from deviopt.solvers.learned.subsets.filters import grid_of
from deviopt.solvers.learned.subsets.scales import Block, is_stiff
from deviopt.solvers.learned.subsets.update import (
    Maps,
    Steps,
    Variables,
    dual_move,
    prior_gradient,
    update,
)

_LARGE = 1 << 20  # voxels in a sample, from which the maps are kept in bfloat16


def _in_numba() -> Any:
    from deviopt.solvers.learned.subsets import kernels

    return kernels


def _in_triton() -> Any:
    from deviopt.solvers.learned.subsets import triton_kernels

    return triton_kernels


def _dual_move_in_numba() -> Any:
    from deviopt.solvers.learned.subsets.dual_kernels import move_dual

    return move_dual


def _dual_move_in_triton() -> Any:
    from deviopt.solvers.learned.subsets.triton_dual_kernels import move_dual

    return move_dual


UPDATES = Kernels("updates", _in_numba, _in_triton)
DUAL_MOVES = Kernels("dual moves", _dual_move_in_numba, _dual_move_in_triton)


def suits(x: Tensor) -> bool:
    """Triton has no complex numbers."""
    return not torch.is_grad_enabled() and x.numel() > 0 and UPDATES.suit(x.real if x.is_cpu else x)


def empty_maps(problem: Problem, x: Tensor) -> Maps:
    is_large = x.real.dtype == torch.float32 and math.prod(problem.shape) >= _LARGE
    dtype = torch.bfloat16 if is_large else x.real.dtype
    return Maps(*(x.new_empty(x.shape, dtype=dtype) for _ in Maps._fields))


def epoch(
    problem: Problem,
    x: Tensor,
    v: Variables,
    steps: Steps,
    turns: Iterable[tuple[int, Block]],
    summed: Sequence[Block] | None,
) -> tuple[Tensor, Variables]:
    """An update for each turn, after z is `summed` anew. The kernels overwrite all but x."""
    is_fused = suits(x)
    x, v = empty(x.shape, x).copy_(x), replace(v, duals=[*v.duals])
    if summed is not None:
        v.z = v.z.zero_() if is_fused else torch.zeros_like(v.z)
        for block, dual in zip(summed, v.duals, strict=True):
            v.z += block.term.operator.adjoint(dual)
    take = FusedUpdate(problem, x, v, steps) if is_fused else partial(update, problem, v, steps)
    for index, block in turns:
        x = take(x, index, block)
    return x, v


class FusedUpdate:
    """Binds an epoch's arrays once. To the kernels each is (samples, Z, H, W), where Z may be 1."""

    def __init__(self, problem: Problem, x: Tensor, variables: Variables, steps: Steps) -> None:
        self.problem, self.variables, self.steps = problem, variables, steps
        spacing = spacing_of(problem.shape)
        self.space = (1, *problem.shape[-len(spacing) :])[-3:]
        self.spacing = (0.0, *(1 / side for side in spacing))[-3:]
        self.kernels = UPDATES.on(x.device)
        is_filtered = steps.spectra is not None and grid_of(problem)
        has_kernel = (
            is_filtered and DUAL_MOVES.suit(x, problem.y) and (x.is_cpu or not problem.is_emission)
        )
        self.move_dual = DUAL_MOVES.on(x.device) if has_kernel else _move_dual
        self.x, self.move, self.z = map(self._array, (x, variables.move, variables.z))
        self.root, self.sharpening, self.step, self.momentum = map(self._array, steps.maps)
        box, channels = problem.box, math.prod(problem.shape[: -len(spacing)])
        bounds = (-math.inf, math.inf) if box is None else (box.lower, box.upper)
        numbers = torch.stack([steps.extrapolation, steps.sharpening_along_z, steps.pace], -1)
        numbers = self.kernels.array(numbers.view(-1, 1, 3).expand(-1, channels, 3).reshape(-1, 3))
        self.shared = *(self._bound(bound, x) for bound in bounds), numbers, *self.spacing
        self.has_a_stiff_prior = any(map(is_stiff, problem.priors))
        self.penalty, self.p = _penalty(problem), self.kernels.array(x.new_empty(0, 0, *self.space))
        if self.penalty and variables.p is not None and variables.pull is not None:
            self.p = self.kernels.array(variables.p.view(-1, len(spacing), *self.space))
            self.pull = self._array(variables.pull)

    def __call__(self, x: Tensor, index: int, block: Block) -> Tensor:
        v, kernels, root, sharpening = self.variables, self.kernels, self.root, self.sharpening
        if self.penalty:
            kernels.ascend(self.x, self.step, self.p, *self.spacing, *self.penalty)
            pull = self.pull
        else:
            given, *maps = prior_gradient(self.problem, x, v, self.steps)
            if self.has_a_stiff_prior:
                root, sharpening = map(self._array, maps)
            pull = self._array(torch.zeros_like(x) if given is None else given.contiguous())
        move = self.move_dual(block, self.steps, index, v.duals[index], x)
        u = self._array(block.term.operator.adjoint(move).to(x.dtype).resolve_conj().contiguous())
        kernels.scale(u, self.z, self.p, pull, self.x, root, *self.shared)
        kernels.descend(self.x, self.move, u, root, sharpening, self.momentum, *self.shared)
        return x

    def _array(self, values: Tensor) -> Any:
        return self.kernels.array(values.view(-1, *self.space))

    def _bound(self, bound: Tensor | float, x: Tensor) -> Any:
        """An image is shared by the batch."""
        if not isinstance(bound, Tensor):
            return self.kernels.number(bound, x)
        space = x.shape[-len(spacing_of(self.problem.shape)) :]
        shape = space if bound.ndim <= len(space) else x.shape
        return self._array(like(bound, x).expand(shape).contiguous())


def _move_dual(block: Block, steps: Steps, index: int, dual: Tensor, x: Tensor) -> Tensor:
    dual += (move := dual_move(block, steps, index, dual, x))
    return move


def _penalty(problem: Problem) -> tuple[float, float, bool] | None:
    """The radius of the prior's dual ball, the curvature of its conjugate, and if it is round."""
    for prior in problem.priors:
        function: Any = prior.function
        is_known = type(function) in (
            (GroupL1,) if problem.dtype.is_complex else (Huber, L1, GroupL1)
        )
        is_plain = is_known and type(prior.operator) is FiniteDifferences
        if is_plain and getattr(function.weight, "ndim", 0) == 0 and function.weight > 0:
            weight = float(function.weight)
            return weight, float(getattr(function, "delta", 0)) / weight, type(function) is GroupL1
    return None
