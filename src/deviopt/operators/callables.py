"""An operator made of a user's functions, of NumPy arrays or of tensors."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_number
from deviopt.operators.autograd import Map, on_parts, through_adjoint
from deviopt.operators.base import LinearOperator, as_shape, at_least_float32
from deviopt.operators.norms import collatz_bound
from deviopt.operators.probing import DTYPES, noise
from deviopt.runtime.learnable import graph_leaves
from deviopt.runtime.samples import Scalar, like

Foreign = Callable[[Any], Any]


class FunctionOperator(LinearOperator, supports_autograd=True):
    """`as_operator` makes these. The functions see one sample at a time.

    Args:
        adjoint: By default autograd's, for which `forward` must be written in PyTorch.
        is_complex: Whether the input is. By default it is if the adjoint gives complex values.
        is_nonnegative: Whether no entry is negative, so that the norm can be certified quickly.
    """

    def __init__(
        self,
        forward: Foreign,
        adjoint: Foreign | None,
        input_shape: int | Sequence[int],
        *,
        norm: Scalar | None = None,
        is_complex: bool | None = None,
        is_nonnegative: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        self.input_shape, self.is_nonnegative = as_shape(input_shape), is_nonnegative
        self._given_norm = None if norm is None else require_number("norm", norm)
        self._forward = _Caller.probed("forward function", forward, self.input_shape, device)
        dtypes = self._forward.dtypes
        x = noise(self.input_shape, torch.empty(0, dtype=dtypes[0], device=device))
        with torch.inference_mode(False), torch.enable_grad():
            y = self._forward(x.clone())
            self.output_shape, self._weights = tuple(y.shape), graph_leaves(y)
        if not self.output_shape:
            raise InputError("The forward function returns one number. Return an array of them.")
        self._output_like = y.detach().new_empty(0)
        if adjoint is None:
            if not self._forward.is_differentiable:
                raise InputError(
                    "Autograd cannot see through the forward function, so it cannot give the "
                    "adjoint. Write it in PyTorch throughout, or pass the adjoint too."
                )
            self._backward: Map = self._adjoint_by_autograd
            seems_complex = y.is_complex() and any(dtype.is_complex for dtype in dtypes)
        else:
            self._backward = _Caller.probed("adjoint", adjoint, self.output_shape, device)
            if (back := self._backward(y.detach())).shape != self.input_shape:
                raise InputError(
                    f"The adjoint returns shape {tuple(back.shape)}, but input_shape is "
                    f"{self.input_shape}. Reshape its result."
                )
            seems_complex = back.is_complex()
        self._is_complex = seems_complex if is_complex is None else is_complex

    def _apply(self, x: Tensor) -> Tensor:
        x = at_least_float32(x)
        if self._is_complex:
            x = x.to(x.dtype.to_complex())
        elif x.is_complex():
            if self._output_like.is_complex():
                raise InputError("This operator takes real inputs. Make it with a complex dtype.")
            return on_parts(self._apply, x)
        return through_adjoint(self._there, self._back, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        y = at_least_float32(y)
        if self._output_like.is_complex():
            y = y.to(y.dtype.to_complex())
        elif y.is_complex() and not self._is_complex:
            return on_parts(self._adjoint, y)
        return through_adjoint(self._back, self._there, y)

    def _norm_bound(self) -> Scalar:
        if self._given_norm is not None:
            return self._given_norm
        if self.is_nonnegative:
            ones = torch.ones(self.input_shape, device=self.home())
            return collatz_bound(self.T @ self, ones, tolerance=1e-2)
        return super()._norm_bound()

    def _there(self, x: Tensor) -> Tensor:
        return _each_sample(self._forward, x, self.input_shape, self.output_shape)

    def _back(self, y: Tensor) -> Tensor:
        x = _each_sample(self._backward, y, self.output_shape, self.input_shape)
        return x.to(x.dtype.to_complex()) if self._is_complex else x.real

    def _adjoint_by_autograd(self, y: Tensor) -> Tensor:
        keeps_graph = bool(self._weights) and torch.is_grad_enabled()
        dtype = y.dtype.to_complex() if self._is_complex else y.dtype.to_real()
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(self.input_shape, dtype=dtype, device=y.device, requires_grad=True)
            return torch.autograd.grad(self._forward(x), x, y.clone(), create_graph=keeps_graph)[0]


@dataclass(frozen=True)
class _Caller:
    """Hands a function the kind of array and the dtype that it was found to take."""

    function: Foreign
    wants_numpy: bool
    is_differentiable: bool
    dtypes: tuple[torch.dtype, ...]

    @classmethod
    def probed(
        cls, name: str, function: Foreign, shape: Sequence[int], device: torch.device | str
    ) -> "_Caller":
        errors: list[Exception] = []
        for wants_numpy, is_differentiable in ((False, True), (True, False), (False, False)):
            dtypes = []
            for dtype in DTYPES:
                try:
                    _try(function, shape, dtype, device, wants_numpy, is_differentiable)
                except Exception as error:  # libraries refuse an input in every way
                    errors.append(error)
                else:
                    dtypes.append(dtype)
            if dtypes:
                return cls(function, wants_numpy, is_differentiable, tuple(dtypes))
        on_tensor, on_array = errors[2 * len(DTYPES)], errors[len(DTYPES)]
        raise InputError(
            f"The {name} fails on one sample of shape {tuple(shape)}. On a tensor: {on_tensor} "
            f"On a NumPy array: {on_array} Check the shape."
        ) from on_tensor

    def __call__(self, x: Tensor) -> Tensor:
        usable = [dtype for dtype in self.dtypes if dtype.is_complex or not x.is_complex()]
        if not usable:
            raise InputError("The operator's function takes no complex numbers, but got some.")
        given = x.to(x.dtype if x.dtype in usable else usable[0], copy=True)  # it may work in place
        result = self.function(given.numpy(force=True) if self.wants_numpy else given)
        # A copy again, since it may reuse its output's memory.
        output = result.clone() if isinstance(result, Tensor) else torch.tensor(np.array(result))
        return like(output, x)


def _try(
    function: Foreign,
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device | str,
    as_numpy: bool,
    with_graph: bool,
) -> None:
    with torch.inference_mode(False), torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", message=".*discards the imaginary part")
        x = noise(shape, torch.empty(0, dtype=dtype, device=device)).requires_grad_(with_graph)
        y = function(x.numpy(force=True) if as_numpy else x.clone())
        if as_numpy == isinstance(y, Tensor) or not hasattr(y, "shape"):
            raise TypeError(f"It returns a {type(y).__name__}.")
        if with_graph:
            torch.autograd.grad(y, x, torch.ones_like(y), retain_graph=True)


def _each_sample(apply: Map, x: Tensor, before: Sequence[int], after: Sequence[int]) -> Tensor:
    results = [apply(sample) for sample in x.reshape(-1, *before)]
    return torch.stack(results).view(*x.shape[: -len(before)], *after)
