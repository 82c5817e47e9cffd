"""Primal-dual steps with learned deviations (Sadeghi, Banert and Giselsson, arXiv:2112.00776)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from deviopt.errors import InputError, require_count, require_positive
from deviopt.networks import CoarseNet
from deviopt.operators import FiniteDifferences, Identity
from deviopt.operators.autograd import on_parts
from deviopt.problems import Problem, Term
from deviopt.runtime.samples import products, ratio, scaled, squares, total
from deviopt.solvers.base import State
from deviopt.solvers.learned.base import (
    TABLE_GAIN,
    LearnedSolver,
    gained,
    needs_images,
    require_precision,
    rms,
    run_network,
    unit_free,
)
from deviopt.solvers.learned.primal_dual.step_metric import (
    NUMBERS,
    Metric,
    diagonal_metric,
    fourier_metric,
)
from deviopt.solvers.primal_dual.splitting import Pair, needs_duals

_LARGEST_OUTPUT = 100.0
_INERTIA = 0.3  # before training
_LATE_KEEP, _LATE_PUSH = 0.95, 0.5  # dropping a large u at once would jolt the iterate


@dataclass(frozen=True)
class DeviationPrimalDualState(State):
    """`x` is that of p. Each pair's duals are the data's μ, the regulariser's, and Aᵀμ."""

    metric: Metric
    w: Pair
    p: Pair
    u: Pair
    """The deviation that led to p."""
    move: Pair
    """p less the w before it, whose length limits the next deviation."""
    radius_used: Tensor
    iteration: int = 0

    def residual(self, problem: Problem) -> Tensor:
        move, whole = (squared_norm(problem, self.metric, pair) for pair in (self.move, self.p))
        return torch.where(move == 0, 0, move / whole).sqrt()


class DeviationPrimalDual(LearnedSolver[DeviationPrimalDualState], is_consistent=True):
    """p = T(w + u) and w ← p − u, where T is a PDHG step and ‖u‖²_M ≤ zeta·‖p − w‖²_M before.

    It takes a data term, one penalty on differences such as TV, and optionally a box such as
    x ≥ 0. It converges whatever the network returns, but F may rise. The steps are learned too,
    within the convergence condition: see `step_metric`. An iteration costs one A and one Aᵀ.

    Args:
        zeta: The share of the largest safe squared radius; 0 ≤ zeta < 1.
        learned: How many iterations call the network and have inertias of their own.
        network: Maps 6 channels to 4. By default a `CoarseNet`.
        precision: "float32", "bfloat16" or "float16", for the network alone.
    """

    def __init__(
        self,
        zeta: float = 0.99,
        learned: int = 16,
        precision: str = "float32",
        network: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if require_positive("zeta", zeta, or_zero=True) >= 1:
            raise InputError(f"Convergence needs zeta < 1, but it is {zeta}.")
        self.zeta, self.learned = zeta, require_count("learned", learned)
        self.precision = require_precision(precision)
        self.network = CoarseNet(6, outputs=4) if network is None else network
        self.steps = nn.Parameter(torch.zeros(NUMBERS))
        self.inertias = nn.Parameter(torch.zeros(learned, 2, 3))

    @staticmethod
    def needs(problem: Problem) -> str | None:
        if missing := needs_duals(problem) or needs_images(problem):
            return missing
        edges, boxes = edge_terms(problem), _box_terms(problem)
        if len(edges) != 1 or len(boxes) > 1 or len(problem.regularisers) != 1 + len(boxes):
            return "one penalty on differences, and beside it at most one on the pixels"
        A, fit = problem.operator, problem.data.function
        if not fit.is_separable:
            return f"a data term that is a sum over the rays, unlike {problem.data}"
        if not is_fourier(problem) and A.absolute() is not A:
            return "an operator with no negative entry"
        return None

    def default_start(self, problem: Problem) -> str:
        return "osem" if problem.is_emission else problem.usual_start

    def init(self, problem: Problem, x0: Tensor) -> DeviationPrimalDualState:
        [edges] = edge_terms(problem)
        metric = self._metric(problem, x0)
        blank = torch.zeros_like(x0)
        w = Pair(x0, (torch.zeros_like(problem.y), edges.operator(blank), blank))
        zero = Pair(blank, w.duals)
        return DeviationPrimalDualState(x0, metric, w, w, zero, zero, 0 * problem.ones())

    def step(self, problem: Problem, state: DeviationPrimalDualState) -> DeviationPrimalDualState:
        u, used = self._deviation(problem, state)
        p = _pdhg_step(problem, state.metric, state.w + u)
        n, move = state.iteration + 1, p - state.w
        return replace(state, x=p.x, w=p - u, p=p, u=u, move=move, radius_used=used, iteration=n)

    def diagnose(self, problem: Problem, state: DeviationPrimalDualState) -> dict[str, Tensor]:
        return {"radius_used": state.radius_used}

    def _deviation(self, problem: Problem, state: DeviationPrimalDualState) -> tuple[Pair, Tensor]:
        """The proposal scaled into the ball, and the share of the radius that it uses."""
        if state.iteration == 0:
            return state.u, state.radius_used
        u = self._proposal(problem, state)
        allowed = self.zeta * squared_norm(problem, state.metric, state.move)
        wanted = squared_norm(problem, state.metric, u)
        is_over = wanted > allowed
        share = torch.where(is_over, ratio(allowed, wanted), 1)
        factor = torch.where(share > 0, torch.where(share > 0, share, 1).sqrt(), 0)
        used = ratio(wanted * share, allowed).sqrt().detach()
        return u.combined(lambda part: scaled(factor, part)), used

    def _proposal(self, problem: Problem, state: DeviationPrimalDualState) -> Pair:
        """A mix of the last deviation and the last step, which the network adjusts per pixel.

        The data's dual gets no more than the mix, so that Aᵀu follows by linearity.
        """
        step, (x, mu, nu) = state.move - state.u, range(3)
        if state.iteration > self.learned:
            return state.u.combined(lambda old, new: _LATE_KEEP * old + _LATE_PUSH * new, step)
        keep, push = _INERTIA + self._inertias(state)
        parts = zip(
            (x, mu, nu, mu), (state.u.x, *state.u.duals), (step.x, *step.duals), strict=True
        )
        image, data, edges, back = (
            scaled(keep[i], old) + scaled(push[i], new) for i, old, new in parts
        )

        h = run_network(self.network, self._features(problem, state, step), self.precision)
        h = on_parts(lambda part: part.nan_to_num(0).clamp(-_LARGEST_OUTPUT, _LARGEST_OUTPUT), h)
        offset = scaled(rms(problem, step.x), h[..., 1, :, :])
        image = image + gained(h[..., 0, :, :], step.x) + offset
        return Pair(image, (data, edges + gained(h[..., 2:, :, :], step.duals[1]), back))

    def _metric(self, problem: Problem, x0: Tensor) -> Metric:
        [edges], numbers = edge_terms(problem), TABLE_GAIN * self.steps.to(x0.real)
        if is_fourier(problem):
            return fourier_metric(problem, edges, numbers)
        return diagonal_metric(problem, edges, x0, numbers)

    def _inertias(self, state: DeviationPrimalDualState) -> Tensor:
        """(2, 3): what to add to the shares of the last deviation and step, in x, μ and ν."""
        return TABLE_GAIN * self.inertias[state.iteration - 1].to(state.x.real)

    def _features(
        self, problem: Problem, state: DeviationPrimalDualState, step: Pair
    ) -> list[Tensor]:
        images = [step.x, state.u.x, *step.duals[1].unbind(-3), *state.p.duals[1].unbind(-3)]
        return [unit_free(problem, image) for image in images]


def squared_norm(problem: Problem, metric: Metric, w: Pair) -> Tensor:
    """‖w‖²_M = ⟨x, T⁻¹x⟩ − 2⟨Kx, μ⟩ + ⟨μ, Σ⁻¹μ⟩."""
    [edges], (mu, nu, back) = edge_terms(problem), w.duals
    pull = metric.weigh(w.x) - 2 * (back + edges.operator.adjoint(nu))
    primal = total(products(w.x, pull), len(problem.shape))
    sigma_mu, sigma_nu = metric.sigmas
    duals = total(squares(mu) / sigma_mu, problem.data.ndim)
    duals = duals + total(squares(nu) / sigma_nu, edges.ndim)
    return (primal + duals).relu()


def _pdhg_step(problem: Problem, metric: Metric, w: Pair) -> Pair:
    [edges], (mu, nu, back), sigmas = edge_terms(problem), w.duals, metric.sigmas
    x = w.x - metric.step(back + edges.operator.adjoint(nu))
    for box in _box_terms(problem):
        x = box.prox(x, 1 / metric.stiffness)
    mu, nu = (
        term.function.conjugate_prox(dual + sigma * term.operator(2 * x - w.x), sigma)
        for term, dual, sigma in zip((problem.data, edges), (mu, nu), sigmas, strict=True)
    )
    return Pair(x, (mu, nu, problem.operator.adjoint(mu)))


def edge_terms(problem: Problem) -> list[Term]:
    return [term for term in problem.regularisers if isinstance(term.operator, FiniteDifferences)]


def _box_terms(problem: Problem) -> list[Term]:
    terms = problem.regularisers
    return [t for t in terms if isinstance(t.operator, Identity) and t.function.is_separable]


def is_fourier(problem: Problem) -> bool:
    """Whether the primal step may be a convolution."""
    return problem.data.is_smooth and not _box_terms(problem)
