"""Learn a prior's filters through the solver, so that the minimiser comes close to the truth."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.functions import Box, Function, LeastSquares
from deviopt.io.images.quality import psnr
from deviopt.problems import Problem, Term
from deviopt.problems.family import Batch, Example, ExampleMaker, Family
from deviopt.problems.ridge import RidgePrior
from deviopt.runtime.devices import CPU
from deviopt.runtime.samples import products, scaled, squares
from deviopt.solvers import GuardedQuasiNewton, Solver, solve
from deviopt.solvers.base import choices_for
from deviopt.solvers.choice import chosen_for, solver_of
from deviopt.solvers.gradient.quasi_newton import free_set
from deviopt.training.base import Training
from deviopt.training.schedule import Schedule
from deviopt.training.validation import SCORE, Validation

PSNR = "val/psnr"
_LONGER = 1.5  # validation's solves, over training's
_SHORTER = 3  # the gradient suffers far more from a rough minimiser than from a rough adjoint
_LITTLE = 0.1  # dB
_MOST_TRIALS = 20


def with_prior(problem: Problem, prior: RidgePrior) -> Problem:
    """`prior` takes the place of the problem's own, and its weight too if that is a number."""
    own = [getattr(term.function, "weight", None) for term in problem.priors]
    has_weight = len(own) == 1 and isinstance(own[0], float)
    return problem.with_priors(prior.reweighted(own[0] or 0.0) if has_weight else prior)


def truth_of(example: Example) -> Tensor:
    if example.truth is None:
        raise InputError(
            "A prior is learned from the truth. Have the family return (problem, truth)."
        )
    return example.truth.to(example.problem.y.device).reshape_as(example.problem.zeros())


def adjoint_solution(
    problem: Problem, x: Tensor, slope: Tensor, solver: Solver[Any], iterations: int
) -> Tensor:
    """u with Hu = slope, for the Hessian H at x, on the entries that no bound holds.

    That is the minimiser of a weighted least-squares problem, so the same solver finds it.
    """
    data, *priors = (_second_order(term, x) for term in (problem.data, *problem.smooth))
    terms: list[Any] = [*priors, _Tilt(slope)]
    if problem.box is not None:
        is_free = free_set(problem, x, problem.gradient(problem.point(x))) > 0
        room = torch.where(is_free, math.inf, torch.zeros_like(x))
        terms.append(Box(-room, room))
    return solve(Problem(data, *terms), solver, iterations, x0="zero", history=False).x


def _second_order(term: Term, x: Tensor) -> Term:
    with torch.enable_grad():
        z = term.operator(x).detach().requires_grad_()
        [curvature] = torch.autograd.grad(term.function.gradient(z).sum(), z)
    return Term(LeastSquares(torch.zeros_like(z), curvature.relu() / 2), term.operator)


class _Tilt(Function):
    """−⟨slope, z⟩."""

    lipschitz = 0.0

    def __init__(self, slope: Tensor) -> None:
        self.slope = slope

    def summands(self, z: Tensor) -> Tensor:
        return -products(self.slope, z)

    def gradient(self, z: Tensor) -> Tensor:
        return -self.slope.expand_as(z)


def _usual_solver(problem: Problem) -> Solver[Any]:
    """The adjoint problem has a linear term, which the quasi-Newton solvers take."""
    trained = (solver_of(*pair) for pair in choices_for(problem) if pair[0] is GuardedQuasiNewton)
    with torch.random.fork_rng(devices=[]):
        return next(trained, GuardedQuasiNewton())


class PriorTraining(Training):
    """Minimises log‖x* − truth‖² by its implicit gradient. `unroll` is the solve's length."""

    headline = PSNR

    def __init__(
        self,
        prior: RidgePrior,
        family: Family,
        solver: Solver[Any] | None,
        schedule: Schedule,
        settings: dict[str, Any] | None = None,
        home: torch.device = CPU,
    ) -> None:
        super().__init__(family, schedule, settings, home)
        truth = truth_of(example := self.example(0, home))
        with torch.no_grad():
            problem = with_prior(example.problem, prior)
        if missing := GuardedQuasiNewton.needs(problem) or "real x" * truth.is_complex():
            raise InputError(f"Training a prior needs {missing}.")
        (solver := solver or _usual_solver(problem)).check(problem)
        self.prior = prior.requires_grad_()
        self._helpers = [solver]  # a list keeps its weights out of the module

    @property
    def model(self) -> RidgePrior:
        return self.prior

    @property
    def solver(self) -> Solver[Any]:
        return self._helpers[0]

    @torch.no_grad()
    def prepare(self, device: torch.device) -> None:
        """A new prior's strength may be far off, and a gradient would take long to mend that."""
        if (prior := self.prior).trained_for:
            return
        truth = truth_of(example := self.example(0, device))

        def error_after(change: float) -> float:
            prior.log_gain.add_(change)
            x = self.minimiser(with_prior(example.problem, prior), self.schedule.unroll[1])
            return float((x - truth).norm())

        least = error_after(0)
        for change in (-math.log(2), math.log(2)):
            for _ in range(_MOST_TRIALS):
                if not (error := error_after(change)) < least:
                    prior.log_gain.sub_(change)
                    break
                least = error

    @torch.no_grad()
    def minimiser(self, problem: Problem, iterations: int) -> Tensor:
        return solve(problem, self.solver, iterations, x0=problem.starts[0], history=False).x

    def loss_at(self, batch: Batch, step: int, is_first: bool) -> tuple[Tensor, dict[str, Any]]:
        example, iterations = self.family.training_example(batch), self.schedule.iterations(step)
        with torch.no_grad():
            problem = with_prior(example.problem, self.prior)
            x = self.minimiser(problem, iterations)
            error = x - truth_of(example)
            squared = problem.dot(error, error) + 1e-30
            slope = scaled(2 / squared, error)
            u = adjoint_solution(problem, x, slope, self.solver, -(-iterations // _SHORTER))
        # ∇F(x*) stays zero as the filters change, so this has the loss's gradient.
        pull = problem.dot(u, with_prior(example.problem, self.prior).regulariser_gradient(x))
        loss = (squared.log() - (pull - pull.detach())).mean()
        return loss, {"loss": loss.detach(), "iterations": float(iterations)}


class PriorValidation(Validation):
    """Logs the PSNR of the minimiser, beside that with the family's own prior if it has one."""

    def __init__(self, examples: Sequence[ExampleMaker]) -> None:
        super().__init__(examples)
        self._own: dict[str, float] | None = None

    def measure(self, module: PriorTraining, board: Any, is_brief: bool) -> dict[str, float]:
        iterations, step = round(_LONGER * module.schedule.unroll[1]), module.global_step
        with torch.no_grad():
            problems = [with_prior(example.problem, module.prior) for example in self._made]
        images = [module.minimiser(problem, iterations) for problem in problems]
        errors = [squares(x - truth_of(e)).mean() for x, e in zip(images, self._made, strict=True)]
        decibels = float(torch.stack(errors).log10().mean() * 10)
        scalars = {PSNR: self._psnr(images), SCORE: decibels}
        if is_brief:
            return scalars
        if self._own is None:
            self._own = self._with_own_prior(board, step, iterations)
        if board is not None:
            self.show(board, step, "learned", images[0])
            self.show(board, step, "difference", images[0], less=truth_of(self._made[0]))
            board.add_image("val/filters", _side_by_side(module.prior.filters().detach()), step)
        return scalars | self._own

    def complaint(self, first: float, last: float) -> str | None:
        said = f"PSNR on validation problems changed by {first - last:+.2f} dB. Train longer."
        return None if first - last > _LITTLE else said

    def _psnr(self, images: list[Tensor]) -> float:
        return float(np.mean([*map(psnr, images, map(truth_of, self._made))]))

    def _with_own_prior(self, board: Any, step: int, iterations: int) -> dict[str, float]:
        problems = [example.problem for example in self._made]
        if board is not None:
            self.show(board, step, "truth", truth_of(self._made[0]))
        if not all(problem.priors for problem in problems):
            return {}
        images = [solve(p, chosen_for(p).solver, iterations, x0=p.starts[0]).x for p in problems]
        if board is not None:
            self.show(board, step, "former_prior", images[0])
        return {f"{PSNR}_former_prior": self._psnr(images)}


def _side_by_side(filters: Tensor) -> Tensor:
    """Each on its own scale, in rows of eight. A cube shows its middle plane."""
    planes = filters if filters.ndim == 3 else filters[:, filters.shape[1] // 2]
    planes = planes / (2 * planes.abs().amax((1, 2), keepdim=True) + 1e-30) + 0.5
    framed = torch.nn.functional.pad(planes.cpu(), (0, 1, 0, 1, 0, -len(planes) % 8), value=1)
    grid = torch.cat([torch.cat([*row], 1) for row in framed.split(8)])
    return grid.kron(torch.ones(6, 6))[None]
