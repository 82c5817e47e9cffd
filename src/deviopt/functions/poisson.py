"""The likelihood of counts."""

from collections.abc import Callable

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_real
from deviopt.functions.base import Function, Step
from deviopt.runtime.samples import widened


class KullbackLeibler(Function, can_replay=True, is_prox_tested=True):
    """Σ (z + background − counts·log(z + background)): Poisson's negative log-likelihood.

    It differs from the Kullback-Leibler divergence by a constant. Its gradient has no Lipschitz
    constant, so gradient methods with a fixed step do not apply.
    """

    takes_complex = False
    starts = "osem", "flat"
    entrywise = "counts", "background"

    def __init__(self, counts: Tensor, background: Tensor | float = 0.0) -> None:
        self.counts = as_counts("The counts", counts)
        background = torch.as_tensor(background, dtype=self.counts.dtype, device=self.counts.device)
        self.background = as_counts("The background", background)
        try:
            self.background.expand_as(self.counts)
        except RuntimeError as error:
            raise InputError(
                f"The background has shape {tuple(background.shape)}, but the counts have "
                f"{tuple(self.counts.shape)}."
            ) from error

    def summands(self, z: Tensor) -> Tensor:
        mean = widened(z) + self.background  # the logarithm's terms dwarf what the image changes
        return mean - self.counts * torch.where(self.counts > 0, mean.relu(), 1).log()

    def gradient(self, z: Tensor) -> Tensor:
        return 1 - self.quotient(z)

    def quotient(self, z: Tensor) -> Tensor:
        """counts/(z + background), kept finite where nothing is expected."""
        return self.counts / torch.maximum(z + self.background, 1e-9 * self.counts + 1e-30)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        return _positive_root(z + self.background - step, step * self.counts) - self.background

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        return 1 - _positive_root(1 - z - step * self.background, step * self.counts)

    def dual_step(self, size: Tensor) -> Tensor:
        return 0.25 / size

    def data(self) -> Tensor:
        return self.counts

    def restricted(self, select: Callable[[Tensor], Tensor]) -> Function:
        return self.with_entries(select)


def as_counts(name: str, values: Tensor) -> Tensor:
    """Counts as floats, if they are finite and not negative."""
    values = torch.as_tensor(values)
    require_real(name, values)
    values = values if values.dtype == torch.float64 else values.float()
    require_finite(name, values)
    if negative := int((values < 0).sum()):
        raise InputError(
            f"{name} must not be negative, but {negative} values are. Give counts as measured, "
            "with nothing subtracted, and pass randoms and scatter as the background."
        )
    return values


def _positive_root(p: Tensor, q: Tensor) -> Tensor:
    """The u ≥ 0 with u² − pu − q = 0, without cancellation."""
    larger = (p.abs() + (p * p + 4 * q + 1e-30).sqrt()) / 2
    return torch.where(p > 0, larger, q / larger)
