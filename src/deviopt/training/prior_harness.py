"""The harness, for a prior."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device

from deviopt.errors import InputError
from deviopt.problems import Problem
from deviopt.problems.family import ExampleMaker
from deviopt.problems.ridge import RidgePrior, save_prior
from deviopt.solvers import GuardedQuasiNewton, Solver
from deviopt.solvers.choice import choices_for
from deviopt.training.base_harness import BaseHarness
from deviopt.training.prior import PriorTraining, PriorValidation, truth_of, with_prior
from deviopt.training.selection import Selection

PRIOR = "prior.pt"
_MOST_TRIALS = 20


@dataclass(frozen=True, kw_only=True)
class PriorHarness(BaseHarness):
    """Trains `prior` in place. `solver` finds the minimisers, and is not trained."""

    prior: RidgePrior
    solver: Solver[Any] | None = None

    def module(self) -> PriorTraining:
        example = self.family.training_example(move_data_to_device(self.batches[0], self.place))
        truth, prior = truth_of(example), self.prior.requires_grad_()
        with torch.no_grad():
            problem = with_prior(example.problem, prior)
            if missing := GuardedQuasiNewton.needs(problem) or "real x" * truth.is_complex():
                raise InputError(f"Training a prior needs {missing}.")
            (solver := self.solver or _usual_solver(problem)).check(problem)
            module = PriorTraining(prior, self.family, solver, self.schedule, self.settings)

            def error_after(change: float) -> float:
                prior.log_gain.add_(change)
                x = module.minimiser(with_prior(problem, prior), self.schedule.unroll[1])
                return float((x - truth).norm())

            # Its strength may be far off, and a gradient would take long to mend that.
            least = math.inf if prior.trained_for else error_after(0)
            for change in () if prior.trained_for else (-math.log(2), math.log(2)):
                for _ in range(_MOST_TRIALS):
                    if not (error := error_after(change)) < least:
                        prior.log_gain.sub_(change)
                        break
                    least = error
        return module

    def validation(self, examples: list[ExampleMaker]) -> Selection:
        return PriorValidation(examples)

    def finish(self, record: dict[str, Any], folder: Path | None, overwrite: bool) -> None:
        self.prior.requires_grad_(False).trained_for = record
        if folder is not None:
            save_prior(self.prior, folder / PRIOR, overwrite=overwrite)


def _usual_solver(problem: Problem) -> Solver[Any]:
    """The adjoint problem has a linear term, which the quasi-Newton solvers take."""
    trained = (entry.solver for entry in choices_for(problem) if entry.kind is GuardedQuasiNewton)
    with torch.random.fork_rng(devices=[]):
        return next(trained, GuardedQuasiNewton())
