"""The orthogonal wavelet transform."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor

from deviopt.errors import InputError, require_count
from deviopt.operators.autograd import apply_real
from deviopt.operators.base import LinearOperator, as_shape, plane_of
from deviopt.operators.grid import VolumeShape
from deviopt.operators.matrix import to_csr
from deviopt.runtime.devices import CPU
from deviopt.runtime.precision import full_precision

_SPARSE_FROM = 200  # below this length a dense product is faster


class Wavelet(LinearOperator, supports_autograd=True, can_replay=True):
    """A 2-D wavelet transform with periodic borders: (..., H, W) → (..., H, W).

    The layout is that of `pywt.coeffs_to_array`, with the approximation at the top left. Where a
    level meets an odd length, the last sample passes into the approximation unfiltered. That
    keeps the transform orthogonal at every size, which PyWavelets' padding would not. Axes of
    `shape` before the last two are channels, and a vector gets the 1-D transform.

    A `VolumeShape` gets the 3-D transform. Thick slices stay whole until the other axes are
    as coarse.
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
        sizes, spacing = np.array(plane_of(self.input_shape)), np.ones(2)
        if isinstance(shape, VolumeShape):
            sizes, spacing = np.array(shape[-3:]), np.array(shape.spacing)
        waits = np.log2(spacing / spacing.min()).round().astype(int)
        self._blocks = [(-(-sizes // 2 ** (j - waits).clip(0))).tolist() for j in range(levels + 1)]
        self._kinds = 2 ** len(sizes) - 1  # of detail in a level

    def _apply(self, x: Tensor) -> Tensor:
        return apply_real(self._analyse, self._synthesise, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_real(self._synthesise, self._analyse, y)

    def subbands(self, device: torch.device = CPU) -> Tensor:
        """Each coefficient's subband: the approximation is 0, then 3 or 7 a level, coarse first."""
        index = torch.zeros(self._blocks[0], dtype=torch.long, device=device)
        for level, (block, low) in enumerate(pairwise(self._blocks)):
            places = (torch.arange(n, device=device) for n in block)
            highs = [(place >= low[axis]) * 2**axis for axis, place in enumerate(places)]
            kind = torch.stack(torch.meshgrid(highs, indexing="ij")).sum(0)
            coarser = self._kinds * (self.levels - level - 1)
            index[tuple(map(slice, block))] = (coarser + kind) * (kind > 0)
        return index.view(self.input_shape[-index.ndim :]).expand(self.input_shape)

    def scales(self) -> Tensor:
        """Each coefficient's level: 0 is the approximation, 1 the coarsest details."""
        return (self.subbands() + self._kinds - 1) // self._kinds

    def _analyse(self, x: Tensor) -> Tensor:
        return self._sweep(x, inverse=False)

    def _synthesise(self, c: Tensor) -> Tensor:
        return self._sweep(c, inverse=True)

    def _sweep(self, x: Tensor, inverse: bool) -> Tensor:
        result, levels = x.clone(memory_format=torch.contiguous_format), [*pairwise(self._blocks)]
        x = result.unsqueeze(-2) if len(self.input_shape) == 1 else result
        with full_precision(x.device):
            for sizes, halves in reversed(levels) if inverse else levels:
                corner: Any = ..., *map(slice, sizes)
                block = x[corner]
                for axis in range(-len(sizes), 0):
                    if halves[axis] < sizes[axis]:
                        matrix = _one_level(self.wavelet, sizes[axis], inverse, x.dtype, x.device)
                        block = _filter(matrix, block, axis)
                if halves != sizes:
                    x[corner] = block
        return result


def _filter(matrix: Tensor, images: Tensor, axis: int) -> Tensor:
    columns = images.movedim(axis, 0)
    return (matrix @ columns.flatten(1)).view(columns.shape).movedim(0, axis)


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
