"""Motion, as a sparse matrix."""

from itertools import product

import torch
from torch import Tensor

from deviopt.errors import require_finite, require_shape
from deviopt.operators.matrix import MatrixOperator


def warp(displacement: Tensor) -> MatrixOperator:
    """x ↦ x at (row, column) + `displacement`, which is (2, H, W) in pixels, read bilinearly.

    The adjoint is the exact transpose, not the warp by the inverse motion.

    >>> warp(torch.tensor([[[0.0, 0.0]], [[0.5, 0.0]]]))(torch.tensor([[2.0, 4.0]]))
    tensor([[3., 4.]])
    """
    shape = tuple(displacement.shape[-2:])
    require_shape("The displacement", displacement, (2, *shape))
    require_finite("The displacement", displacement)
    grid = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"))
    source = (grid + displacement.cpu().double()).flatten(1)
    pixels, indices, weights = source.shape[1], [], []
    for corner in product((0, 1), repeat=2):
        offset = torch.tensor(corner)[:, None]
        neighbour = source.detach().floor() + offset
        inside = ((neighbour >= 0) & (neighbour < torch.tensor(shape)[:, None])).all(0)
        flat = (neighbour[0] * shape[1] + neighbour[1]).long()
        indices.append(torch.stack([torch.arange(pixels), flat])[:, inside])
        weights.append((1 - (source - neighbour) * (1 - 2 * offset)).prod(0)[inside])
    matrix = torch.sparse_coo_tensor(
        torch.cat(indices, 1), torch.cat(weights), (pixels, pixels), check_invariants=True
    )
    return MatrixOperator(matrix, shape, shape)
