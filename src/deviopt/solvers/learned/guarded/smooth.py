"""The guarded solver for smooth problems."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from deviopt.problems import Point, Problem, Term
from deviopt.runtime.samples import like, ratio, scaled, spread, unsqueezed
from deviopt.solvers.base import Preset, needs_gradient
from deviopt.solvers.gradient.hessian_models import (
    convolve,
    convolve_padded,
    envelope,
    frequency_radii,
    padded_symbol,
    plane_symbol,
    radial_mean,
    unweighted,
)
from deviopt.solvers.gradient.subspace import refine_step
from deviopt.solvers.learned.base import needs_images
from deviopt.solvers.learned.guarded.state import GuardedState
from deviopt.solvers.learned.guarded.unrolled import GuardedUnrolled, UnrolledProposer
from deviopt.solvers.traits import is_ct, is_unweighted, is_well_sampled

_KNOTS = 10  # of the radial factor, one per octave
_CAUTION = 3.0  # a periodic symbol underrates modes at the image's border by about this much
_ISOTROPY = 0.5  # the border also leaks this much into the directions that a short arc misses
_MOST_DAMPING = 1 / 8
_OVERSHOT, _TIMID = 0.3, 1.6  # shares of the move
_PENALTY = 0.5
_RELAXATION = 1.7


@dataclass(frozen=True)
class _Memory:
    step: Point
    """Kept as it was made: the difference of two iterates would carry their rounding."""
    z: Tensor
    multiplier: Tensor
    damping: Tensor
    """Of the inner steps. Where the model is poor they overshoot, and ADMM then starts afresh."""
    share: Tensor
    """How much of the inner steps' move the search took."""


class SmoothProposer(UnrolledProposer):
    """Preconditioned ADMM on the model with the split z = Dx, then a subspace search on F itself.

    Learned: the penalty, the preconditioner's radial profile, and each inner step's length,
    momentum and relaxation. The network then extrapolates where edges make the steps slow.
    """

    def __init__(self, inner: int, learned: int, network_iterations: int, precision: str) -> None:
        super().__init__(1, inner, learned, network_iterations, precision)
        self.penalty, self.radial = self._table(), self._table(_KNOTS)
        self.steps = self._table(inner, 3)

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Point, _Memory]:
        x, n, [term] = state.x, state.iteration, problem.smooth
        h, D = term.function, term.operator
        hessian, plane = padded_symbol(problem.data, like=x), problem.shape[-2:]
        rho, preconditioner = self._admm_steps(problem, n)

        memory: _Memory | None = state.memory
        z = D(x)
        rho_x, rho = spread(rho, x), spread(rho, z)
        multiplier, damping = h.gradient(z), problem.ones()
        if memory is not None:
            overshot = state.rejected | (memory.share < _OVERSHOT)
            change = torch.where(overshot, 0.5, torch.where(memory.share > _TIMID, 1.25, 1))
            damping = (change * memory.damping).clamp(_MOST_DAMPING, 1)
            z = torch.where(spread(overshot, z), z, memory.z)
            multiplier = torch.where(spread(overshot, z), multiplier, memory.multiplier)
        v = z + multiplier / rho
        u = halfway = x
        move = torch.zeros_like(x)
        for k, (length, momentum, relaxation) in enumerate(self._row(self.steps, n, x)):
            Du = D(u)
            v = torch.addcmul(v, _RELAXATION + relaxation, Du - z)
            z = h.prox(v, 1 / rho)
            slope = torch.addcmul(data_gradient, rho_x, D.adjoint(torch.sub(Du + v, z, alpha=2)))
            if k:
                slope = slope + convolve_padded(hessian, u - x)
            descent = convolve(preconditioner, slope, plane)
            move = momentum * move - scaled(damping * length.exp(), descent)
            u, halfway = u + move, u if k == self.inner // 2 else halfway

        if n < self.network_iterations:
            flatness = ratio(h.curvature(D(u)), h.hessian_diagonal(z))
            flatness = flatness.reshape(*x.shape[:-2], -1, *plane)
            u = u + self._correction(problem, u - x, u - halfway, [flatness.mean(-3)])
        directions = [problem.point(u - x), *([memory.step] if memory else [])]
        step = refine_step(problem, state.point, state.value, directions, iterations=1)
        share = ratio(problem.dot(step.x, u - x), problem.dot(u - x, u - x)).detach()
        return state.point + step, _Memory(step, z, rho * (v - z), damping, share)

    def _admm_steps(self, problem: Problem, n: int) -> tuple[Tensor, Tensor]:
        """The penalty ρ of each sample, and the symbol that inverts the model's Hessian."""
        [term], ones, ndim = problem.smooth, problem.ones(), len(problem.shape)
        fit, prior = (ones * like(part.stiffness, ones) for part in (problem.data, term))
        A, D = unweighted(problem.data.operator), unweighted(term.operator)
        periodic, laplacian = plane_symbol(A, like=ones), plane_symbol(D, like=ones)
        # ADMM is fastest at the geometric mean of the two terms' curvatures.
        rho = _PENALTY * (prior * fit * periodic.mean()).sqrt()
        rho = rho * self._row(self.penalty, n, ones).exp()
        radial = _radial_profile(self._row(self.radial, n, ones), problem.shape[-2:]).exp()
        cautious = envelope(periodic).maximum(_ISOTROPY * radial_mean(A, like=ones))
        data = unsqueezed(fit, ndim) * (_CAUTION * radial * cautious)
        return rho, 1 / (data + unsqueezed(rho, ndim) * laplacian)


class GuardedSmooth(GuardedUnrolled, is_consistent=True):
    """The guard around `SmoothProposer`, for Huber-TV and Tikhonov problems in tomography.

    Where AᵀA is nothing like a convolution it still converges, but use L-BFGS there.
    `UnrolledProposer` and `Guarded` explain the settings.
    """

    kind = SmoothProposer
    variants = GuardedUnrolled.variants
    presets = (
        Preset("guarded-huber-tv-512", 10, is_ct, is_well_sampled, is_unweighted).because(
            "It is trained for well-sampled CT with no weights or bounds, and needs few steps."
        ),
    )

    @staticmethod
    def needs(problem: Problem) -> str | None:
        if missing := needs_gradient(problem) or needs_images(problem):
            return missing
        terms = problem.smooth
        if len(terms) != 1 or not (terms[0].function.has_prox and _is_weighted(terms[0])):
            return "exactly one smooth regulariser, with a prox and a weight above 0"
        shape = terms[0].operator.output_shape
        if (*shape[: len(problem.shape) - 2], *shape[-2:]) != problem.shape:
            return f"a regulariser on images, unlike {terms[0]}"
        return None


def _is_weighted(term: Term) -> bool:
    return bool((torch.as_tensor(term.lipschitz) > 0).all())


@lru_cache(maxsize=4)
def _octaves(shape: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return -(2 * frequency_radii(shape, device)).log2()


def _radial_profile(knots: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate over the half spectrum, from the highest frequency down in octaves."""
    octave = like(_octaves(shape, knots.device), knots).clamp(0, len(knots) - 1)
    below = octave.long().clamp(max=len(knots) - 2)
    return torch.lerp(knots[below], knots[below + 1], octave - below)
