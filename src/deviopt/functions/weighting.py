"""What the functions with a weight share."""

import warnings
from copy import copy
from typing import Self

from torch import Tensor

from deviopt.errors import InputError
from deviopt.functions.base import Function
from deviopt.runtime.samples import Scalar, broadcasts_to, like, spread, unsqueezed


class WeightedFunction(Function):
    """`weight` is a number, a tensor that broadcasts against z, or one of the batch's shape."""

    weight: Scalar
    entrywise: tuple[str, ...] = ("weight",)
    _batch_ndim = 0

    def fitted(self, batch: tuple[int, ...], shape: tuple[int, ...]) -> Function:
        weight, name = self.weight, type(self).__name__
        if not isinstance(weight, Tensor) or not weight.ndim:
            return self
        broadcasts = broadcasts_to(weight, batch + shape)
        if weight.shape == batch and not broadcasts:
            weight = unsqueezed(weight, len(shape))
        elif not broadcasts:
            raise InputError(
                f"The weight of {name} has shape {tuple(weight.shape)}. It must broadcast against "
                f"{batch + shape}, or have one entry for each sample of the batch {batch}."
            )
        elif weight.shape == batch and weight.numel() > 1:
            warnings.warn(
                f"The weight of {name} has the batch's shape {batch}, but also fits the last axes, "
                f"and is taken for those. For one per sample, reshape it to "
                f"{batch + (1,) * len(shape)}.",
                stacklevel=4,
            )
        if weight.ndim <= len(shape):
            return self
        fitted = self.reweighted(weight.expand(batch + weight.shape[-len(shape) :]))
        fitted._batch_ndim = len(batch)
        return fitted

    def reweighted(self, weight: Scalar) -> Self:
        twin = copy(self)
        twin.weight = weight
        return twin

    def _mean_per_sample(self, values: Scalar, over: Tensor) -> Scalar:
        if not (isinstance(values, Tensor) and self._batch_ndim):
            return super()._mean_per_sample(values, over)
        return like(spread(values.flatten(self._batch_ndim).mean(-1), over), over)
