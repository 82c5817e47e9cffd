"""Upper bounds on operator norms: certified where no entry is negative, and else estimated."""

import math
from collections.abc import Sequence

import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import Map
from deviopt.samples import products

MARGIN = 0.01
"""How far an estimated norm lies above the largest singular value that was found."""

_RISK = 1e-6  # the chance, over the random start, that the true norm is beyond the margin
_MAX_STEPS = 100
_VECTOR_STEPS = 300


def nonnegative_norm_bound(
    normal: Map, shape: Sequence[int], dtype: torch.dtype = torch.float64, tolerance: float = 1e-4
) -> float:
    """`collatz_bound` as a number."""
    with torch.no_grad():
        return float(collatz_bound(normal, torch.ones(tuple(shape), dtype=dtype), tolerance))


def collatz_bound(normal: Map, ones: Tensor, tolerance: float = 1e-4) -> Tensor:
    """Bound ‖A‖ from above, given `normal` = AᵀA of a matrix with no negative entry.

    For any positive v, max (AᵀAv)/v ≥ ‖A‖² (Collatz and Wielandt). Power steps tighten that
    until it meets the Rayleigh quotient, which approaches from below.
    """
    precision, v = torch.finfo(ones.dtype), ones
    for _ in range(_MAX_STEPS):
        image = normal(v)
        upper = (image / v).max()
        if upper.item() <= ((image * v).sum() / (v * v).sum()).item() * (1 + tolerance):
            break
        # Pixels that no ray sees would otherwise turn v into 0.
        v = (image / image.max()).clamp(min=precision.eps**2)
    return upper.double().sqrt() * (1 + 64 * precision.eps)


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
def top_singular_vector(normal: Map, start: Tensor) -> Tensor:
    """The unit v with ‖Av‖ = ‖A‖. With v held fixed, ‖Av‖ has the gradient of ‖A‖."""
    basis: list[Tensor] = []
    _, vectors = eigh_tridiagonal(*_lanczos(normal, start, _VECTOR_STEPS, basis))
    vector = torch.tensordot(start.new_tensor(vectors[:, -1]), torch.stack(basis), 1)
    unit: Tensor = vector / vector.norm()
    return unit


def _lanczos(
    normal: Map, start: Tensor, steps: int, basis: list[Tensor] | None = None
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
        beside.append(length)
        if error <= 100 * torch.finfo(v.dtype).eps * max(map(abs, diagonal)):
            break
        v, before = image / length, v
    return diagonal, beside[:-1]
