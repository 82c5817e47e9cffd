"""A ray transform's model of AᵀWA, from its geometry."""

from torch import Tensor

from deviopt.operators.normal_model import NormalModel
from deviopt.samples import like
from deviopt.tomography.projectors.planar import normal as planar
from deviopt.tomography.projectors.transform import RayTransform
from deviopt.tomography.projectors.volume import normal as volume

_FLOOR = 1e-3  # of the mean: no pixel counts for less
_TINY = 1e-20


def normal_model(A: RayTransform, weights: Tensor) -> NormalModel:
    """For one backprojection on a coarse grid."""
    shape, device = A.input_shape, weights.device
    model, axis = planar if len(shape) == 2 else volume, -len(shape) - 1
    symbol = A.remembered(("symbol", device), lambda: model.normal_symbol(A.geometry, device))
    sums, counts = model.sector_sums(A.geometry, weights)
    total = sums.sum(axis)
    total = total.maximum(_FLOOR * total.mean(tuple(range(axis + 1, 0)), True)).clamp(min=_TINY)
    # A sector with few rays keeps to the mean, since the symbol already knows that it is empty.
    shares = (sums / total.unsqueeze(axis) * counts.sum(0) + 0.01) / (counts + 0.01)
    return NormalModel(
        planar.enlarged(total, shape),
        like(symbol, weights),
        planar.enlarged(shares.log(), shape).movedim(axis, -3),
        None if model is planar else volume.missing_cone(A.geometry, weights),
    )
