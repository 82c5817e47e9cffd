"""Half spectra, as `rfftn` lays them out."""

from collections.abc import Sequence

import torch
from torch import Tensor


def cycles(shape: Sequence[int], device: torch.device) -> tuple[Tensor, Tensor]:
    """An image's frequencies down and across, per pixel. They broadcast against each other."""
    down = torch.fft.fftfreq(shape[0], device=device)
    return down[:, None], torch.fft.rfftfreq(shape[1], device=device)


def hermitian(symbol: Tensor, ndim: int) -> Tensor:
    """A real symbol, made equal at each frequency and its opposite where both are stored.

    They are in the first column, and for an even width in the last. Where they differ, a filtered
    spectrum belongs to no real image, and cuFFT and the CPU then give different ones. An odd width
    is treated alike, since the symbol does not tell which it is.
    """
    axes, step = tuple(range(-ndim, -1)), max(symbol.shape[-1] - 1, 1)
    edges, result = symbol[..., ::step], symbol.clone()
    result[..., ::step] = (edges + edges.flip(axes).roll((1,) * len(axes), axes)) / 2
    return result
