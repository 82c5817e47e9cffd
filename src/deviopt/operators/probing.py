"""Random inputs that an operator of unknown make accepts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import Map

DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)


def noise(shape: Sequence[int], like: Tensor, seed: int = 0) -> Tensor:
    """Seeded Gaussian noise of the dtype of `like` and on its device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(tuple(shape), generator=generator, dtype=like.dtype).to(like.device)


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
