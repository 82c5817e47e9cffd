"""The guarded solver for wavelet problems."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.operators import Wavelet
from deviopt.problems import Point, Problem
from deviopt.runtime.samples import dot, like, ratio, scaled
from deviopt.solvers.base import Preset, needs_wavelets
from deviopt.solvers.gradient.hessian_models import (
    convolve_padded,
    modelled_subband_curvatures,
    padded_symbol,
)
from deviopt.solvers.learned.base import needs_images
from deviopt.solvers.learned.guarded.state import GuardedState
from deviopt.solvers.learned.guarded.unrolled import GuardedUnrolled, UnrolledProposer
from deviopt.solvers.traits import is_ct, is_unweighted, is_well_sampled

_WHOLE_STEP = 0.55  # above ½, the whole step lowers F too
_SUBBANDS = 16  # with steps of their own; further ones share the last


@dataclass(frozen=True)
class _Memory:
    coefficients: Tensor
    gradient: Tensor
    streak: Tensor
    """How many untrained iterations in a row have taken a whole step."""


class WaveletProposer(UnrolledProposer):
    """FISTA with subband steps on the model, then a line search on a bound of F itself.

    Learned: each inner step's length per subband, and its momentum. The network shifts the point
    at which the last threshold is taken, so that the proposal stays sparse.
    """

    def __init__(self, inner: int, learned: int, network_iterations: int, precision: str) -> None:
        super().__init__(0, inner, learned, network_iterations, precision)
        self.lengths, self.momenta = self._table(inner), self._table(inner)
        self.subband_lengths = self._table(_SUBBANDS)

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Point, _Memory]:
        x, n, [term] = state.x, state.iteration, problem.nonsmooth
        g, W = term.function, term.operator
        assert isinstance(W, Wavelet)
        hessian = padded_symbol(problem.data, like=x)
        others = sum(like(other.lipschitz, x) for other in problem.smooth)
        bands = W.remembered(("subbands", x.device), lambda: W.subbands(x.device))
        factors = self._row(self.subband_lengths, n, x).exp()[bands.clamp(max=_SUBBANDS - 1)]
        curvatures = modelled_subband_curvatures(problem.data, W.wavelet, W.levels, like=x)
        steps = factors / (curvatures + others)
        lengths, momenta = self._row(self.lengths, n, x).exp(), self._row(self.momenta, n, x)

        # Where the model is poor, the outer iteration needs Nesterov's momentum as well.
        start = W(x)
        memory: _Memory = state.memory or _Memory(start, gradient, 0 * problem.ones())
        streak = memory.streak * ~state.rejected
        momentum = streak / (streak + 3)
        c = w = start + scaled(momentum, start - memory.coefficients)
        centre = u = W.adjoint(w)
        slope = centre_slope = gradient + scaled(momentum, gradient - memory.gradient)
        for k in range(self.inner):
            if k:
                u = W.adjoint(w)
                move = u - centre
                slope = centre_slope + convolve_padded(hessian, move) + others * move
            step = lengths[k] * steps
            forward = torch.addcmul(w, step, W(slope), value=-1)
            if k == self.inner // 2 - 1:
                halfway = u
            if k == self.inner - 1 and n < self.network_iterations:
                forward = forward + W(self._correction(problem, move, u - halfway, []))
            c, before = g.prox(forward, step), c
            w = torch.addcmul(c, (k + 1) / (k + 4) + momenta[k], c - before)

        # Along d, f lies below a parabola and g below its chord.
        d = problem.point(W.adjoint(c - start))
        gain = like(state.penalty - g(c, term.ndim) - problem.dot(gradient, d.x), x)
        fit = dot(problem.data.function.stiffness_like(x) * d.ax, d.ax, problem.data.ndim)
        share = ratio(gain, fit + problem.dot(others * d.x, d.x)).clamp(0, 1)
        keeps_speed = (share > _WHOLE_STEP) & (n >= self.learned)
        share, streak = torch.where(keeps_speed, 1, share), (streak + 1) * keeps_speed
        return state.point + d * share, _Memory(start, gradient, streak)


class GuardedWavelet(GuardedUnrolled, is_consistent=True):
    """The guard around `WaveletProposer`, for wavelet problems in tomography.

    Where AᵀA is nothing like a convolution it still converges, but use FISTA there.
    `UnrolledProposer` and `Guarded` explain the settings.
    """

    kind = WaveletProposer
    variants = GuardedUnrolled.variants
    presets = (
        Preset("guarded-wavelet-512", 20, is_ct, is_well_sampled, is_unweighted).because(
            "It is trained for well-sampled CT with wavelets, and needs few steps."
        ),
    )

    @staticmethod
    def needs(problem: Problem) -> str | None:
        return needs_wavelets(problem) or needs_images(problem)
