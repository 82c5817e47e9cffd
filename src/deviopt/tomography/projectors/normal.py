"""A ray transform's model of AᵀWA, from its geometry."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deviopt.operators.base import LinearOperator
from deviopt.operators.normal_model import NormalModel
from deviopt.runtime.samples import like
from deviopt.tomography.projectors.planar import normal as planar
from deviopt.tomography.projectors.volume import normal as volume

_FLOOR = 1e-3  # of the mean: no pixel counts for less
_TINY = 1e-20


def normal_model(
    A: LinearOperator, geometry: Any, transform_of: Callable[[Any], LinearOperator], weights: Tensor
) -> NormalModel:
    """For one backprojection on a coarse grid."""
    shape, device = A.input_shape, weights.device
    model, axis = planar if len(shape) == 2 else volume, -len(shape) - 1
    symbol = A.remembered(("symbol", device), lambda: model.normal_symbol(geometry, device))
    sums, counts = sector_sums(geometry, transform_of, weights)
    total = sums.sum(axis)
    total = total.maximum(_FLOOR * total.mean(tuple(range(axis + 1, 0)), True)).clamp(min=_TINY)
    # A sector with few rays keeps to the mean, since the symbol already knows that it is empty.
    shares = (sums / total.unsqueeze(axis) * counts.sum(0) + 0.01) / (counts + 0.01)
    return NormalModel(
        planar.enlarged(total, shape),
        like(symbol, weights),
        planar.enlarged(shares.log(), shape).movedim(axis, -3),
        None if model is planar else volume.missing_cone(geometry, weights),
    )


def sector_sums(
    geometry: Any, transform_of: Callable[[Any], LinearOperator], weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Aᵀw and Aᵀ1 over the rays of each sector, on a coarse grid, in units of the largest Aᵀ1."""
    ndim = len(geometry.image_shape)
    coarse, pooled, shares = (planar if ndim == 2 else volume).coarse_scan(geometry, weights)
    both = torch.cat([pooled, torch.ones_like(pooled[:1])])
    sums = transform_of(coarse).adjoint(both[:, None] * shares)
    sums = sums / sums[-1].sum(0).max().clamp(min=torch.finfo(sums.dtype).tiny)
    return sums[:-1].view(*weights.shape[:-ndim], *sums.shape[1:]), sums[-1]
