"""The polychromatic model of X-ray counts, and how well it fits measured ones."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_shape
from deviopt.functions.base import Function, Step
from deviopt.functions.poisson import as_counts
from deviopt.operators import mix_channels
from deviopt.runtime.learnable import HoldsTensors
from deviopt.runtime.samples import like, unsqueezed, widened

_LEAST_CONTRAST = 1e-3  # between materials: the inverse condition number of their signatures
_DARKEST, _BRIGHTEST = -50.0, 2.0  # exponents; beyond the second the curve goes on straight
_STEP_SHARE = 0.01  # of the curvature
_FEWEST_COUNTS = 0.5  # stands in for zero under a logarithm


class SpectralModel(HoldsTensors):
    """Counts in window w: Σ_E spectra[w, E]·exp(−Σ_m attenuation[m, E]·length_m).

    It maps path lengths (..., materials, views, bins) to counts (..., windows, views, bins).

    Args:
        spectra: (windows, energies): the counts on a ray with nothing in its way.
        attenuation: (materials, energies), per unit of the geometry's lengths.

    >>> SpectralModel(torch.tensor([[30.0, 70.0]]), torch.ones(1, 2))(torch.zeros(1, 1, 1))
    tensor([[[100.]]])
    """

    def __init__(self, spectra: Tensor, attenuation: Tensor) -> None:
        self.spectra = as_counts("The spectra", spectra).double()
        self.attenuation = torch.as_tensor(attenuation).double()
        require_finite("The attenuation", self.attenuation)
        shapes = tuple(self.spectra.shape), tuple(self.attenuation.shape)
        if len(shapes[0]) != 2 or shapes[0][1:] != shapes[1][1:]:
            raise InputError(
                "The spectra must be (windows, energies) and the attenuation (materials, "
                f"energies), but they are {shapes[0]} and {shapes[1]}."
            )
        self.windows, self.materials = len(self.spectra), len(self.attenuation)
        self.open_beam = self.spectra.sum(1)
        if not (self.open_beam > 0).all():
            raise InputError("An energy window gets no photon. Check the thresholds and spectra.")
        self.signatures = self.spectra @ self.attenuation.T / self.open_beam[:, None]
        """(windows, materials): each window's mean attenuation in the open beam."""

    def __call__(self, lengths: Tensor) -> Tensor:
        return mix_channels(self.spectra, self._transmission(lengths)[0])

    def with_slopes(self, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The counts, and −∂log(counts)/∂lengths as (..., windows, materials, views, bins)."""
        transmission, slope = self._transmission(lengths)
        counts = mix_channels(self.spectra, transmission)
        weighted = like(self.spectra, slope)[:, None] * like(self.attenuation, slope)
        moments = mix_channels(weighted.flatten(0, 1), slope)
        return counts, moments.unflatten(-3, (self.windows, -1)) / counts.unsqueeze(-3)

    def log_linear(self) -> SpectralModel:
        """The model that takes each window for one energy, and so ignores beam hardening."""
        return SpectralModel(self.open_beam.diag(), self.signatures.T)

    def decompose(self, counts: Tensor) -> Tensor:
        """The path lengths that the log-linear model fits to each ray."""
        weights = self.open_beam.sqrt()
        inverse = torch.linalg.pinv(weights[:, None] * self.signatures) * weights
        shares = counts.clamp(min=_FEWEST_COUNTS) / self.open_beam.to(counts)[:, None, None]
        return mix_channels(inverse, -shares.log())

    def whitening(self) -> Tensor:
        """B such that, with lengths = B·u, the open beam tells the same about each entry of u."""
        if self.windows < self.materials:
            raise InputError(
                f"{self.materials} materials need at least as many energy windows, but there are "
                f"{self.windows}. Add a window, or leave out a material."
            )
        weighted = (self.open_beam / self.open_beam.sum()).sqrt()[:, None] * self.signatures
        contrasts = torch.linalg.svdvals(torch.nn.functional.normalize(weighted, dim=0))
        if contrasts[-1] <= _LEAST_CONTRAST * contrasts[0]:
            raise InputError(
                "These materials cannot be told apart: in these windows, one's attenuation is "
                "nearly a mix of the others'. Leave one out, or choose windows further apart."
            )
        _, sizes, directions = torch.linalg.svd(weighted, full_matrices=False)
        return directions.T / sizes

    def _transmission(self, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Per energy, with its slope. Lengths that are far below zero must not overflow."""
        exponent = mix_channels(-like(self.attenuation, lengths).T, lengths)
        slope = exponent.clamp(_DARKEST, _BRIGHTEST).exp()
        if exponent.max() <= _BRIGHTEST:
            return slope, slope
        return slope * (1 + (exponent - _BRIGHTEST).relu()), slope


class _SpectralFit(Function):
    """A misfit of counts, as a function of the materials' path lengths."""

    is_convex = takes_complex = False

    def __init__(self, counts: Tensor, model: SpectralModel) -> None:
        self.counts, self.model = as_counts("The counts", counts), model
        require_shape("The counts", self.counts, (model.windows, *self.counts.shape[-2:]))
        self._lengths = model.decompose(self.counts)

    @abstractmethod
    def _derivatives(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Each summand's slope with respect to log(mean), and a positive curvature."""

    def gradient(self, z: Tensor) -> Tensor:
        return self.convex_model(z)[1]

    def convex_model(self, z: Tensor) -> tuple[Function, Tensor]:
        """A parabola about z whose diagonal bounds the Gauss-Newton matrix of each ray."""
        mean, slopes = self.model.with_slopes(z)
        first, second = (part.unsqueeze(-3) for part in self._derivatives(mean))
        weighted = second * slopes
        rows = [(weighted * column.unsqueeze(-3)).sum(-4).abs() for column in slopes.unbind(-3)]
        return _Parabola(z, torch.stack(rows).sum(0)), -(first * slopes).sum(-4)

    def dual_step(self, size: Tensor) -> Tensor:
        return _STEP_SHARE * self._typical(self._curvature_at_the_data())

    def emphasis(self) -> Tensor:
        curvature = self._curvature_at_the_data()
        return (curvature / unsqueezed(self._typical(curvature), 2)).unsqueeze(-3)

    def data(self) -> Tensor:
        return self._lengths

    def _curvature_at_the_data(self) -> Tensor:
        weights = self._derivatives(self.counts.clamp(min=_FEWEST_COUNTS))[1]
        steepness = self.model.signatures.square().mean(1)
        return mix_channels(steepness[None], weights).squeeze(-3)

    @staticmethod
    def _typical(curvature: Tensor) -> Tensor:
        return curvature.log().mean((-2, -1)).exp()


class SpectralPoisson(_SpectralFit):
    """Σ (mean − counts − counts·log(mean/counts)): the likelihood, and 0 for a perfect fit."""

    def summands(self, z: Tensor) -> Tensor:
        mean, counts = widened(self.model(z)), widened(self.counts)
        return mean - counts - counts * (mean / torch.where(counts > 0, counts, 1)).log()

    def _derivatives(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        # The larger of the two keeps a step from overshooting where the mean is far too low.
        return mean - self.counts, torch.maximum(mean, self.counts)


class SpectralLogSquares(_SpectralFit):
    """½·Σ log(mean/counts)². A ray with no count is taken to have half of one."""

    def summands(self, z: Tensor) -> Tensor:
        return self._derivatives(self.model(z))[0].square() / 2

    def _derivatives(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        counts = torch.where(self.counts > 0, self.counts, _FEWEST_COUNTS)
        return (mean / counts).log(), torch.ones_like(mean)


class _Parabola(Function):
    """Σ curvature·(z − centre)²/2, with a curvature for each entry."""

    def __init__(self, centre: Tensor, curvature: Tensor) -> None:
        self.centre, self.diagonal = centre, curvature

    def summands(self, z: Tensor) -> Tensor:
        return self.diagonal * (z - self.centre).square() / 2

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        return (z - step * self.centre) * (self.diagonal / (self.diagonal + step))
