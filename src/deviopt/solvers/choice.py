"""Which solver to run: one table, for `solve`, `reconstruct`, the misfit error and the manual."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from deviopt.errors import InputError
from deviopt.files import PathLike
from deviopt.operators import FilterBank, VolumeShape
from deviopt.problems import Problem
from deviopt.solvers.base import Solver, needs_bounds
from deviopt.solvers.footprint import gigabytes_allowed, gigabytes_needed
from deviopt.solvers.gradient.accelerated import FISTA, Nesterov, SubbandFISTA
from deviopt.solvers.gradient.descent import ISTA, GradientDescent
from deviopt.solvers.gradient.lbfgs import LBFGS
from deviopt.solvers.gradient.lbfgsb import LBFGSB
from deviopt.solvers.gradient.pogm import POGM
from deviopt.solvers.learned.guarded.quasi_newton import GuardedQuasiNewton
from deviopt.solvers.learned.guarded.smooth import GuardedSmooth
from deviopt.solvers.learned.guarded.wavelet import GuardedWavelet
from deviopt.solvers.learned.primal_dual.adaptive import AdaptivePrimalDual
from deviopt.solvers.learned.storage import load_solver, shipped_solvers
from deviopt.solvers.learned.subsets.solver import GuardedSubsets
from deviopt.solvers.primal_dual.mocca import MOCCA
from deviopt.solvers.primal_dual.pdhg import PDHG, CondatVu
from deviopt.solvers.stochastic.em import MLEM, priors_of
from deviopt.solvers.stochastic.ordered import OSLALM
from deviopt.solvers.stochastic.parts import EmissionPreconditioner, PiecewiseSteps
from deviopt.solvers.stochastic.spdhg import SPDHG
from deviopt.solvers.stochastic.svrg import SVRG

# Constant steps and a fresh preconditioner reach the limit sooner than the defaults.
CONVERGING_SVRG = SVRG(
    step_rule=PiecewiseSteps([1.5], []),
    preconditioner=EmissionPreconditioner(epochs=1000, fwhm=0),
    seed=1,
)


def has_exact_prox(problem: Problem) -> bool:
    """Whether no prox needs an inner iteration, which would make FISTA slow."""
    return all(term.operator.is_orthogonal for term in problem.nonsmooth)


@dataclass(frozen=True, eq=False)
class Entry:
    """A solver by the name of its config or of its shipped weights, and what it is good for."""

    name: str
    kind: type[Solver[Any]]
    reason: str
    suits: tuple[Callable[[Problem], object], ...] = ()
    """What has to be true of a problem, beyond what the solver needs."""
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def solver(self) -> Solver[Any]:
        if self.name in shipped_solvers():
            return load_solver(self.name)
        with torch.random.fork_rng(devices=[]):  # a choice should leave the user's seed alone
            return self.kind(**self.settings)


def _is_ct(problem: Problem) -> bool:
    return problem.is_tomography and problem.data.is_smooth


def _is_well_sampled(problem: Problem) -> bool:
    return problem.operator.unscaled()[1].is_well_sampled


def _is_unweighted(problem: Problem) -> bool:
    return torch.as_tensor(problem.data.function.stiffness).numel() == 1


def _is_volume(problem: Problem) -> bool:
    return isinstance(problem.shape, VolumeShape)


def _has_a_filter_bank(problem: Problem) -> bool:
    return not _is_volume(problem) and any(
        isinstance(term.operator, FilterBank) for term in problem.priors
    )


def _is_vector(problem: Problem) -> bool:
    return len(problem.shape) == 1


def _pays_for_subsets(problem: Problem) -> bool:
    is_costly = problem.is_emission or (problem.is_tomography and _is_volume(problem))
    return is_costly and problem.operator.views >= 24 and _has_diagonal_steps(problem)


def _has_diagonal_steps(problem: Problem) -> bool:
    return all(term.operator.absolute() is not None for term in problem.terms)


# The fastest first, by the races on validation problems.
CHOICES = (
    Entry(
        "guarded-huber-tv-512",
        GuardedSmooth,
        "It is trained for well-sampled CT with no weights or bounds, and needs very few "
        "iterations.",
        (_is_ct, _is_well_sampled, _is_unweighted),
    ),
    Entry(
        "guarded-wavelet-512",
        GuardedWavelet,
        "It is trained for well-sampled CT with wavelets, and needs very few iterations.",
        (_is_ct, _is_well_sampled, _is_unweighted),
    ),
    Entry(
        "guarded-ct",
        GuardedQuasiNewton,
        "It suits a CT image with a learned prior, whose filters cost too much for each subset.",
        (_is_ct, _has_a_filter_bank),
    ),
    Entry(
        "subsets-ct",
        GuardedSubsets,
        "It is trained for CT of images and volumes, with exact TV too, and needs little memory.",
        (_is_ct,),
    ),
    Entry(
        "guarded-ct-3d",
        GuardedQuasiNewton,
        "It is trained for cone beams with a smooth prior, and needs much memory.",
        (_is_ct, _is_volume),
    ),
    Entry(
        "guarded-ct",
        GuardedQuasiNewton,
        "It is trained for CT with a smooth prior, and bears weights, bounds, few views and short"
        " arcs.",
        (_is_ct,),
    ),
    Entry(
        "os_lalm",
        OSLALM,
        "It is quick on CT in little memory. It ends near the minimiser, but has no guarantee.",
        (_is_ct,),
    ),
    Entry(
        "lbfgs_fourier",
        LBFGS,
        "It is a classical solver for smooth CT, with a filter as its preconditioner.",
        (_is_ct,),
        {"precondition": True},
    ),
    Entry(
        "subsets-pet",
        GuardedSubsets,
        "It is trained for PET with relative differences or TV, in 2-D and 3-D.",
        (lambda problem: problem.is_emission and priors_of(problem),),
    ),
    Entry(
        "svrg_long_steps",
        SVRG,
        "It is made for PET with a differentiable prior, even a weak one.",
        (priors_of,),
        {"step_rule": PiecewiseSteps([2.0], []), "preconditioner": CONVERGING_SVRG.preconditioner},
    ),
    Entry(
        "lbfgs", LBFGS, "It is the usual solver for a smooth problem in a vector.", (_is_vector,)
    ),
    Entry(
        "lbfgsb_scaled",
        LBFGSB,
        "It is the usual solver for a smooth problem within bounds, in a vector or in CT.",
        (lambda problem: _is_vector(problem) or _is_ct(problem),),
        {"scaling": 1.0},
    ),
    Entry(
        "pogm", POGM, "Its accelerated steps are cheap, and take any exact prox.", (has_exact_prox,)
    ),
    Entry(
        "fista_restart",
        FISTA,
        "It is like POGM, and usually needs more iterations.",
        (has_exact_prox,),
        {"restart": True},
    ),
    Entry(
        "fista_subbands",
        SubbandFISTA,
        "It takes a step for each scale of the wavelets, after a long set-up.",
    ),
    Entry(
        "adaptive_primal_dual_tuned",
        AdaptivePrimalDual,
        "It is PDHG with steps that are tuned for well-sampled CT with exact TV.",
        (_is_ct, _is_well_sampled, needs_bounds),
        {"learned": 1, "data_step": 0.33, "prior_step": 0.33},
    ),
    Entry(
        "spdhg_six_subsets",
        SPDHG,
        "It takes priors that are not smooth, and its subsets pay on PET and on volumes.",
        (_pays_for_subsets,),
        {"subsets": 6, "diagonal": True},
    ),
    Entry(
        "condat_vu",
        CondatVu,
        "It suits denoising, where the data term's gradient costs nothing.",
        (lambda problem: problem.operator.is_orthogonal,),
    ),
    Entry(
        "pdhg_diagonal",
        PDHG,
        "It takes any convex terms that have a prox, with a step for each pixel.",
        (_has_diagonal_steps,),
        {"diagonal": True},
    ),
    Entry("pdhg", PDHG, "It takes any convex terms that have a prox."),
    Entry("svrg", SVRG, "It suits PET with a strong, differentiable prior."),
    Entry("mlem", MLEM, "It is slow on PET with no prior, but F never rises."),
    Entry("lbfgs", LBFGS, "It takes any smooth problem, and pays where the operator is costly."),
    Entry(
        "lbfgsb_scaled",
        LBFGSB,
        "It takes any problem that is smooth within bounds.",
        settings={"scaling": 1.0},
    ),
    Entry("condat_vu", CondatVu, "It is like PDHG, and also takes smooth terms that have no prox."),
    Entry(
        "mocca", MOCCA, "It alone takes problems that are not convex, and finds a critical point."
    ),
    Entry("nesterov", Nesterov, "It is a yardstick, with the rate O(1/n²)."),
    Entry("fista", FISTA, "It is a yardstick, with the rate O(1/n²)."),
    Entry("gd", GradientDescent, "It is a slow yardstick."),
    Entry("ista", ISTA, "It is a slow yardstick."),
)


def choices_for(problem: Problem) -> list[Entry]:
    """The rows of the table that fit, the best first."""
    found: dict[str, Entry] = {}
    for choice in CHOICES:
        if not choice.kind.needs(problem) and all(suits(problem) for suits in choice.suits):
            found.setdefault(choice.name, choice)
    return list(found.values())


class Recommendation(NamedTuple):
    """`solve` takes the name as well as the solver."""

    name: str
    solver: Solver[Any]
    reason: str
    gigabytes: float

    def __repr__(self) -> str:
        return f"{self.name} (about {self.gigabytes:.1f} GB): {self.reason}"


class _Ranking(list[Recommendation]):
    def __repr__(self) -> str:
        return "\n".join(f"{place}. {one!r}" for place, one in enumerate(self, 1)) or "[]"


def recommend(problem: Problem, memory: float | None = None) -> list[Recommendation]:
    """The solvers that fit a problem, the fastest first, each with its reason.

    Args:
        memory: The GB that a run may use. By default nine tenths of the device's. Solvers that
            would need more are left out.
    """
    return _Ranking(_recommended(problem, memory))


def chosen_for(problem: Problem) -> Recommendation:
    """The first that `recommend` gives."""
    if (first := next(_recommended(problem, None), None)) is None:
        cause = "in this machine's memory" if choices_for(problem) else "this problem"
        raise InputError(f"No solver is known to fit {cause}. To try one anyway, name it.")
    return first


def solver_named(name: Solver[Any] | PathLike) -> Solver[Any]:
    """By a name in the table or of shipped weights, or from a file. A solver stays as it is."""
    if isinstance(name, Solver):
        return name
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"Expected a solver such as deviopt.FISTA(), but got {name!r}.")
    if known := next((choice for choice in CHOICES if choice.name == name), None):
        return known.solver
    if name not in shipped_solvers() and not Path(name).is_file():
        names = ", ".join(sorted({*shipped_solvers(), *(choice.name for choice in CHOICES)}))
        raise InputError(f"{name} is neither a file nor a shipped solver. The names are {names}.")
    return load_solver(name)


def _recommended(problem: Problem, memory: float | None) -> Iterator[Recommendation]:
    allowed = gigabytes_allowed(memory, problem.y.device)
    for choice in choices_for(problem):
        if (needed := gigabytes_needed(solver := choice.solver, problem)) <= allowed:
            yield Recommendation(choice.name, solver, choice.reason, needed)


BASELINES: dict[str, Solver[Any]] = {
    "gd": GradientDescent(),
    "ista": ISTA(),
    "nesterov": Nesterov(),
    "fista": FISTA(),
    "lbfgs": LBFGS(),
}


def fitting(solvers: Mapping[str, Solver[Any]], problem: Problem) -> dict[str, Solver[Any]]:
    """Those that fit. On a smooth problem ISTA and FISTA go too, as repeats of GD and Nesterov."""
    fit = {name: solver for name, solver in solvers.items() if not solver.needs(problem)}
    kinds = {type(solver) for solver in fit.values()}
    repeats = {kind.__base__ for kind in kinds & {GradientDescent, Nesterov}}
    return {name: solver for name, solver in fit.items() if type(solver) not in repeats}
