"""The spectral CT problem."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError, require_number, require_one_of, require_shape
from deviopt.functions import Function, L1Ball
from deviopt.operators import Channels, FiniteDifferences, LinearOperator, Mix
from deviopt.problems import Point, Term
from deviopt.problems.problem import Basis, Problem
from deviopt.runtime.samples import Scalar, ratio, total
from deviopt.tomography.spectral.likelihoods import (
    SpectralLogSquares,
    SpectralModel,
    SpectralPoisson,
)

FITS: dict[str, Callable[[Tensor, SpectralModel], Function]] = {
    "poisson": SpectralPoisson,
    "log_least_squares": SpectralLogSquares,
    "log_linear": SpectralLogSquares,
}


def spectral_problem(
    A: LinearOperator,
    counts: Tensor,
    model: SpectralModel,
    tv_bounds: Sequence[float] | Tensor | None = None,
    fit: str = "poisson",
) -> Problem:
    """Fit material maps (materials, H, W) to counts (windows, views, bins). It takes MOCCA.

    Maps beyond their bounds are scored as if their contrast were lowered until they met them.
    So F is finite along a run, and never below the constrained optimum.

    Args:
        A: The ray transform of one map, not normalised, in the attenuation's unit of length.
        tv_bounds: One bound on ‖Dx‖₁ for each material.
        fit: "poisson", "log_least_squares", or "log_linear", which is least squares on the
            model without beam hardening.
    """
    require_one_of("fit", fit, FITS)
    require_shape("The counts", torch.as_tensor(counts).float(), (model.windows, *A.output_shape))
    given = () if tv_bounds is None else tv_bounds
    bounds = [require_number("A TV bound", bound, or_zero=False) for bound in given]
    if tv_bounds is not None and len(bounds) != model.materials:
        raise InputError(f"Give a TV bound for each of the {model.materials} materials.")
    model = model.log_linear() if fit == "log_linear" else model

    def terms(basis: Tensor) -> list[Term]:
        mixed = SpectralModel(model.spectra, basis.T @ model.attenuation)
        edges = FiniteDifferences((1, *A.input_shape))
        return [Term(FITS[fit](counts, mixed), Channels(A, model.materials))] + [
            Term(L1Ball(bound), edges @ Mix(basis[m, None], A.input_shape))
            for m, bound in enumerate(bounds)
        ]

    whitening = model.whitening()
    problem = _SpectralProblem(*terms(torch.eye(model.materials, dtype=torch.float64)))
    problem.white, problem.basis = Problem(*terms(whitening)), Basis(whitening)
    problem.bounds, problem.chords = bounds, A(problem.y.new_ones(A.input_shape))
    return problem


def variations(maps: Tensor) -> Tensor:
    """‖Dx‖₁ of each map."""
    return total(FiniteDifferences(maps.shape[-2:])(maps).abs(), 3)


class _SpectralProblem(Problem):
    white: Problem
    basis: Basis
    bounds: list[Scalar]
    chords: Tensor
    """The projection of an image of ones."""

    def whitened(self) -> tuple[Problem, Basis]:
        return self.white.with_operator(self.operator), self.basis

    def value(self, point: Point) -> Tensor:
        if not self.bounds:
            return super().value(point)
        sizes = variations(point.x)
        bounds = [torch.as_tensor(b, dtype=sizes.dtype, device=sizes.device) for b in self.bounds]
        excess = ratio((sizes - torch.stack(bounds)).relu(), sizes)
        flat = point.x.mean((-2, -1), keepdim=True) * self.chords
        lengths = point.ax.lerp(flat, excess.to(flat)[..., None, None])
        return self.data.function(lengths, self.data.ndim)
