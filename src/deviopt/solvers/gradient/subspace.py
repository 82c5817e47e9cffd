"""Minimise a smooth objective over a few directions whose projections are known."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.problems import Point, Problem
from deviopt.runtime.samples import dot, reciprocal


def subspace_step(
    problem: Problem, point: Point, directions: Sequence[Point], iterations: int
) -> Point:
    """The combination of `directions` found by majorise-minimise iterations from `point`.

    Each iteration minimises a quadratic that lies above f, so f never rises. None calls A.
    With one direction this is a line search.
    """
    batch = len(problem.batch_shape)
    images = [direction.x for direction in directions]
    parts = [(problem.data.function, point.ax, [direction.ax for direction in directions])]
    parts += [(t.function, t.operator(point.x), [*map(t.operator, images)]) for t in problem.smooth]

    def gram(left: list[Tensor], right: list[Tensor]) -> Tensor:
        rows = [[dot(a, b, a.ndim - batch) for b in right[: i + 1]] for i, a in enumerate(left)]
        n = len(rows)
        full = [rows[max(i, j)][min(i, j)] for i in range(n) for j in range(n)]
        return torch.stack(full, -1).unflatten(-1, (n, n))

    def products(basis: list[Tensor], vector: Tensor) -> Tensor:
        return torch.stack([dot(b, vector, b.ndim - batch) for b in basis], -1)

    weights = point.x.real.new_zeros(*problem.batch_shape, len(directions))
    # A quadratic term is its own majorant, so it is reduced to the subspace once.
    fixed_slope, fixed_hessian = weights, torch.diag_embed(weights)
    for function, z, basis in parts:
        if function.is_quadratic:
            fixed_slope = fixed_slope + products(basis, function.gradient(z))
            if isinstance(stiffness := function.stiffness_like(z), Tensor):
                fixed_hessian = fixed_hessian + gram([stiffness * b for b in basis], basis)
            else:
                fixed_hessian = fixed_hessian + stiffness * gram(basis, basis)
    curved = [part for part in parts if not part[0].is_quadratic]

    for iteration in range(iterations if curved else 1):
        slope = fixed_slope + (fixed_hessian @ weights[..., None])[..., 0]
        hessian = fixed_hessian
        for function, z, basis in curved:
            here = z + _combine(weights, basis) if iteration else z
            curvature = function.curvature(here)
            slope = slope + products(basis, function.gradient(here))
            hessian = hessian + gram([curvature * b for b in basis], basis)
        weights = weights - solve_small(hessian, slope)
    return Point(_combine(weights, images), _combine(weights, parts[0][2]))


def refine_step(
    problem: Problem, point: Point, value: Tensor, directions: Sequence[Point], iterations: int
) -> Point:
    """`subspace_step` for a first direction that is meant to be taken whole. `value` is f(point).

    The search starts from that whole step wherever it lowers f. From zero it would stay far too
    short, since a majorant has curvature even where the function is linear.
    """
    with torch.no_grad():
        is_lower = problem.smooth_value(point + directions[0]) < value
    head_start = directions[0] * is_lower
    return head_start + subspace_step(problem, point + head_start, directions, iterations)


def solve_small(matrix: Tensor, vector: Tensor) -> Tensor:
    """Solve a tiny semi-definite system whose rows may be zero, parallel or unevenly scaled."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).detach()
    scale = reciprocal(diagonal.sqrt())
    ridge = 100 * torch.finfo(matrix.dtype).eps * torch.ones_like(diagonal).diag_embed()
    balanced = scale[..., None] * matrix * scale[..., None, :] + ridge
    solution: Tensor = torch.linalg.solve_ex(balanced, (scale * vector)[..., None]).result
    return scale * solution[..., 0]


def _combine(weights: Tensor, basis: list[Tensor]) -> Tensor:
    columns = weights.reshape(*weights.shape, *[1] * (basis[0].ndim - weights.ndim + 1))
    factors = columns.unbind(weights.ndim - 1)
    result = factors[0] * basis[0]
    for factor, vector in zip(factors[1:], basis[1:], strict=True):
        result = torch.addcmul(result, factor, vector)
    return result
