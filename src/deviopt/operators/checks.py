"""Test what every guarantee rests on: linearity, the adjoint and the norm bound."""

import math

import torch

from deviopt.errors import InputError, require_positive
from deviopt.operators.base import LinearOperator
from deviopt.operators.norms import largest_singular_value
from deviopt.operators.probing import noise
from deviopt.runtime.samples import in_double, products

TOLERANCE = 1e-4  # well above the rounding of float32, in which many libraries compute
_TRIALS = 3


def check_operator(A: LinearOperator, tolerance: float = TOLERANCE) -> None:
    """Raise an `InputError`, with the mismatch, unless A is linear and its adjoint and norm hold.

    It costs about 80 calls each of A and its adjoint.
    """
    if not isinstance(A, LinearOperator):
        raise InputError(f"Expected an operator, not {type(A).__name__}. Wrap it in as_operator.")
    tolerance = require_positive("tolerance", tolerance)
    fault = linearity_fault(A, tolerance) or adjoint_fault(A, tolerance) or norm_fault(A, tolerance)
    if fault:
        raise InputError(fault)


@torch.no_grad()
def linearity_fault(A: LinearOperator, tolerance: float = TOLERANCE) -> str | None:
    """What is wrong, if A(x − 2z) is not Ax − 2Az."""
    x = A.random_input()
    z = noise(x.shape, x, seed=1)
    expected = A(x) - 2 * A(z)
    if not expected.isfinite().all():
        return "The operator returns NaN or infinity for a finite input. Mend it."
    if (error := float((A(x - 2 * z) - expected).norm())) > tolerance * float(expected.norm()):
        return (
            f"The operator is not linear: A(x − 2z) and Ax − 2Az have a mismatch of {error:.3g} on "
            f"a length of {expected.norm():.3g}. Move any offset into the data, and remove any "
            "noise or clipping."
        )
    return None


@torch.no_grad()
def adjoint_fault(A: LinearOperator, tolerance: float = TOLERANCE) -> str | None:
    """What is wrong, if ⟨Ax, y⟩ is not ⟨x, Aᵀy⟩.

    The mismatch is a share of these products' typical size, and so does not fade in a large
    operator. It estimates the relative error of the adjoint's entries.
    """
    like, error, size = A.random_input(), 0.0, 0.0
    for trial in range(_TRIALS):
        x = noise(A.input_shape, like, seed=2 * trial + 2)
        y = noise(A.output_shape, ax := A(x), seed=2 * trial + 3)
        x, ax, y, back = map(in_double, (x, ax, y, A.adjoint(y)))
        error += float(products(ax, y).sum() - products(x, back).sum()) ** 2
        size += max(float(ax.norm()), float(back.norm())) ** 2
    if not error <= tolerance**2 * size:
        return (
            f"The adjoint is not exact: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ have a relative mismatch of "
            f"{math.sqrt(error / size):.2g}, above {tolerance:g}. Check its scaling, flips and "
            "complex conjugates, or give as_operator a PyTorch function alone."
        )
    return None


def norm_fault(
    A: LinearOperator, tolerance: float = TOLERANCE, steps: int | None = None
) -> str | None:
    """What is wrong, if A stretches some input by more than its norm bound."""
    x = A.random_input()  # another seed than the one that an estimated norm started from
    least = largest_singular_value(A.T @ A, noise(x.shape, x, seed=1), steps)
    if not least <= (bound := A.norm()) * (1 + tolerance):
        return (
            f"The norm bound is too low, a mismatch that makes steps too long: it is {bound:.6g}, "
            f"but the norm is at least {least:.6g}. Raise it, or leave it out to have it estimated."
        )
    return None
