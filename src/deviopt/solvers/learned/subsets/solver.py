"""Subsets with learned steps, which hand over to a method with a proof."""

from copy import copy, deepcopy
from typing import Any, ClassVar, Self

from deviopt.errors import require_count, require_positive
from deviopt.functions import GeneralisedGaussian, KullbackLeibler, LeastSquares, NonNegativity
from deviopt.problems import Problem
from deviopt.solvers.base import Preset, Settings, Solver
from deviopt.solvers.fallback import FallbackState, HandingOver
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.recipe import TrainingRecipe
from deviopt.solvers.learned.subsets.design import StepDesign
from deviopt.solvers.learned.subsets.epochs import LearnedEpochs
from deviopt.solvers.learned.subsets.safe import successor_for, suits_quasi_newton
from deviopt.solvers.learned.subsets.scales import has_a_detector, has_a_dual, is_stiff
from deviopt.solvers.stochastic.em import priors_of
from deviopt.solvers.traits import is_ct, is_volume

_SLOW = 10  # epochs in which the moves do not halve; the quasi-Newton solver is then quicker
_STALLED = 40


def suits_imaging(problem: Problem) -> bool:
    """An image with a total variation, and an operator that is neither rays nor trivial."""
    is_plain = len(problem.shape) == 2 and not problem.operator.is_orthogonal
    return is_plain and any(map(has_a_dual, problem.priors)) and not has_a_detector(problem)


class GuardedSubsets(
    LearnedSolver[FallbackState], HandingOver, can_replay=True, is_consistent=True
):
    """SPDHG with a filter on each subset's dual step, and a step for each pixel.

    It takes weighted least squares or counts, of images or volumes, with bounds and one prior. An
    iteration is an epoch, for one A and one Aᵀ. Where subsets do not pay, as for a convolution, it
    is eight updates with all of the data. A formula gives the steps, and small networks correct
    them. It ships trained as "subsets-ct", "subsets-ct-3d", "subsets-pet" and "subsets-imaging".

    It converges whatever the networks do, but F need not fall at every epoch. If the image's moves
    grow or swing, the steps are shortened, as the diagnostic "rejected" records. After eight such
    failures, or `learned` epochs, a method with a proof takes over that sample, as "handed_over"
    records. `GuardedQuasiNewton`, or outside tomography `PDHG`, also takes over a slow image.

    Args:
        subsets: By default 10, or about 25 for counts, but no more than leave six views in each.
            A number nearby may be taken, to keep opposite views apart.
        width: Of the image network.
        step: This and the next four are factors on the constants of the `Formula`.
        learned: The most epochs to take with the formula's or the learned steps.
    """

    shares_recordings = True
    copies = 11.5, 3.7
    copies_for: ClassVar = {GeneralisedGaussian: -4}  # every other prior has a dual variable
    presets = (
        Preset("subsets-ct-3d", 35, is_ct, is_volume).because(
            "It is trained for CT of volumes, long objects too, and needs little memory."
        ),
        Preset("subsets-ct", 40, is_ct, lambda problem: not is_volume(problem)).because(
            "It is trained for CT of images, with a smooth prior or exact TV."
        ),
        Preset(
            "subsets-pet",
            90,
            lambda problem: problem.is_emission and priors_of(problem),
            has_a_detector,
        ).because("It is trained for PET with relative differences or TV, in 2-D and 3-D."),
        Preset("subsets-imaging", 125, suits_imaging).because(
            "It is trained for blur, super-resolution and MRI, with a total variation."
        ),
    )
    _is_a_trainee = False

    def __init__(
        self,
        subsets: int | None = None,
        width: int = 8,
        *,
        step: float = 1.0,
        balance: float = 1.0,
        prior_step: float = 1.0,
        sharpening: float = 1.0,
        momentum: float = 1.0,
        learned: int = 2000,
    ) -> None:
        factors = {"step": step, "balance": balance, "prior_step": prior_step}
        factors |= {"sharpening": sharpening, "momentum": momentum}
        super().__init__()
        self.factors = {name: require_positive(name, value) for name, value in factors.items()}
        self.subsets = None if subsets is None else require_count("subsets", subsets)
        self.learned = require_count("learned", learned, least=0)
        self.design = StepDesign(require_count("width", width))
        self.eval()

    @staticmethod
    def needs(problem: Problem) -> str | None:
        fit, priors = problem.data.function, problem.priors
        if type(fit) not in (LeastSquares, KullbackLeibler) or fit.data() is None:
            return f"least squares or Poisson counts, but the data term is {problem.data}"
        if problem.is_emission and not isinstance(problem.box, NonNegativity):
            return "the constraint x ≥ 0, and the problem has none"
        if len(problem.shape) < 2:
            return "images or volumes"
        if len(priors) > 1:
            return f"at most one prior, but the problem has {len(priors)}"
        for prior in priors:
            is_smooth = prior.is_smooth or (problem.is_emission and is_stiff(prior))
            if not (prior.function.is_convex and (is_smooth or has_a_dual(prior))):
                return f"a convex prior that is smooth or a total variation, but {prior} is not"
        return None

    @property
    def fast(self) -> LearnedEpochs:
        return LearnedEpochs(self.design, self.subsets, self.factors, self._is_a_trainee)

    @property
    def most(self) -> int:  # type: ignore[override]
        return self.learned

    def successor(self, problem: Problem) -> Solver[Any]:
        return successor_for(problem, self.subsets, is_trained=bool(self.trained_for))

    def patience_in(self, problem: Problem) -> int | None:
        if self._is_a_trainee:
            return None
        if suits_quasi_newton(problem):
            return _SLOW
        return _STALLED if suits_imaging(problem) else None

    def patience(self, problem: Problem) -> int | None:
        return None if self.patience_in(problem) else _STALLED

    def recipe(self, problem: Problem) -> TrainingRecipe:
        """Its F may rise, so it learns from the distance. Its own long run finds the minimiser."""
        is_quick = problem.is_emission or not has_a_detector(problem)
        loss = {"until": 1e-6, "longest": 20 if is_quick else 32, "of_distance": True}
        reference = {"solver": deepcopy(self), "iterations": 200, "tolerance": 2e-6}
        rate = 7e-4 if self.trained_for else 2e-3
        return TrainingRecipe(
            "LogRate", loss, 2 if is_quick else 4, 20, "muon", rate, False, reference
        )

    def trainee(self) -> Self:
        """It runs unguarded, with steps that are too long, and keeps a slow run."""
        twin = copy(self)
        twin._is_a_trainee = True
        return twin

    def variants(self, problem: Problem) -> list[Settings]:
        usual = {"prior_step": 1.0, "momentum": 1.0}
        return [{"step": s, "balance": b, **usual} for s, b in ((1.0, 1.0), (1.4, 1.7))]
