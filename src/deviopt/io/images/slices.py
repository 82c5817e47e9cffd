"""One image of a collection, which is read only when it is needed."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from deviopt.errors import require_finite


@dataclass(frozen=True)
class Slice:
    """`read` returns values of 1 + HU/1000, or PET's three layers. `source` is for messages."""

    patient: str
    source: str
    read: Callable[[], NDArray[np.float32]]

    def image(self, size: int | None = None) -> Tensor:
        """max(1 + HU/1000, 0), area-resized to size×size if a size is given."""
        image = torch.as_tensor(self.read(), dtype=torch.float32)
        require_finite(self.source, image)
        return image.relu() if size is None else resize(image.relu(), size)


def pseudonym(identifier: str) -> str:
    """A key that tells patients apart without carrying their identifier."""
    return hashlib.sha256(identifier.encode(errors="replace")).hexdigest()[:16]


def resize(image: Tensor, size: int) -> Tensor:
    """Pad an image to a square with air, and give each new pixel the mean over its area."""
    side = max(image.shape[-2:])
    rows, columns = side - image.shape[-2], side - image.shape[-1]
    square = functional.pad(image, (columns // 2, -(-columns // 2), rows // 2, -(-rows // 2)))
    if side == size:
        return square
    edges = torch.arange(size + 1, dtype=torch.float64) * side / size
    overlaps = (edges[:, None] - torch.arange(side)).clamp(0, 1).diff(dim=0)
    averaging = (overlaps * size / side).to(image)
    return averaging @ square @ averaging.T
