"""Other libraries' operators, and plain functions, as ours. No such library is imported here."""

import math
import sys
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from deviopt.errors import InputError, NoGuaranteeWarning
from deviopt.operators.base import LinearOperator, Shape, as_shape
from deviopt.operators.callables import Foreign, FunctionOperator
from deviopt.operators.checks import adjoint_fault, linearity_fault, norm_fault
from deviopt.operators.matrix import MatrixOperator
from deviopt.runtime.learnable import held_tensors
from deviopt.runtime.samples import Scalar

_QUICK_STEPS = 8  # of Lanczos, which is enough to catch a given norm that is plainly too low
_Parts = tuple[Foreign, Foreign | None, Shape | None]  # forward, adjoint and the input's shape
_OPERATOR_CLASSES = {
    "astra": ("astra", "OpTomo"),
    "deepinv": ("deepinv.physics", "Physics"),
    "odl": ("odl", "Operator"),
}


def as_operator(
    thing: Any,
    adjoint: Foreign | None = None,
    input_shape: int | Sequence[int] | None = None,
    *,
    output_shape: Sequence[int] | None = None,
    norm: Scalar | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> LinearOperator:
    """Make an operator of a matrix, a SciPy, ASTRA, ODL or deepinv operator, or functions.

    The result checks itself once, and warns if its adjoint is not exact.

    Args:
        thing: For ASTRA, an `OpTomo` or a projector's id. A function takes one sample, as a NumPy
            array or as a tensor.
        adjoint: The function's (conjugate) transpose. Autograd gives it for one in PyTorch.
        input_shape: One sample's. A function needs it, and so does deepinv.
        output_shape: For a matrix or a SciPy operator, whose output is otherwise a vector.
        norm: An upper bound on the norm. By default it is estimated, with a margin of 1%.
        dtype: A real one keeps the input real although the output is complex.
        device: Where a PyTorch function expects its input.

    >>> A = as_operator(lambda x: x.cumsum(0), input_shape=(3,))
    >>> A.adjoint(torch.ones(3))
    tensor([3., 2., 1.])
    """
    shape = None if input_shape is None else as_shape(input_shape)
    is_matrix = scipy.sparse.issparse(thing) or isinstance(thing, Tensor | np.ndarray)
    if adjoint is not None and (is_matrix or not callable(adjoint)):
        raise InputError("The second argument is a function's adjoint. Write input_shape=(...).")
    A: LinearOperator
    if isinstance(thing, LinearOperator):
        if (adjoint, norm) != (None, None) or shape not in (None, thing.input_shape):
            raise InputError("This is an operator already, with its own adjoint, norm and shape.")
        return thing
    if is_matrix:
        A, fault = MatrixOperator(thing, shape, output_shape, norm=norm), None
    else:
        if isinstance(thing, int) and not isinstance(thing, bool):
            thing = _astra_projector(thing)
        forward, back, shape = _parts(thing, shape, output_shape)
        if shape is None:
            raise InputError(
                "Say what one sample looks like: as_operator(..., input_shape=(H, W))."
            )
        A = FunctionOperator(
            forward,
            adjoint or back,
            shape,
            norm=norm,
            is_complex=None if dtype is None else dtype.is_complex,
            is_nonnegative=_is_from(thing, "astra"),
            device=device or next((tensor.device for tensor in held_tensors(thing)), "cpu"),
        )
        if fault := linearity_fault(A):
            raise InputError(fault)
        fault = adjoint_fault(A)
    if output_shape is not None and tuple(output_shape) != A.output_shape:
        raise InputError(
            f"output_shape is {output_shape}, but the operator gives {A.output_shape}."
        )
    if fault := fault or (norm is not None and norm_fault(A, steps=_QUICK_STEPS)) or None:
        warnings.warn(f"{fault} This voids every convergence guarantee.", NoGuaranteeWarning, 2)
    return A


def _parts(thing: Any, shape: Shape | None, output_shape: Sequence[int] | None) -> _Parts:
    if _is_from(thing, "odl"):
        return _odl(thing, shape)
    if _is_from(thing, "deepinv"):
        return _deepinv(thing, shape)
    if _is_from(thing, "astra"):
        shapes = shape or tuple(thing.vshape), output_shape or thing.sshape
        if hasattr(thing, "FP"):  # its own matvec fails with SciPy 1.18
            thing = SimpleNamespace(shape=thing.shape, matvec=thing.FP, rmatvec=thing.BP)
        return _flat(thing, *shapes)
    if hasattr(thing, "matvec") and hasattr(thing, "rmatvec"):
        return _flat(thing, shape or (thing.shape[1],), output_shape or (thing.shape[0],))
    if not callable(thing):
        raise InputError(
            f"A {type(thing).__name__} cannot become an operator. Give a matrix, a function, or "
            "an operator of SciPy, ASTRA, ODL or deepinv."
        )
    return thing, None, shape


def _is_from(thing: Any, library: str) -> bool:
    """A library that has not been imported cannot have made it."""
    module, name = _OPERATOR_CLASSES[library]
    return isinstance(thing, getattr(sys.modules.get(module), name, ()))


def _astra_projector(identifier: int) -> Any:
    try:
        import astra

        return astra.OpTomo(identifier)
    except Exception as error:
        raise InputError(f"{identifier} is not the id of an ASTRA projector: {error}") from error


def _flat(operator: Any, shape: Shape, output_shape: Sequence[int]) -> _Parts:
    """SciPy's interface, which works on vectors."""
    if (math.prod(output_shape), math.prod(shape)) != tuple(operator.shape):
        raise InputError(
            f"The operator is {operator.shape[0]} × {operator.shape[1]}, which does not fit inputs "
            f"of shape {shape} and outputs of shape {tuple(output_shape)}."
        )
    return (
        lambda x: operator.matvec(np.asarray(x).ravel()).reshape(output_shape),
        lambda y: operator.rmatvec(np.asarray(y).ravel()).reshape(shape),
        shape,
    )


def _odl(operator: Any, shape: Shape | None) -> _Parts:
    """ODL's adjoint belongs to weighted inner products. The transpose takes the weights out."""
    if not operator.is_linear:
        raise InputError("This ODL operator is not linear. Use its derivative at a point.")
    domain, codomain = operator.domain, operator.range
    inner, outer = _odl_weights(domain), _odl_weights(codomain)

    def forward(x: Any) -> Any:
        return _odl_array(operator(_odl_element(domain, np.asarray(x))))

    def backward(y: Any) -> Any:
        return inner * _odl_array(operator.adjoint(_odl_element(codomain, np.asarray(y) / outer)))

    # The common factor is measured, since operators differ in which weights they allow for.
    x = np.random.default_rng(0).normal(size=inner.shape)
    y = forward(x)
    factor = np.vdot(y, y).real / (np.vdot(x, backward(y)).real or 1)
    shape = shape or inner.shape
    return forward, lambda y: (factor * backward(y)).reshape(shape), shape


def _odl_weights(space: Any) -> Any:
    """The weights of a space's entries, up to a common factor."""
    weight = _as_numpy(getattr(space.weighting, "weight", 1.0))
    if not hasattr(space, "spaces"):
        return np.broadcast_to(weight, space.shape)
    shares = np.broadcast_to(weight, len(space))
    return _joined([w * _odl_weights(part) for w, part in zip(shares, space.spaces, strict=True)])


def _odl_element(space: Any, values: Any) -> Any:
    if hasattr(space, "spaces"):
        ends = np.cumsum([part.size for part in space.spaces])
        parts = zip(space.spaces, np.split(values.ravel(), ends[:-1]), strict=True)
        return space.element([_odl_element(*part) for part in parts])
    return space.element(np.array(values.reshape(space.shape), space.dtype_identifier))


def _odl_array(element: Any) -> Any:
    if hasattr(element, "parts"):
        return _joined([_odl_array(part) for part in element.parts])
    return _as_numpy(element.data)


def _joined(parts: list[Any]) -> Any:
    """Along a new axis, or if their shapes differ as one vector, as `Stack` joins them."""
    if len({part.shape for part in parts}) == 1:
        return np.stack(parts)
    return np.concatenate([part.ravel() for part in parts])


def _as_numpy(values: Any) -> Any:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _deepinv(physics: Any, shape: Shape | None) -> _Parts:
    """deepinv wants (batch, channels, ...). The shape (H, W) stands for one channel."""
    if not hasattr(physics, "A_adjoint"):
        raise InputError("This deepinv operator is not linear. Give a LinearPhysics.")
    added = (None,) * (2 if shape is not None and len(shape) == 2 else 1)

    def without_added(values: Tensor) -> Tensor:
        return values[0].squeeze(0) if len(added) == 2 else values[0]

    def adjoint(y: Tensor) -> Tensor:
        return without_added(physics.A_adjoint(y[added[: 1 + (y.ndim == 2)]]))

    return lambda x: without_added(physics.A(x[added])), adjoint, shape
