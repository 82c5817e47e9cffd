"""The one way in which weighted CT problems are drawn at random, for images and for volumes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from deviopt.errors import require_positive, require_share
from deviopt.functions import LeastSquares
from deviopt.operators import LinearOperator
from deviopt.problems import Prior, Problem, Term
from deviopt.problems.family import Family
from deviopt.tomography.ct.scanner import WeightedScanner, usual_prior, usual_views
from deviopt.tomography.ct.weighted import pwls_problem
from deviopt.tomography.simulation.draws import log_uniform, pick, require_choices, require_range
from deviopt.tomography.simulation.simulator import ProblemMaker


def laboratory_traits(random: np.random.Generator) -> dict[str, Any]:
    """A scanner's settings for a small sample, with the usual flaws."""
    return {
        "attenuation": log_uniform(random, (1.5, 7.0)),
        "fill": random.uniform(0.4, 1.0),
        "air": random.uniform(-0.01, 0.03),
        "sees_corners": random.integers(3) == 0,
    }


class Draw(NamedTuple):
    """How a setting of a family is checked, and how it gives settings of one scan."""

    check: Callable[[str, Any], object]
    settings: Callable[[np.random.Generator, Any], dict[str, Any]]


def _one_of(*names: str) -> Draw:
    def settings(random: np.random.Generator, choices: Any) -> dict[str, Any]:
        picked = pick(random, choices)
        return dict(zip(names, picked if names[1:] else [picked], strict=True))

    return Draw(require_choices, settings)


def _within(name: str) -> Draw:
    return Draw(require_range, lambda random, pair: {name: log_uniform(random, pair)})


def _sometimes(settings: Callable[[np.random.Generator], dict[str, Any]]) -> Draw:
    check = partial(require_positive, or_zero=True)
    return Draw(check, lambda random, share: settings(random) if random.random() < share else {})


DRAWS = {
    "sizes": _one_of("size"),
    "shapes": _one_of("slices", "size"),
    "view_shares": _one_of("view_share"),
    "arcs": _one_of("arc"),
    "beams": _one_of("beam"),
    "thicknesses": _one_of("thickness"),
    "distances": _one_of("distance"),
    "turns": _one_of("turns"),
    "priors": _one_of("prior"),
    "photons": _within("photons"),
    "strengths": _within("strength"),
    "metal": _sometimes(lambda _: {"metal": 2}),
    "unweighted": _sometimes(lambda _: {"pose": _unweighted_problem}),
    "samples": _sometimes(laboratory_traits),
}


class RandomScans(Family):
    """`pwls_problem`s whose scan, dose, size and prior all vary. A preset says what is scanned."""

    draws: ClassVar[str]
    """The names of its settings among the `DRAWS`. Their order decides what a seed gives."""
    priors: Sequence[str]
    smallest_crop: float

    def __post_init__(self) -> None:
        for name in self.draws.split():
            DRAWS[name].check(name, getattr(self, name))
        require_share("smallest_crop", self.smallest_crop)

    @property
    def problem_names(self) -> list[str]:
        return [*dict.fromkeys(self.priors), *["pwls"] * ("huber_tv" in self.priors)]

    def drawn(self, random: np.random.Generator) -> tuple[WeightedScanner, ProblemMaker]:
        scan: dict[str, Any] = {"beam": "cone", "pose": pwls_problem}
        for name in self.draws.split():
            scan |= DRAWS[name].settings(random, getattr(self, name))
        pose, prior, strength, share = map(scan.pop, ("pose", "prior", "strength", "view_share"))
        scanner = WeightedScanner(views=usual_views(scan["size"], share), **scan)
        return scanner, partial(pose, prior=usual_prior(prior, scanner, strength))


def _unweighted_problem(A: LinearOperator, y: Tensor, counts: Tensor, prior: Prior) -> Problem:
    return Problem(Term(LeastSquares(y, 1 / float((1 / counts.clamp(min=1)).mean())), A), prior)
