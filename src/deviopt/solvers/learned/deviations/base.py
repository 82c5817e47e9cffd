"""What the two schemes of Banert, Rudzusika, Öktem and Adler (arXiv:2105.05210) share."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor, nn

from deviopt.errors import InputError, NoGuaranteeWarning
from deviopt.problems import Problem
from deviopt.runtime.samples import Scalar, finite, like, ratio, scaled
from deviopt.solvers.base import S
from deviopt.solvers.learned.base import LearnedSolver, require_precision, run_network


class DeviationSolver(LearnedSolver[S]):
    """A classical step plus a network's deviation, which is held inside a ball.

    A network sees 2-D planes. A vector is a plane of one row; channels, slices and the two parts
    of a complex image go through it one by one, as a batch.

    Args:
        alpha: The share of the largest safe radius that a deviation may use; 0 ≤ alpha < 1.
        bounded: If false, the network's output is the deviation, and nothing is guaranteed.
        rescale: Show the networks images in units of `Problem.intensity`, so that the scale of
            the data does not matter. The authors' weights were trained without.
        precision: "float32", "bfloat16" or "float16", for the networks alone.
    """

    def __init__(self, alpha: float, bounded: bool, rescale: bool, precision: str) -> None:
        super().__init__()
        if not (isinstance(alpha, int | float | np.floating) and 0 <= alpha < 1):
            raise InputError(
                f"alpha must satisfy 0 ≤ alpha < 1 for the solver to converge, but is {alpha!r}."
            )
        if not bounded:
            warnings.warn(
                "With bounded=False the solver has no convergence guarantee and may diverge.",
                NoGuaranteeWarning,
                stacklevel=3,
            )
        self.alpha: float = alpha
        self.bounded: bool = bounded
        self.is_consistent = self.is_consistent and bounded
        self.rescale: bool = rescale
        self.precision: str = require_precision(precision)

    def phase(self, state: S) -> Hashable | None:
        return None if self.given_parts else ()

    def _ask(self, problem: Problem, network: nn.Module, images: Sequence[Tensor]) -> Tensor:
        """A network's raw output h. Gradients among `images` must be in units of x."""
        if self.rescale:
            images = [scaled(1 / problem.intensity, image) for image in images]
        planes = [image.unsqueeze(-2) if len(problem.shape) == 1 else image for image in images]
        return run_network(network, planes, self.precision)[..., 0, :, :].reshape(images[0].shape)

    def _deviation(self, problem: Problem, h: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """radius·ball(h), with ball(h) = h/√(‖h‖² + 1); and the share of the radius it uses."""
        if self.bounded:
            h = finite(h)
            deviation = scaled(radius * (problem.dot(h, h) + 1).rsqrt(), h)
        else:
            deviation = self._in_image_units(problem, h)
        return deviation, ratio(problem.norm(deviation.detach()), radius.detach())

    def _in_image_units(self, problem: Problem, h: Tensor) -> Tensor:
        return scaled(problem.intensity, h) if self.rescale else h


def gradient_unit(problem: Problem) -> Scalar:
    """What gradients are divided by, so that networks see those of an operator of norm 1."""
    return like(problem.data.lipschitz, problem.y) / 2
