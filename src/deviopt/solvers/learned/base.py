"""What learned solvers share: settings that can be stored, and a way to call a network."""

import inspect
import math
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from deviopt.errors import require_one_of
from deviopt.operators.autograd import on_parts
from deviopt.problems import Problem
from deviopt.runtime.devices import follow
from deviopt.runtime.precision import users_precision
from deviopt.runtime.samples import reciprocal, scaled
from deviopt.solvers.base import S, Solver
from deviopt.solvers.learned.recipe import TrainingRecipe
from deviopt.solvers.traits import is_volume

PRECISIONS = {"float32": None, "bfloat16": torch.bfloat16, "float16": torch.float16}
require_precision = partial(require_one_of, "precision", choices=PRECISIONS)
TABLE_GAIN = 5.0  # Adam moves all parameters alike, and step sizes have further to go than weights
_PLAIN = bool, int, float, str, np.number, np.bool_, type(None)


class LearnedSolver(nn.Module, Solver[S]):
    """A solver with parameters. The arguments that it was made with are noted, to rebuild it."""

    settings: dict[str, Any]
    """The arguments that are plain values, with the defaults of those that were left out."""
    given_parts: dict[str, Any]
    """The others, such as networks and proposers."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        solver = super().__new__(cls)
        vars(solver).update(settings={}, given_parts={})
        try:
            given = inspect.signature(cls.__init__).bind(solver, *arguments, **keywords)
        except TypeError:  # `__init__` will say so, unless this is a copy
            return solver
        given.apply_defaults()
        for name, value in [*given.arguments.items()][1:]:
            argument = given.signature.parameters[name]
            if argument.kind is argument.VAR_POSITIONAL and not value:
                continue
            named = value if argument.kind is argument.VAR_KEYWORD else {name: value}
            for key, item in named.items():
                if all(isinstance(leaf, _PLAIN) for leaf in tree_leaves(item)):
                    solver.settings[key] = deepcopy(item)
                elif item is not argument.default:
                    solver.given_parts[key] = item
        return solver

    def __init__(self, **_: Any) -> None:
        super().__init__()
        self.part_configs: dict[str, Any] = {}
        """The configs that parts were built from, if any."""
        self.trained_for: dict[str, Any] = {}
        """The problems and horizon of its training. Empty if it is untrained."""
        self.untrained_weights: dict[str, Tensor] | None = None
        """What training began with, if the settings alone cannot give that again."""

    def __repr__(self) -> str:
        """Only the settings that differ from their defaults."""
        usual = {n: p.default for n, p in inspect.signature(type(self)).parameters.items()}
        given = [f"{name}={type(part).__name__}" for name, part in self.given_parts.items()]
        given += [
            f"{name}={v!r}" for name, v in self.settings.items() if repr(v) != repr(usual.get(name))
        ]
        state = "untrained"
        if self.trained_for:
            horizon = self.trained_for.get("horizon")
            state = f"trained for {horizon} iterations" if horizon else "trained"
        weights = sum(parameter.numel() for parameter in self.parameters())
        return f"{type(self).__name__}({', '.join(given)}): {state}, {weights:,} weights"

    def untrained(self) -> Solver[Any] | None:
        """Its twin: the same solver without training. None if those weights are not known."""
        if self.untrained_weights is not None:
            twin = deepcopy(self)
            twin.load_state_dict(self.untrained_weights)
            twin.trained_for = {}
            return twin.eval()
        if self.given_parts:
            return None
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return type(self)(**self.settings).eval()

    def recipe(self, problem: Problem) -> TrainingRecipe:
        """For training on problems like this one. By default it is the paper's."""
        return TrainingRecipe()

    def trainee(self) -> Self:
        """The solver that training runs. It has these very parameters."""
        return self

    def remember_untrained(self) -> None:
        """Call this before the weights change, so that `untrained` can give them."""
        if self.given_parts and self.untrained_weights is None and not self.trained_for:
            self.untrained_weights = {k: v.cpu().clone() for k, v in self.state_dict().items()}


def needs_images(problem: Problem) -> str | None:
    """What keeps a 2-D Fourier model from applying to the unknown, channel by channel."""
    if len(problem.shape) < 2:
        return f"images, but the unknown has shape {problem.shape}"
    return "2-D images, but the unknown is a volume" if is_volume(problem) else None


def run_network(network: nn.Module, images: Sequence[Tensor], precision: str) -> Tensor:
    """Feed images (..., H, W) as channels, and return (..., outputs, H, W) in their own dtype.

    Leading axes go into the network's batch, and so do the two parts of complex images. The
    network alone runs in `precision`. It follows the images to their device.
    """
    like = images[0]
    if like.is_complex():
        parts = [torch.stack([i.real, i.imag if i.is_complex() else i]) for i in images]
        return torch.complex(*run_network(network, parts, precision).unbind())
    channels = torch.stack(list(images), dim=-3).reshape(-1, len(images), *like.shape[-2:])
    follow(network, like)
    if (weight := next(network.parameters(), None)) is not None:
        channels = channels.to(weight.dtype)
    reduced = PRECISIONS[precision]
    with users_precision(), torch.autocast(like.device.type, reduced, enabled=bool(reduced)):
        output: Tensor = network(channels)
    return output.to(like.dtype).reshape(*like.shape[:-2], -1, *like.shape[-2:])


def rms(problem: Problem, image: Tensor) -> Tensor:
    return problem.norm(image) / math.prod(problem.shape) ** 0.5


def unit_free(problem: Problem, image: Tensor) -> Tensor:
    """An image as a network's input: in units of its rms, with the tails of edges drawn in."""
    size = rms(problem, image)
    return on_parts(torch.asinh, scaled(reciprocal(size), image))


def gained(gain: Tensor, image: Tensor) -> Tensor:
    """An image times a network's gains. Each part of a complex one has its own."""
    if not image.is_complex():
        return gain * image
    return torch.complex(gain.real * image.real, gain.imag * image.imag)
