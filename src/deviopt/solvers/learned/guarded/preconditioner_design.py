"""Formulas for a `Preconditioner`, and the two networks that correct them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from deviopt.errors import require_positive
from deviopt.networks.perceptron import Perceptron
from deviopt.networks.pixelwise import PixelNet
from deviopt.operators import VolumeShape
from deviopt.operators.normal_model import SECTORS, frequencies, sector_shares
from deviopt.operators.spectra import hermitian
from deviopt.problems import Problem
from deviopt.runtime.declarations import Declaring
from deviopt.runtime.devices import is_launch_bound
from deviopt.runtime.samples import like
from deviopt.solvers.gradient.local_hessian import LocalHessian, as_planes
from deviopt.solvers.learned.base import run_network
from deviopt.solvers.learned.guarded.features import (
    curvature_shares,
    feature_counts,
    frequency_features,
    next_slice,
    pixel_features,
)
from deviopt.solvers.learned.guarded.preconditioner import Branches, Preconditioner, stacked

_BRANCHES = SECTORS + 2  # the sectors suit a weak prior, the other two a strong one
_DIFFUSIONS = 2
_CONE_FLOOR, _CONE_GATE = 0.1, 3.0  # of the branch for a circle's missing cone
_PIXELS_AT_ONCE, _PIXELS_AT_ONCE_ON_A_GPU = 1 << 16, 1 << 20
_LARGEST_OUTPUT = 8.0
_AT_WORK: WeakSet[nn.Module] = WeakSet()


@dataclass(frozen=True)
class Formula:
    """The settings of the untrained preconditioner. See `GuardedQuasiNewton`."""

    prior_share: float
    ladder: float
    anisotropy: float
    smoothing: float
    diagonal: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_positive(name, value, or_zero=name in ("anisotropy", "smoothing"))


class PreconditionerDesign(nn.Module, Declaring, can_replay=True):
    """Until it is trained, its networks return zero, and are not even run.

    They work slice by slice. With `volumes` they also see the neighbouring slices' differences, and
    set the diffusion between slices and the branch that makes up for a circle's missing cone.
    Either kind runs on both images and volumes.
    """

    def __init__(self, formula: Formula, width: int, precision: str, volumes: bool = False) -> None:
        super().__init__()
        self.formula, self.precision, self.volumes = formula, precision, volumes
        outputs = _BRANCHES + 2 + (2 + volumes) * _DIFFUSIONS + volumes
        per_pixel, per_frequency = feature_counts(volumes)
        self.pixels = PixelNet(per_pixel, outputs, width)
        self.frequencies = Perceptron(per_frequency, _BRANCHES + volumes, 2 * width)
        self.register_load_state_dict_pre_hook(_widened)

    def symbols(self, model: LocalHessian) -> Branches:
        """(data + η·prior)^(−1/2) for a ladder of η around the mean ratio of the two."""
        waves = frequencies(model.data.shape[-2:], model.data.device)
        radii, angles = (like(part, model.data) for part in waves)
        middle = model.mean(model.log_ratio)
        prior, step = middle.exp() * model.prior_symbol, self.formula.ladder
        weak, usual, strong = (
            (model.data_symbol + self.formula.prior_share * math.exp(rung) * prior).rsqrt()
            for rung in (-step / 2, 0, step)
        )
        shares = sector_shares(angles)
        shares[:, 0, 0].fill_(1 / SECTORS)
        symbols = [*(share * weak for share in shares), usual, strong]
        if model.cone is not None:
            seen = 1 / (1 + model.cone.steepness.square())
            data = model.data_symbol * (seen + _CONE_FLOOR) / (1 + _CONE_FLOOR)
            symbols.append((data + self.formula.prior_share * prior).rsqrt() - usual)
        if _is_at_work(self.frequencies.last):
            inputs = frequency_features(model, radii, angles, middle, prior, self.volumes)
            factors = _in_slabs(self._factors, inputs).unbind(-3)
            symbols[: len(factors)] = map(torch.mul, symbols, factors)

        def finished(symbol: Tensor) -> Tensor:
            return hermitian(symbol, model.ndim).to(symbol.dtype.to_complex())

        if is_launch_bound(model.data):
            return finished(stacked(symbols, model.ndim))
        return tuple(map(finished, symbols))

    def forward(
        self,
        problem: Problem,
        model: LocalHessian,
        symbols: Branches,
        x: Tensor,
        gradient: Tensor,
        free: Tensor,
        step: Tensor,
    ) -> Preconditioner:
        """For the point x, which `step` has just led to."""
        formula, (bend, deep) = self.formula, curvature_shares(problem, x)
        free = as_planes(problem, free)
        log_ratio, diagonal = model.log_ratio, model.data + model.prior
        excess = log_ratio - model.mean(log_ratio)
        h = diagonal.new_zeros(self.pixels.last.out_channels, 1, 1)
        if _is_at_work(self.pixels.last):
            seen = problem, model, x, gradient, free, step, (bend, deep)
            h = _in_slabs(self._corrections, pixel_features(*seen, self.volumes))
        sectors, isotropic, diagonals, flows = h.tensor_split(
            [SECTORS, _BRANCHES, _BRANCHES + 2], -3
        )

        place = ((excess + bend.mean(-3).log()) / formula.ladder).clamp(-1, 1).unsqueeze(-3)
        sectors = torch.add(sectors, model.sectors, alpha=-2 * formula.anisotropy)
        sectors = (1 - place) * sectors.div(2).exp()
        isotropic = isotropic + (1 + place) * torch.cat([1 - place.relu(), place.relu()], -3)
        scale = model.data.rsqrt() / 2
        gates = tuple(scale * gate for gate in (*sectors.unbind(-3), *isotropic.unbind(-3)))
        if model.cone is not None:
            change = flows.select(-3, -1) if self.volumes else 0
            gates += (_CONE_GATE * scale * model.cone.elevation * (1 + change),)
        inner, outer = (formula.diagonal * (2 * d).exp() / diagonal for d in diagonals.unbind(-3))
        # Nothing flows into a pixel that is held. A negative conductance sharpens.
        links = torch.stack([free * free.roll(-1, axis) for axis in (-2, -1)], -3)
        usual = formula.smoothing * bend.square()
        conductances = [
            links * usual.add(flow, alpha=0.25) for flow in flows.split(2, -3)[:_DIFFUSIONS]
        ]
        if isinstance(problem.shape, VolumeShape):
            thickness = max(problem.shape.spacing[0], 1)
            links = (free * next_slice(model, free, 1) / thickness**2).unsqueeze(-3)
            usual = formula.smoothing * deep.square().unsqueeze(-3)
            for index in range(_DIFFUSIONS):
                flow = flows.narrow(-3, 2 * _DIFFUSIONS + index, 1) if self.volumes else 0
                conductances.insert(2 * index + 1, links * (usual + flow / 4))
        branches = stacked(gates, model.ndim) if isinstance(symbols, Tensor) else gates
        return Preconditioner(branches, symbols, tuple(conductances), inner, outer, model.ndim)

    def _corrections(self, inputs: Sequence[Tensor]) -> Tensor:
        return _bounded(run_network(self.pixels, inputs, self.precision))

    def _factors(self, inputs: Sequence[Tensor]) -> Tensor:
        outputs = self.frequencies(torch.stack(list(inputs), -1))
        return _bounded(outputs.movedim(-1, -3).contiguous()).exp()


def _in_slabs(network: Callable[[Sequence[Tensor]], Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """Outputs (..., channels, H, W), a few slices at a time, so that activations stay in cache."""
    inputs = torch.broadcast_tensors(*inputs)
    if inputs[0].ndim == 2:
        return network(inputs)
    pixels = _PIXELS_AT_ONCE if inputs[0].is_cpu else _PIXELS_AT_ONCE_ON_A_GPU
    count = max(pixels // inputs[0][..., 0, :, :].numel(), 1)
    slabs = [*map(network, zip(*(image.split(count, -3) for image in inputs), strict=True))]
    del inputs  # before the slabs are held twice
    return torch.cat(slabs, -4)


def _widened(
    design: PreconditionerDesign, weights: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    """So that training for volumes can start from weights for images: new channels get zeros."""
    for name, ours in design.named_parameters() if design.volumes else ():
        theirs = weights.get(prefix + name, ours)
        is_first, is_last = name.endswith((".first.weight", ".hidden.0.weight")), ".last." in name
        axis = 1 if is_first else 0
        if (is_first or is_last) and theirs.shape[axis] < ours.shape[axis]:
            extra = list(theirs.shape)
            extra[axis] = ours.shape[axis] - theirs.shape[axis]
            weights[prefix + name] = torch.cat([theirs, theirs.new_zeros(extra)], axis)


def _is_at_work(last: nn.Module) -> bool:
    """Asking makes a GPU wait, so a yes is remembered. To run a network is never wrong."""
    if torch.is_grad_enabled() and any(p.requires_grad for p in last.parameters()):
        return True
    if last not in _AT_WORK and any(p.any() for p in last.parameters()):
        _AT_WORK.add(last)
    return last in _AT_WORK


def _bounded(outputs: Tensor) -> Tensor:
    return outputs.nan_to_num(0).clamp(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)
