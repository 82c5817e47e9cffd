"""MLEM (Shepp and Vardi 1982) and its ordered subsets (Hudson and Larkin 1994)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_count, require_real
from deviopt.functions import KullbackLeibler, NonNegativity
from deviopt.operators import GaussianBlur, Identity
from deviopt.operators.sums import has_no_negative_entry, without_rounding
from deviopt.problems import Point, Problem, Term
from deviopt.runtime.samples import ratio, scaled, spread, total
from deviopt.solvers.base import Preset, ProjectedState, Solver, State, subset_count

_OSEM_BLUR = 5.0  # mm
_OSEM_FLOOR = 1e-2  # of the flat image, since multiplicative steps never leave zero


def needs_emission(problem: Problem) -> str | None:
    """What keeps the problem from being Poisson data, x ≥ 0 and any priors."""
    if not problem.is_emission:
        return f"Poisson counts, but the data term is {problem.data}"
    if len(priors_of(problem)) == len(problem.regularisers):
        return "the constraint x ≥ 0, and the problem has none"
    return None


def priors_of(problem: Problem) -> list[Term]:
    """The regularisers other than x ≥ 0."""
    return [
        term
        for term in problem.regularisers
        if not (isinstance(term.function, NonNegativity) and isinstance(term.operator, Identity))
    ]


def require_positive_start(problem: Problem, x0: Tensor) -> None:
    """Refuse a start from which a multiplicative step cannot move."""
    has_counts = problem.y.flatten(-problem.data.ndim).any(-1)
    if (x0 < 0).any() or (has_counts > (problem.norm(x0) > 0)).any():
        raise InputError("This solver cannot leave a zero or negative start. Use x0='flat'.")


def sensitivity(problem: Problem, term: Term) -> Tensor:
    """Aᵀ1."""
    return without_rounding(term.operator.adjoint(problem.y.new_ones(term.operator.output_shape)))


@dataclass(frozen=True)
class MLEMState(ProjectedState):
    sensitivity: Tensor


@dataclass(frozen=True)
class MLEM(Solver[MLEMState], is_consistent=True):
    """x ← x·Aᵀ(counts/(Ax + b))/Aᵀ1. F never rises, but it is slow, and takes no prior.

    Pixels that no ray sees become zero.
    """

    presets = (Preset("mlem", 220).because("It is slow on PET with no prior, but F never rises."),)

    @staticmethod
    def needs(problem: Problem) -> str | None:
        if missing := needs_emission(problem):
            return missing
        priors = priors_of(problem)
        return f"a problem without a prior, but it has {priors[0]}" if priors else None

    def init(self, problem: Problem, x0: Tensor) -> MLEMState:
        require_positive_start(problem, x0)
        return MLEMState(x0, problem.start(x0).ax, sensitivity(problem, problem.data))

    def step(self, problem: Problem, state: MLEMState) -> MLEMState:
        x = _em_step(problem.data, state.point, state.sensitivity)
        return MLEMState(x, problem.operator(x), state.sensitivity)


@dataclass(frozen=True)
class OSEMState(State):
    subsets: list[tuple[Term, Tensor]]
    """Each with its sensitivity."""
    epoch: int = 0


@dataclass(frozen=True)
class OSEM(Solver[OSEMState]):
    """MLEM's step on each subset in a seeded random order. An iteration is an epoch.

    It is quick at first, but does not converge: it ends up circling near the optimum.
    """

    subsets: int | None = None
    seed: int = 0
    needs = staticmethod(MLEM.needs)
    minimises = False
    presets = (Preset("osem"),)

    def init(self, problem: Problem, x0: Tensor) -> OSEMState:
        require_positive_start(problem, x0)
        require_count("seed", self.seed, least=0)
        terms = problem.data.split(subset_count(problem, self.subsets))
        subsets = [(term, sensitivity(problem, term)) for term in terms]
        return OSEMState(x0 * (sum(seen for _, seen in subsets) > 0), subsets)

    def step(self, problem: Problem, state: OSEMState) -> OSEMState:
        x, random = state.x, np.random.default_rng([self.seed, state.epoch])
        for index in random.permutation(len(state.subsets)):
            term, seen = state.subsets[index]
            x = torch.where(seen > 0, _em_step(term, Point(x, term.operator(x)), seen), x)
        return OSEMState(x, state.subsets, state.epoch + 1)


@dataclass(frozen=True)
class UnregularisedOSEM(OSEM):
    """OSEM that passes over the problem's prior: the clinical yardstick, not a solver of it."""

    needs = staticmethod(needs_emission)
    is_listed = False
    presets = (Preset("osem_without_prior"),)


def _em_step(term: Term, point: Point, seen: Tensor) -> Tensor:
    assert isinstance(term.function, KullbackLeibler)
    return point.x * ratio(term.operator.adjoint(term.function.quotient(point.ax)).relu(), seen)


def flat_start(problem: Problem) -> Tensor:
    """The constant image whose projections have the data's sum, or less to keep means positive."""
    require_real("For x0='flat' or 'osem', the data", problem.y)
    ones, ndim, fit = problem.zeros() + 1, problem.data.ndim, problem.data.function
    seen = without_rounding(problem.operator(ones))
    level = ratio(total(problem.y, ndim), total(seen, ndim))
    if isinstance(fit, KullbackLeibler):
        room = torch.where(seen < 0, fit.background / seen.clamp(max=-1e-30).neg(), torch.inf)
        level = level.minimum(room.flatten(-ndim).amin(-1) / 2)
    return scaled(level, ones)


def osem_start(problem: Problem) -> Tensor:
    """One smoothed epoch of OSEM, or the flat start if negative entries of A make F infinite."""
    osem, flat = UnregularisedOSEM(), flat_start(problem)
    osem.check(problem)
    image = osem.step(problem, osem.init(problem, flat)).x
    image = smoothed(problem, image, _OSEM_BLUR).maximum(_OSEM_FLOOR * flat)
    if has_no_negative_entry(problem.operator):
        return image
    return torch.where(spread(problem.data(image).isfinite(), image), image, flat)


def smoothed(problem: Problem, x: Tensor, fwhm: float) -> Tensor:
    """An image blurred by `fwhm` mm. An unknown that is no image stays as it is."""
    if len(problem.shape) < 2 or not fwhm:
        return x
    return GaussianBlur(problem.shape, fwhm / problem.pixel_size)(x)
