"""A problem in the form that primal-dual methods see: s(x) + G(x) + Σ Fᵢ(Kᵢx)."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deviopt.operators import Identity
from deviopt.problems import Point, Problem, Term
from deviopt.runtime import samples
from deviopt.runtime.samples import unsqueezed

Diagonal = Tensor | float


@dataclass(frozen=True)
class Block:
    """A term with a dual variable, and diagonals such that Σ (Kx)²/rows ≤ Σ columns·x².

    Blocks that are subsets of one term share its `group`.
    """

    term: Term
    group: int
    rows: Diagonal
    columns: Diagonal
    row: Diagonal
    """A typical one of the rows."""

    @classmethod
    def of(cls, term: Term, group: int, diagonal: bool, like: Tensor) -> Block:
        """The absolute row and column sums (Pock and Chambolle 2011), or else ‖K‖ for both.

        Entries on which the function is stiffer get longer dual steps.
        """
        K = term.operator.absolute() if diagonal else None
        if K is None:
            norm = samples.like(term.operator.differentiable_norm(), like) or 1.0
            return cls(term, group, norm, norm, norm)
        emphasis = term.function.emphasis()
        rows = _floored(K(like.new_ones(K.input_shape)), term.ndim)
        columns = _floored(K.adjoint(emphasis * like.new_ones(K.output_shape)), len(K.input_shape))
        rows = rows if term.function.is_separable else rows.max()
        return cls(term, group, rows / emphasis, columns, rows.mean())


@dataclass(frozen=True)
class Splitting:
    """`smooth` is s, `primal` is G, and the data's blocks, if it has any, come first."""

    smooth: tuple[Term, ...]
    primal: Term | None
    blocks: tuple[Block, ...]
    data_blocks: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        by_gradient: Callable[[Term], bool] = lambda _: False,
        diagonal: bool = False,
        subsets: int = 1,
    ) -> Splitting:
        """Terms that are not taken `by_gradient` are dual, but for one whose prox is direct."""
        smooth = tuple(term for term in problem.terms if by_gradient(term))
        rest = [term for term in problem.regularisers if not by_gradient(term)]
        primal = next((term for term in rest if _has_direct_prox(term, diagonal)), None)
        data = [] if by_gradient(problem.data) else problem.data.split(subsets)
        groups = [data] * bool(data) + [[term] for term in rest if term is not primal]
        blocks = [
            Block.of(term, group, diagonal, problem.y.real)
            for group, terms in enumerate(groups)
            for term in terms
        ]
        return cls(smooth, primal, tuple(blocks), len(data))

    def warn_unless_diagonal(self, solver: Any) -> None:
        """If the user asked for diagonal steps, and some operator's entries are not known."""
        blind = [b.term for b in self.blocks if solver.diagonal and not b.term.operator.absolute()]
        if blind:
            warnings.warn(
                f"{type(solver).__name__}(diagonal=True) does not know the entries of the operator "
                f"in {blind[0]}, so that term gets one step for all. Give the operator a method "
                "absolute(), or leave diagonal out.",
                stacklevel=1,
            )

    @property
    def lipschitz(self) -> Diagonal:
        return sum(term.lipschitz for term in self.smooth)

    def gradient(self, problem: Problem, point: Point) -> Tensor | float:
        """∇s."""
        return sum(
            problem.data_gradient(point) if term is problem.data else term.gradient(point.x)
            for term in self.smooth
        )

    def adjoint(self, duals: Sequence[Tensor]) -> Tensor | float:
        pairs = zip(self.blocks, duals, strict=True)
        return sum(block.term.operator.adjoint(dual) for block, dual in pairs)

    def prox(self, x: Tensor, tau: Tensor) -> Tensor:
        """Of tau·G."""
        return x if self.primal is None else self.primal.prox(x, tau)

    def zero_duals(self, problem: Problem) -> tuple[Tensor, ...]:
        shapes = (problem.batch_shape + block.term.operator.output_shape for block in self.blocks)
        return tuple(
            problem.y.new_zeros(shape, dtype=None if i < self.data_blocks else problem.dtype)
            for i, shape in enumerate(shapes)
        )


@dataclass(frozen=True)
class Pair:
    """A primal variable with its duals."""

    x: Tensor
    duals: tuple[Tensor, ...]

    def __add__(self, other: Pair) -> Pair:
        return self.combined(torch.add, other)

    def __sub__(self, other: Pair) -> Pair:
        return self.combined(torch.sub, other)

    def combined(self, operation: Callable[..., Tensor], *others: Pair) -> Pair:
        """Apply a function to this pair's parts, beside those of any others."""
        columns = zip(*((pair.x, *pair.duals) for pair in (self, *others)), strict=True)
        x, *duals = (operation(*parts) for parts in columns)
        return Pair(x, tuple(duals))


def needs_duals(problem: Problem, or_smooth: bool = False) -> str | None:
    """What keeps each term from being convex with a prox, or else smooth if that will do."""
    for term in problem.terms:
        if not term.function.is_convex:
            return f"a convex problem, but {term} is not convex"
        if not (term.function.has_prox or (or_smooth and term.is_smooth)):
            wanted = "a prox or a Lipschitz gradient" if or_smooth else "a prox"
            return f"{wanted} of each function, but {term} has none"
    return None


def _has_direct_prox(term: Term, diagonal: bool) -> bool:
    if isinstance(term.operator, Identity):
        return term.function.is_separable or not diagonal
    return term.operator.is_orthogonal and term.function.is_convex and not diagonal


def _floored(sums: Tensor, ndim: int) -> Tensor:
    """Empty rays and unseen pixels would get infinite steps."""
    top = unsqueezed(sums.flatten(-ndim).amax(-1), ndim)
    return sums.maximum(1e-3 * torch.where(top > 0, top, 1))
