"""A learned convex prior (Goujon, Neumayer, Bohra, Ducotterd and Unser 2023), and its file."""

import math
from collections.abc import Iterator
from copy import copy
from functools import reduce
from itertools import combinations
from pathlib import Path
from typing import Any, Self

import torch
from scipy.fft import dct
from torch import Tensor, nn

from deviopt.errors import InputError, require_count, require_number, require_one_of
from deviopt.functions import Huber
from deviopt.operators import FilterBank, Stack, VolumeShape
from deviopt.operators.base import Shape
from deviopt.problems.priors import Prior
from deviopt.problems.term import Term
from deviopt.runtime.learnable import wants_gradient
from deviopt.runtime.samples import Scalar
from deviopt.storage.files import PathLike, reading
from deviopt.storage.tensor_files import load_tensors, plain_values, save_tensors, weights_of

FORMAT, VERSION = "deviopt prior", 1
SHIPPED = Path(__file__).parents[1] / "weights/priors"
_SLAB = 1 << 16  # pixels, whose responses still fit in the cache


class RidgePrior(nn.Module, Prior):
    """weight·Σₖ Σⱼ huber((cₖ ∗ x)ⱼ), with filters cₖ of zero mean that `train_prior` learns.

    It is smooth and convex whatever the filters are, so every solver keeps its guarantee.
    Untrained, it is much like `HuberTV`, whose `weight` and `delta` mean the same.

    Args:
        filters: How many there are. Each is `size` pixels wide.
        ndim: With 3 the filters are cubes. With 2 they are squares, which in a volume act in all
            three kinds of plane.
    """

    def __init__(
        self,
        weight: Scalar = 16.0,
        delta: Scalar = 0.01,
        filters: int = 16,
        size: int = 7,
        ndim: int = 2,
    ) -> None:
        super().__init__()
        require_one_of("ndim", ndim, (2, 3))
        self.weight = require_number("weight", weight)
        self.delta = require_number("delta", delta, or_zero=False)
        require_count("size", size, least=2)
        self.shape = require_count("filters", filters), *[size] * ndim
        self.trained_for: dict[str, Any] = {}
        self.basis: Tensor
        self.register_buffer("basis", _basis(size, ndim), persistent=False)
        first = _derivatives(self.shape).flatten(1) @ self.basis.T / self.basis.square().sum(1)
        self.coefficients = nn.Parameter(first / (first @ self.basis).norm(dim=1, keepdim=True))
        self.log_sizes = nn.Parameter(torch.zeros(filters, 1))
        self.log_gain = nn.Parameter(torch.tensor(math.log(3 / filters)))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild it."""
        numbers = {"weight": float(self.weight), "delta": float(self.delta)}
        shape = {"filters": self.shape[0], "size": self.shape[1], "ndim": len(self.shape) - 1}
        return numbers | shape

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.settings.items())

    def filters(self) -> Tensor:
        """The cₖ."""
        values = (self.log_sizes.exp() * self.coefficients @ self.basis).view(self.shape)
        return values - values.mean([*range(1, values.ndim)], keepdim=True)  # against rounding

    def reweighted(self, weight: Scalar) -> Self:
        twin = copy(self)
        twin.__dict__["weight"] = require_number("weight", weight)
        return twin

    def on(self, shape: Shape) -> Term:
        filters, ndim = self.filters(), len(self.shape) - 1
        weight = self.weight * self.log_gain.exp()
        if ndim == 3 and not isinstance(shape, VolumeShape):
            raise InputError(f"This prior is for a VolumeShape, not for images {shape}.")
        if ndim == 3 or not isinstance(shape, VolumeShape):
            return Term(Huber(weight, self.delta), FilterBank(shape, filters))
        banks = [
            FilterBank(shape, filters / max(shape.spacing[axis] for axis in axes), axes)
            for axes in combinations((-3, -2, -1), 2)
        ]
        # The three kinds of plane hold each direction twice.
        return _RidgesBySlabs(Huber(weight / 2, self.delta), Stack(*banks))


class _RidgesBySlabs(Term, can_replay=True):
    """A volume's responses would take as many copies of it as there are filters."""

    def __call__(self, x: Tensor) -> Tensor:
        if not self._goes_by_slabs(x):
            return super().__call__(x)
        ndim = len(self.operator.input_shape) + 1
        values = (self.function(bank.responses(slab), ndim) for bank, slab in self._slabs(x))
        return reduce(torch.add, values)

    def gradient(self, x: Tensor) -> Tensor:
        if not self._goes_by_slabs(x):
            return super().gradient(x)
        result = torch.zeros_like(x)
        for (bank, slab), (_, place) in zip(self._slabs(x), self._slabs(result), strict=True):
            place += bank.spread_back(self.function.gradient(bank.responses(slab)))
        return result

    def _goes_by_slabs(self, x: Tensor) -> bool:
        is_as_made = type(self.function) is Huber and isinstance(self.operator, Stack)
        return is_as_made and not (x.is_complex() or wants_gradient([self, x]))

    def _slabs(self, x: Tensor) -> Iterator[tuple[FilterBank, Tensor]]:
        stack: Any = self.operator
        for bank in stack.operators:
            planes = x.movedim(bank.axes, (-2, -1))
            for slab in planes.split(max(_SLAB // planes.shape[-2:].numel(), 1), -3):
                yield bank, slab


def _basis(size: int, ndim: int) -> Tensor:
    """Cosines without the constant. Images respond strongly to slow ones, so those are smaller."""
    cosines = torch.from_numpy(dct(torch.eye(size).numpy(), norm="ortho", axis=0))
    frequencies = torch.cartesian_prod(*[torch.arange(size) / size] * ndim).norm(dim=1)
    return (frequencies[:, None] * reduce(torch.kron, [cosines] * ndim))[1:]


def _derivatives(shape: tuple[int, ...]) -> Tensor:
    """First and second derivatives of Gaussians, in many directions and of two widths."""
    count, size, *_ = shape
    places = torch.cartesian_prod(*[torch.arange(size) - size // 2] * (len(shape) - 1)).float()
    turns = torch.arange(count) * (math.pi * (math.sqrt(5) - 1) / 2)
    rises = torch.linspace(0, 1, count).asin() * (len(shape) == 4)
    directions = torch.stack([rises.sin(), rises.cos() * turns.sin(), rises.cos() * turns.cos()], 1)
    kinds = torch.arange(count)[:, None] % 4
    # Off the pixels' centres, a narrow derivative is a difference of neighbours.
    offsets = places + 0.5 * directions[:, None, -places.shape[1] :] * (kinds[..., None] % 2 == 0)
    along = (offsets * directions[:, None, -places.shape[1] :]).sum(-1)
    window = (-offsets.square().sum(-1) / torch.where(kinds < 2, 0.6, 1.6)).exp()
    values = along ** (1 + kinds % 2) * window
    return (values - values.sum(1, True) / window.sum(1, True) * window).view(shape)


def shipped_priors() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.pt"))


def save_prior(prior: RidgePrior, path: PathLike, *, overwrite: bool = False) -> None:
    """Store a prior's settings, its weights and `trained_for` in one file."""
    if type(prior) is not RidgePrior:  # a subclass would load without its code
        raise InputError(f"Only a RidgePrior can be saved, not a {type(prior).__name__}.")
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "settings": plain_values(prior.settings),
        "trained_for": plain_values(prior.trained_for),
        "weights": weights_of(prior),
    }
    save_tensors(contents, path, overwrite=overwrite)


def load_prior(
    source: PathLike, weight: Scalar | None = None, delta: Scalar | None = None
) -> RidgePrior:
    """Load a shipped prior by name, or a trained file. Its filters ask for no gradient."""
    path = SHIPPED / f"{source}.pt" if source in shipped_priors() else Path(source)
    if not path.is_file():
        raise InputError(
            f"{source} is neither a file nor a shipped prior ({', '.join(shipped_priors())})."
        )
    contents = load_tensors(path, FORMAT, VERSION)
    given = {k: v for k, v in {"weight": weight, "delta": delta}.items() if v is not None}
    with reading(path, f"a {FORMAT} file"):
        prior = RidgePrior(**contents["settings"] | given)
        prior.to(contents["weights"]["log_gain"].dtype).load_state_dict(contents["weights"])
        prior.trained_for = contents["trained_for"]
    return prior.requires_grad_(False)
