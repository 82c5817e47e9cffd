"""Upper bounds on operator norms: certified where no entry is negative, and else estimated."""

import math
from collections.abc import Sequence

import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import Map
from deviopt.runtime.devices import set_up_device
from deviopt.runtime.samples import products, widened, widest

MARGIN = 0.01
"""How far an estimated norm lies above the largest singular value that was found."""

_RISK = 1e-6  # the chance, over the random start, that the true norm is beyond the margin
_FEWEST_STEPS, _MAX_STEPS = 12, 100
_VECTOR_STEPS = 300


def ones_for_set_up(
    shape: Sequence[int], dtype: torch.dtype = torch.float64, device: torch.device | None = None
) -> Tensor:
    """By default on the `set_up_device`, and no wider than that allows."""
    device = device or set_up_device()
    dtype = widest(device) if dtype == torch.float64 else dtype
    return torch.ones(tuple(shape), dtype=dtype, device=device)


def collatz_bound(normal: Map, ones: Tensor, tolerance: float = 1e-4) -> Tensor:
    """Bound ‖A‖ from above, given `normal` = AᵀA of a matrix with no negative entry.

    For any positive v, max (AᵀAv)/v ≥ ‖A‖² (Collatz and Wielandt). Power steps tighten that
    until it meets the Rayleigh quotient, which approaches from below.
    """
    precision, v = torch.finfo(ones.dtype), ones
    for _ in range(_MAX_STEPS):
        image = normal(v)
        upper = (image / v).max()
        if widened(upper) <= widened((image * v).sum() / (v * v).sum()) * (1 + tolerance):
            break
        # Pixels that no ray sees would otherwise turn v into 0.
        v = (image / image.max()).clamp(min=precision.eps**2)
    return widened(upper).sqrt() * (1 + 64 * precision.eps)


@torch.no_grad()
def largest_singular_value(normal: Map, start: Tensor, steps: int | None = None) -> float:
    """Lanczos' estimate of ‖A‖ from below, given `normal` = AᵀA and a random start.

    By default it takes enough steps to come within `MARGIN` for any spectrum, except with a
    chance of one in a million (Kuczyński and Woźniakowski 1992). That is 55 to 85 steps.
    """
    if steps is None:
        shortfall, size = 1 - (1 + MARGIN) ** -2, start.numel() * (1 + start.is_complex())
        steps = math.ceil((math.log(1.648 * size**0.5 / _RISK) / shortfall**0.5 + 1) / 2)
    values = eigh_tridiagonal(*_lanczos(normal, start, steps), eigvals_only=True)
    return math.sqrt(abs(values).max())


@torch.no_grad()
def rough_eigenvalue(symmetric: Map, start: Tensor, tolerance: float) -> float:
    """The largest, from below. Lanczos ends once its residual is this share of the value."""
    values = eigh_tridiagonal(*_lanczos(symmetric, start, _MAX_STEPS, tolerance=tolerance))[0]
    return float(values[-1])


@torch.no_grad()
def top_singular_vector(normal: Map, start: Tensor) -> Tensor:
    """The unit v with ‖Av‖ = ‖A‖. With v held fixed, ‖Av‖ has the gradient of ‖A‖."""
    basis: list[Tensor] = []
    _, vectors = eigh_tridiagonal(*_lanczos(normal, start, _VECTOR_STEPS, basis))
    vector = torch.tensordot(start.new_tensor(vectors[:, -1]), torch.stack(basis), 1)
    return vector / vector.norm()


def _lanczos(
    normal: Map, start: Tensor, steps: int, basis: list[Tensor] | None = None, tolerance: float = 0
) -> tuple[list[float], list[float]]:
    """The tridiagonal matrix. A `basis` is filled, and ends once the top vector has settled."""
    diagonal: list[float] = []
    beside: list[float] = []
    v, before, length = start / start.norm(), torch.zeros_like(start), 0.0
    for _ in range(steps):
        image = normal(v) - length * before
        diagonal.append(float(products(v, image).sum()))
        if not math.isfinite(diagonal[-1]):
            raise InputError("The operator returns NaN or infinity for a finite input. Mend it.")
        image = image - diagonal[-1] * v
        error = length = float(image.norm())
        if basis is not None:
            basis.append(v)
            error *= abs(eigh_tridiagonal(diagonal, beside)[1][-1, -1]) ** 2
        if tolerance and len(diagonal) >= _FEWEST_STEPS:
            values, vectors = eigh_tridiagonal(diagonal, beside)
            if length * abs(vectors[-1, -1]) <= tolerance * values[-1]:
                return diagonal, beside
        beside.append(length)
        if error <= 100 * torch.finfo(v.dtype).eps * max(map(abs, diagonal)):
            break
        v, before = image / length, v
    return diagonal, beside[:-1]
