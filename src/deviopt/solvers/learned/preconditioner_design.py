"""Formulas for a `Preconditioner`, and the two networks that correct them.

The networks see only quantities without units, so they carry over to other sizes and doses.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from deviopt.errors import require_positive
from deviopt.networks.perceptron import Perceptron
from deviopt.networks.pixelwise import PixelNet
from deviopt.operators import FiniteDifferences, NeighbourDifferences
from deviopt.operators.ray.normal import SECTORS, frequencies, sector_shares
from deviopt.problems import Problem
from deviopt.samples import like, ratio, root
from deviopt.solvers.gradient.local_hessian import LocalHessian, as_planes
from deviopt.solvers.learned.base import run_network
from deviopt.solvers.learned.preconditioner import Preconditioner

_BRANCHES = SECTORS + 2  # the sectors suit a weak prior, the other two a strong one
_DIFFUSIONS = 2
_PIXEL_INPUTS, _FREQUENCY_INPUTS = SECTORS + 13, 10
_LARGEST_OUTPUT = 8.0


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


class PreconditionerDesign(nn.Module):
    """Until it is trained, its networks return zero, and are not even run."""

    def __init__(self, formula: Formula, width: int, precision: str) -> None:
        super().__init__()
        self.formula, self.precision = formula, precision
        self.pixels = PixelNet(_PIXEL_INPUTS, _BRANCHES + 2 + 2 * _DIFFUSIONS, width)
        self.frequencies = Perceptron(_FREQUENCY_INPUTS, _BRANCHES, 2 * width)

    def symbols(self, model: LocalHessian) -> tuple[Tensor, ...]:
        """(data + η·prior)^(−1/2) for a ladder of η around the mean ratio of the two."""
        radii, angles = (like(part, model.data) for part in frequencies(model.data.shape[-2:]))
        middle = model.log_ratio.mean((-2, -1), keepdim=True)
        prior, step = middle.exp() * model.prior_symbol, self.formula.ladder
        weak, usual, strong = (
            (model.data_symbol + self.formula.prior_share * math.exp(rung) * prior).rsqrt()
            for rung in (-step / 2, 0, step)
        )
        shares = sector_shares(angles)
        shares[:, 0, 0] = 1 / SECTORS
        symbols = [*(share * weak for share in shares), usual, strong]
        if _is_at_work(self.frequencies.last):
            inputs = torch.broadcast_tensors(
                radii.log() / 2,
                radii / 2,
                (prior / model.data_symbol + 1e-3).log() / 4,
                (model.data_symbol * radii).log() / 2,
                middle / 2 - 1,
                (2 * angles).cos(),
                (2 * angles).sin(),
                (4 * angles).cos(),
                # Interpolation along the axes leaves narrow gaps at the highest frequencies.
                ((radii * (2 * angles).sin()).abs() + 0.02).log() / 2,
                (math.pi + 0.1 - radii * angles.cos().abs().maximum(angles.sin().abs())).log() / 2,
            )
            outputs = self.frequencies(torch.stack(inputs, -1)).movedim(-1, 0)
            factors = _bounded(outputs.contiguous()).exp()
            symbols = [*map(torch.mul, symbols, factors)]
        return tuple(symbol.to(symbol.dtype.to_complex()) for symbol in symbols)

    def forward(
        self,
        problem: Problem,
        model: LocalHessian,
        symbols: tuple[Tensor, ...],
        x: Tensor,
        gradient: Tensor,
        free: Tensor,
        step: Tensor,
    ) -> Preconditioner:
        """For the point x, which `step` has just led to."""
        formula, bend = self.formula, _curvature(problem, x)
        free = as_planes(problem, free)
        log_ratio, diagonal = model.log_ratio, model.data + model.prior
        excess = log_ratio - log_ratio.mean((-2, -1), keepdim=True)
        h = diagonal.new_zeros(self.pixels.last.out_channels, 1, 1)
        if _is_at_work(self.pixels.last):
            sharp = bend.square().square().square()
            curvatures = sharp, _curvature(problem, 3 * x), _curvature(problem, 10 * step)
            images = as_planes(problem, torch.stack([gradient, step]))
            pull, step = images.abs() if images.is_complex() else images
            room = as_planes(problem, _room(problem, x))
            inputs = [
                *model.sectors.unbind(-3),
                *(direction for both in curvatures for direction in both.unbind(-3)),
                free,
                *(
                    ratio(size, room + size)
                    for size in (free * pull.abs() / diagonal, 3 * step.abs())
                ),
                log_ratio / 2 - 1,
                excess / 2,
                _standardised(free * pull * diagonal.rsqrt()),
                _standardised(step),
            ]
            h = _bounded(run_network(self.pixels, torch.broadcast_tensors(*inputs), self.precision))
        sectors, isotropic, diagonals, flows = h.split([SECTORS, 2, 2, 2 * _DIFFUSIONS], -3)

        place = ((excess + bend.mean(-3).log()) / formula.ladder).clamp(-1, 1).unsqueeze(-3)
        sectors = (1 - place) * torch.add(
            sectors, model.sectors, alpha=-2 * formula.anisotropy
        ).div(2).exp()
        isotropic = isotropic + (1 + place) * torch.cat([1 - place.relu(), place.relu()], -3)
        scale = model.data.rsqrt() / 2
        gates = tuple(scale * gate for gate in (*sectors.unbind(-3), *isotropic.unbind(-3)))
        inner, outer = (formula.diagonal * (2 * d).exp() / diagonal for d in diagonals.unbind(-3))
        # Nothing flows into a pixel that is held. A negative conductance sharpens.
        links = torch.stack([free * free.roll(-1, axis) for axis in (-2, -1)], -3)
        usual = formula.smoothing * bend.square()
        conductances = tuple(links * usual.add(flow, alpha=0.25) for flow in flows.split(2, -3))
        return Preconditioner(gates, symbols, conductances, inner, outer)


def _is_at_work(last: nn.Module) -> bool:
    return any(p.any() or (p.requires_grad and torch.is_grad_enabled()) for p in last.parameters())


def _bounded(outputs: Tensor) -> Tensor:
    return outputs.nan_to_num(0).clamp(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)


def _curvature(problem: Problem, x: Tensor) -> Tensor:
    """(..., 2, H, W): the prior's curvature down and across, over its largest."""
    for term in problem.smooth:
        if isinstance(term.operator, FiniteDifferences | NeighbourDifferences):
            top = like(term.function.stiffness, x) + 1e-30
            return (term.function.curvature(term.operator(x)) / top)[..., :2, :, :].clamp(1e-4, 1)
    return x.real.new_ones(2, 1, 1)


def _room(problem: Problem, x: Tensor) -> Tensor:
    """The distance to the nearest bound."""
    if (box := problem.box) is None:
        return torch.full_like(x.real, torch.inf)
    return torch.minimum(x - like(box.lower, x), like(box.upper, x) - x)


def _standardised(planes: Tensor) -> Tensor:
    """In units of the RMS, with the tails drawn in."""
    size = root(planes.square().mean((-2, -1), keepdim=True))
    unit = planes * ratio(torch.ones_like(size), size)
    return 3 * unit / (2 + unit.abs())
