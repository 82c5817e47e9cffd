"""Random inputs that an operator of unknown make accepts."""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import Map
from deviopt.runtime.samples import placed

DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
_PERIOD = 2_097_169  # a prime, so that no two rows or slices get the same noise


def noise(shape: Sequence[int], like: Tensor, seed: int = 0) -> Tensor:
    """Seeded Gaussian noise of the dtype of `like` and on its device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(tuple(shape), generator=generator, dtype=like.dtype).to(like.device)


def long_noise(shape: Sequence[int], device: torch.device) -> Tensor:
    """Like `noise` in float32, but drawn only once. A large volume's repeats itself."""
    size = math.prod(shape)
    drawn = placed(_drawn(min(size, _PERIOD)), device)
    return (drawn if size <= _PERIOD else drawn.repeat(-(-size // _PERIOD))[:size]).view(*shape)


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def _drawn(size: int) -> Tensor:
    return noise([size], torch.empty(0, dtype=torch.float32))


def accepted_input(normal: Map, shape: Sequence[int], device: torch.device) -> Tensor:
    """Noise in the widest precision that `normal` = AᵀA takes; complex if A's domain is."""
    errors = []
    for dtype in DTYPES:
        try:
            x = noise(shape, torch.empty(0, dtype=dtype, device=device))
            back = normal(x)
        except (RuntimeError, TypeError, ValueError) as error:
            errors.append(error)
        else:
            return noise(shape, x.to(dtype.to_complex())) if back.is_complex() else x
    raise InputError(
        f"The operator and its adjoint fail on an input of shape {tuple(shape)}: {errors[0]}"
    ) from errors[0]
