"""What every function offers."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from deviopt import samples
from deviopt.errors import InputError

Step = Tensor | float


class Function(ABC):
    """A convex function that is a sum over the entries of its argument.

    A subclass implements `summands`. A smooth one adds `gradient` and sets `lipschitz`, and one
    whose prox is known adds `prox`.
    """

    lipschitz: float | None = None
    """The Lipschitz constant of the gradient; None if the function is not smooth."""
    is_quadratic = False
    """Whether the second derivative is `lipschitz` everywhere."""

    @abstractmethod
    def summands(self, z: Tensor) -> Tensor:
        """Each entry's share of the value."""

    def __call__(self, z: Tensor, ndim: int | None = None) -> Tensor:
        """The sum over the last `ndim` axes (by default all), in float64."""
        summands = self.summands(z)
        return samples.total(summands, ndim or summands.ndim)

    def gradient(self, z: Tensor) -> Tensor:
        """The gradient at z."""
        raise InputError(f"{type(self).__name__} has no gradient.")

    def curvature(self, z: Tensor) -> Tensor:
        """Per entry, the curvature of a parabola that touches at z and lies above everywhere."""
        if self.lipschitz is None:
            raise InputError(f"{type(self).__name__} is not smooth.")
        return torch.full_like(z, self.lipschitz)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """The minimiser of step·f(u) + ‖u − z‖²/2. A tensor gives each entry its own step."""
        raise InputError(f"{type(self).__name__} has no prox.")

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        """The prox of the convex conjugate, by Moreau's identity."""
        return z - step * self.prox(z / step, 1 / step)

    @property
    def has_prox(self) -> bool:
        return type(self).prox is not Function.prox

    def data(self) -> Tensor | None:
        """The measurements that the function holds, if any. They set a problem's batch."""
        return None
