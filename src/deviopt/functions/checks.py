"""A test of a prox that a user has written."""

import warnings

import torch
from torch import Tensor

from deviopt.errors import NoGuaranteeWarning
from deviopt.functions.base import Function
from deviopt.operators.probing import noise
from deviopt.runtime.samples import squares

_SLACK = 1e-3  # of the values compared


@torch.no_grad()
def warn_unless_a_prox(function: Function, shape: tuple[int, ...], like: Tensor) -> None:
    """A prox at z minimises f(u) + ‖u − z‖²/2, so no point between the two may do better."""
    if not function.has_prox or function.is_prox_tested or "_is_checked" in vars(function):
        return
    vars(function)["_is_checked"] = True
    z = noise(shape, like)
    u = function.prox(z.clone(), 1.0)
    own, *others = (function(v) + squares(v - z).sum() / 2 for v in (u, z, (u + z) / 2))
    if own > min(others) + _SLACK * own.abs():
        warnings.warn(
            f"{type(function).__name__}.prox is not the prox of its summands. If it is a denoiser, "
            "the run minimises no known objective: the guarantees are void, and the F that is "
            "reported says nothing. RidgePrior is a learned prior that keeps them.",
            NoGuaranteeWarning,
            stacklevel=4,
        )
