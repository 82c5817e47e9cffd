"""The orthogonal wavelet transform."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pywt
import torch
from torch import Tensor

from deviopt.errors import InputError, require_count
from deviopt.operators.autograd import apply_real
from deviopt.operators.base import LinearOperator, as_shape, plane_of
from deviopt.operators.matrix import to_csr

_SPARSE_FROM = 200  # below this length a dense product is faster


class Wavelet(LinearOperator):
    """A 2-D wavelet transform with periodic borders: (..., H, W) → (..., H, W).

    The layout is that of `pywt.coeffs_to_array`, with the approximation at the top left. Where a
    level meets an odd length, the last sample passes into the approximation unfiltered. That
    keeps the transform orthogonal at every size, which PyWavelets' padding would not. Axes of
    `shape` before the last two are channels, and a vector gets the 1-D transform.
    """

    is_orthogonal = True

    def __init__(self, shape: int | Sequence[int], wavelet: str = "sym5", levels: int = 5) -> None:
        self.input_shape = self.output_shape = as_shape(shape)
        families = ("haar", "db", "sym", "coif")
        if wavelet not in [name for family in families for name in pywt.wavelist(family)]:
            raise InputError(
                f"{wavelet!r} is not an orthogonal wavelet. Choose haar, dbN, symN or coifN."
            )
        self.wavelet, self.levels = wavelet, require_count("levels", levels)
        height, width = plane_of(self.input_shape)
        self._blocks = [(-(-height // 2**j), -(-width // 2**j)) for j in range(levels + 1)]

    def _apply(self, x: Tensor) -> Tensor:
        return apply_real(self._analyse, self._synthesise, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_real(self._synthesise, self._analyse, y)

    def norm(self) -> float:
        return 1.0

    def subbands(self) -> Tensor:
        """Each coefficient's subband: the approximation is 0, then three a level, coarse first."""
        index = torch.zeros(self._blocks[0], dtype=torch.long)
        for level in range(self.levels):
            (height, width), (top, left) = self._blocks[level : level + 2]
            first = 3 * (self.levels - level) - 2
            index[top:height, :left] = first
            index[:top, left:width] = first + 1
            index[top:height, left:width] = first + 2
        return index.view(self.input_shape[-2:]).expand(self.input_shape)

    def scales(self) -> Tensor:
        """Each coefficient's level: 0 is the approximation, 1 the coarsest details."""
        return (self.subbands() + 2) // 3

    def _analyse(self, x: Tensor) -> Tensor:
        return self._sweep(x, self._blocks[:-1], inverse=False)

    def _synthesise(self, c: Tensor) -> Tensor:
        return self._sweep(c, self._blocks[-2::-1], inverse=True)

    def _sweep(self, x: Tensor, blocks: list[tuple[int, int]], inverse: bool) -> Tensor:
        result = x.clone(memory_format=torch.contiguous_format)
        x = result.unsqueeze(-2) if len(self.input_shape) == 1 else result
        with torch.autocast(x.device.type, enabled=False):
            for height, width in blocks:
                block = x[..., :height, :width]
                for length in (height, width):
                    matrix = _one_level(self.wavelet, length, inverse, x.dtype, x.device)
                    block = _filter_columns(matrix, block).mT
                x[..., :height, :width] = block
        return result


def _filter_columns(matrix: Tensor, images: Tensor) -> Tensor:
    columns = images.movedim(-2, 0)
    return (matrix @ columns.flatten(1)).view(columns.shape).movedim(0, -2)


@lru_cache(maxsize=256)
def _one_level(
    wavelet: str, length: int, inverse: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The orthogonal matrix that splits a signal into its approximation and its details."""
    even, low = length // 2 * 2, -(-length // 2)
    matrix = np.zeros((length, length))
    if even:
        bands = pywt.dwt(np.eye(even), wavelet, mode="periodization", axis=0)
        matrix[: even // 2, :even], matrix[low:, :even] = bands
    matrix[even // 2 : low, even:] = 1
    with torch.inference_mode(False):
        tensor = torch.tensor(matrix.T if inverse else matrix, dtype=dtype, device=device)
        sparse = device.type == "cpu" and length >= _SPARSE_FROM
        return to_csr(tensor) if sparse else tensor.contiguous()
