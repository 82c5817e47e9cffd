"""L-BFGS within bounds, with a learned initial matrix, under the guard."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.errors import require_count
from deviopt.problems import Point, Problem
from deviopt.runtime.samples import spread
from deviopt.solvers.base import Preset, Settings, needs_bounds
from deviopt.solvers.gradient.local_hessian import LocalHessian, as_planes, local_hessian
from deviopt.solvers.gradient.quasi_newton import (
    Pair,
    free_set,
    remembered,
    secant_step,
    two_loop,
    usable,
    within_bounds,
)
from deviopt.solvers.learned.base import require_precision
from deviopt.solvers.learned.guarded.guard import Guarded, Proposer
from deviopt.solvers.learned.guarded.preconditioner import Preconditioner
from deviopt.solvers.learned.guarded.preconditioner_design import Formula, PreconditionerDesign
from deviopt.solvers.learned.guarded.promise import EARLY
from deviopt.solvers.learned.guarded.state import GuardedState
from deviopt.solvers.learned.recipe import TrainingRecipe
from deviopt.solvers.traits import has_a_filter_bank, is_ct, is_volume


@dataclass(frozen=True)
class _Memory:
    model: LocalHessian
    preconditioner: Preconditioner
    pairs: tuple[Pair, ...]
    x: Tensor
    gradient: Tensor
    divisor: Tensor | None
    """Fits the preconditioner's size to a pair. It costs half a product, so it is kept a while."""


class QuasiNewtonProposer(Proposer, can_replay=True):
    """One step of L-BFGS on the entries that no bound holds back, for one A."""

    def __init__(self, design: PreconditionerDesign, memory: int, period: int) -> None:
        super().__init__()
        self.design = design
        self.memory, self.period = require_count("memory", memory), require_count("period", period)

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Point, _Memory]:
        x, last, free = state.x, state.memory, free_set(problem, state.x, gradient)
        pairs: tuple[Pair, ...] = ()
        if last is None:
            model, step, divisor = local_hessian(problem), torch.zeros_like(x), None
        else:
            model, step, P, divisor = last.model, x - last.x, last.preconditioner, last.divisor
            pairs = remembered(problem, last.pairs, step, gradient - last.gradient, self.memory)
        if state.iteration % self.period == 0:
            # In training the weights change while a run goes on.
            is_known = last is not None and not torch.is_grad_enabled()
            symbols = P.symbols if is_known else self.design.symbols(model)
            P, divisor = self.design(problem, model, symbols, x, gradient, free, step), None
        if pairs and divisor is None:
            _, y, rho = pairs[-1]
            squares = P.squares(as_planes(problem, free * y))
            divisor = usable(rho * squares.reshape(*problem.batch_shape, -1).sum(-1))

        def initial(v: Tensor) -> Tensor:
            product = free * P(as_planes(problem, free * v)).view_as(v)
            return product if divisor is None else product / spread(divisor, v)

        move = free * two_loop(problem, pairs, initial, -free * gradient)
        move = within_bounds(problem, x, gradient, move)
        new = state.point + secant_step(problem, state.point, gradient, move)
        inside = Point(problem.prox(new.x, 1.0), new.ax)  # rounding may have crossed a bound
        return inside, _Memory(model, P, pairs, x, gradient, divisor)


class GuardedQuasiNewton(Guarded, is_consistent=True, can_replay=True):
    """L-BFGS that learns the shape of the inverse Hessian, for any smooth problem within bounds.

    An iteration costs one A and one Aᵀ. The initial matrix is a `Preconditioner`, which a formula
    gives and two small networks correct. Trained for weighted CT, it ships as "guarded-ct".

    Args:
        memory: How many past steps L-BFGS keeps.
        period: The matrix is renewed at this interval. To train with `LogRate`, unroll as many.
        width: Of the networks.
        prior_share: The share of the prior's largest curvature that the formula counts on.
        ladder: The log of the factor between its filters for a usual and for a strong prior.
        anisotropy: From 0 to 0.5: how far it follows the weights of the rays in each direction.
        smoothing: The length of its diffusion steps between edges.
        diagonal: How much it adds of the inverse of the Hessian's diagonal.
        precision: "float32", "bfloat16" or "float16", for the image network alone.
        volumes: Give the networks inputs and outputs along z too, to train them on volumes.

    `Guarded` explains the rest.
    """

    needs = staticmethod(needs_bounds)
    divides_by_its_steps = True
    copies = 100, 7
    presets = (
        Preset("guarded-ct", 30, is_ct, has_a_filter_bank).because(
            "It suits a CT image with a learned prior, whose filters cost too much for subsets."
        ),
        Preset("guarded-ct-3d", 50, is_ct, is_volume).because(
            "It is trained for cone beams with a smooth prior, and needs much memory.",
            takes_over=True,
        ),
        Preset("guarded-ct", 60, is_ct).because(
            "It is trained for CT with a smooth prior, and bears weights, bounds and few views."
        ),
    )

    def __init__(
        self,
        memory: int = 20,
        period: int = 5,
        width: int = 16,
        *,
        prior_share: float = 0.3,
        ladder: float = 3.0,
        anisotropy: float = 0.2,
        smoothing: float = 0.09,
        diagonal: float = 0.004,
        precision: str = "float32",
        sigma: float = 0.1,
        refresh: int = 50,
        accelerated: bool = False,
        theta: float = 1.0,
        volumes: bool = False,
    ) -> None:
        formula = Formula(prior_share, ladder, anisotropy, smoothing, diagonal)
        design = PreconditionerDesign(
            formula, require_count("width", width), require_precision(precision), volumes
        )
        proposer = QuasiNewtonProposer(design, memory, period)
        super().__init__(proposer, sigma, refresh, accelerated=accelerated, theta=theta)

    def init(self, problem: Problem, x0: Tensor) -> GuardedState:
        return super().init(problem, problem.prox(x0, 1.0))

    def phase(self, state: GuardedState) -> Hashable | None:
        is_special = state.iteration < EARLY or (state.iteration + 1) % self.refresh == 0
        if is_special or state.may_rest or self.accelerated or torch.is_grad_enabled():
            return None
        assert isinstance(self.proposer, QuasiNewtonProposer)
        return state.iteration % self.proposer.period == 0

    def recipe(self, problem: Problem) -> TrainingRecipe:
        """A step unrolls from one renewal of the matrix to the next."""
        return TrainingRecipe(
            "LogRate", {}, self.settings["period"], 25, "muon", 2e-3, recompute=False
        )

    def variants(self, problem: Problem) -> list[Settings]:
        formula = {"prior_share": 0.3, "smoothing": 0.09, "diagonal": 0.004}
        memories = [{"memory": memory, "period": 10} for memory in (6, 40)]
        return [*(formula | {"ladder": ladder} for ladder in (3, 2)), *memories]
