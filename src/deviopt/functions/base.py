"""What every function offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Self

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.grid import VolumeShape
from deviopt.runtime import samples
from deviopt.runtime.learnable import HoldsTensors
from deviopt.runtime.samples import Scalar, like

Step = Tensor | float


class Function(HoldsTensors, ABC):
    """A function that is a sum over the entries of its argument, or over groups of them.

    A subclass implements `summands`. A smooth one sets `lipschitz`, and may add a `gradient` that
    is faster than autograd's. One whose prox is known adds `prox`, and a non-convex one says so
    and adds `convex_model`.
    """

    lipschitz: Scalar | None = None
    """The Lipschitz constant of the gradient; None if the function is not smooth."""
    is_quadratic = False
    """Whether the second derivative is `stiffness` everywhere."""
    is_separable = True
    """Whether each entry has a summand of its own, and so may have its own step."""
    is_convex = True
    is_a_constraint = False
    """Whether it is zero within a set and infinite outside, so that its prox projects."""

    takes_complex = True
    starts: tuple[str, ...] = ()
    """For a data term that cannot start from zero, its starts, with the best informed first."""
    entrywise: tuple[str, ...] = ()
    """The attributes that broadcast against its argument."""

    @abstractmethod
    def summands(self, z: Tensor) -> Tensor:
        """Each entry's share of the value."""

    def __call__(self, z: Tensor, ndim: int | None = None) -> Tensor:
        """The sum over the last `ndim` axes (by default all), in float64."""
        summands = self.summands(z)
        return samples.total(summands, ndim or summands.ndim)

    def gradient(self, z: Tensor) -> Tensor:
        """The gradient at z."""
        if self.lipschitz is None:
            raise InputError(f"{type(self).__name__} has no gradient.")
        has_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            z = z if z.requires_grad and has_graph else z.detach().clone().requires_grad_()
            return torch.autograd.grad(self.summands(z).sum(), z, create_graph=has_graph)[0]

    @property
    def stiffness(self) -> Scalar:
        """A bound on each entry's curvature, which broadcasts against z; 0 if it is not smooth."""
        return 0.0 if self.lipschitz is None else self.lipschitz

    def stiffness_like(self, z: Tensor) -> Scalar:
        """`stiffness` in the precision of z and on its device."""
        return like(self.stiffness, z)

    def curvature(self, z: Tensor) -> Tensor:
        """Per entry, the curvature of a parabola that touches at z and lies above everywhere."""
        if self.lipschitz is None:
            raise InputError(f"{type(self).__name__} is not smooth.")
        return self.stiffness_like(z) * torch.ones_like(z.real)

    def hessian_diagonal(self, z: Tensor) -> Tensor:
        """The second derivative along each entry, or a bound on it that holds everywhere."""
        return self.curvature(torch.zeros_like(z))

    def gradient_and_secant(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The secant is like `hessian_diagonal`, but true to the gradient over a long step."""
        return self.gradient(z), self.hessian_diagonal(z)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """The minimiser of step·f(u) + ‖u − z‖²/2. A tensor gives each entry its own step."""
        raise InputError(f"{type(self).__name__} has no prox.")

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        """The prox of the convex conjugate, by Moreau's identity."""
        return z - step * self.prox(z / step, 1 / step)

    def dual_step(self, size: Tensor) -> Tensor | None:
        """A first guess at σ, if the argument's entries are about `size`. A constraint has none."""
        if self.lipschitz is None:
            return None
        return 0.2 * self._mean_per_sample(self.stiffness, size) * torch.ones_like(size)

    def emphasis(self) -> Tensor | float:
        """Each entry's curvature near the solution, as a share of a typical one's."""
        return 1.0

    def convex_model(self, z: Tensor) -> tuple[Function, Tensor | None]:
        """A convex function with a prox, and the slope at z of what it leaves out, if anything."""
        return self, None

    @property
    def concavity(self) -> Scalar:
        """The most that what `convex_model` leaves out bends downwards."""
        return 0.0

    def in_volume(self, shape: VolumeShape) -> Function:
        """This function for voxels of that shape. Only one that compares neighbours need care."""
        return self

    def acting_on(self, ndim: int) -> Function:
        """This function, for samples with `ndim` axes. A `Term` calls it."""
        return self

    def fitted(self, batch: tuple[int, ...], shape: tuple[int, ...]) -> Function:
        """This function, with its weights laid out for a batch of samples. A `Problem` calls it."""
        return self

    def _mean_per_sample(self, values: Scalar, over: Tensor) -> Scalar:
        """Each sample's mean of values such as `stiffness`, to broadcast against `over`."""
        return like(values.mean(), over) if isinstance(values, Tensor) else values

    def restricted(self, select: Callable[[Tensor], Tensor]) -> Function:
        """The summands of a subset of the views, whose data `select` picks."""
        raise InputError(f"{type(self).__name__} cannot be split into subsets. Set subsets=1.")

    def with_entries(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy whose `entrywise` tensors are changed, with no check that makes a GPU wait."""
        twin = copy(self)
        vars(twin).pop("lipschitz", None)
        for name in self.entrywise:
            if isinstance(value := getattr(self, name), Tensor):
                setattr(twin, name, change(value))
        return twin

    @property
    def can_split(self) -> bool:
        return type(self).restricted is not Function.restricted

    @property
    def has_gradient(self) -> bool:
        return self.lipschitz is not None or type(self).gradient is not Function.gradient

    @property
    def has_prox(self) -> bool:
        return type(self).prox is not Function.prox

    def data(self) -> Tensor | None:
        """The measurements, which set a problem's batch. With None, `Problem` looks for them."""
        return None
