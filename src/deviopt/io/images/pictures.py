"""Images as 8-bit pictures."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import interpolate, pad

from deviopt.problems.family import Window

_MOST_PLANES, _GAP = 4, 4
_CURVE_WIDTH, _CURVE_HEIGHT = 384, 192


def auto_window(image: Tensor) -> Window:
    """A range of values that leaves out the few most extreme."""
    image = image.abs() if image.is_complex() else image
    low, high = np.nanpercentile(image.detach().cpu().numpy(), [0.5, 99.9]).tolist()
    return low, high if high > low else low + 1


def windowed(image: Tensor, window: Window) -> Tensor:
    """Map the window onto 0 to 1. NaN becomes black."""
    return ((image.detach().cpu() - window[0]) / (window[1] - window[0])).nan_to_num(0).clamp(0, 1)


def png_bytes(image: Tensor, window: Window) -> bytes:
    """A grey PNG of an image, with its channels side by side."""
    image = torch.cat(image.reshape(-1, *image.shape[-2:]).unbind(), dim=-1)
    buffer = io.BytesIO()
    Image.fromarray((255 * windowed(image, window)).round().byte().numpy()).save(buffer, "PNG")
    return buffer.getvalue()


def three_planes(slices: Iterable[NDArray[Any]], depth: int, thickness: float) -> Tensor:
    """A volume's middle slice, beside the cuts along its middle row and its middle column.

    `thickness` is a slice's, in pixel widths. The first slice is at the top of the cuts.
    """
    cuts = []
    for index, image in enumerate(slices):
        cuts.append(np.concatenate([image[len(image) // 2], image[:, image.shape[1] // 2]]))
        if index == depth // 2:
            middle = torch.tensor(image)
    size = max(round(depth * thickness), 1), len(cuts[0])
    upright = interpolate(torch.tensor(np.array(cuts))[None, None], size, mode="bilinear")[0, 0]
    panels, height = [middle, *upright.split(middle.shape[::-1], 1)], max(size[0], len(middle))
    framed = [pad(p, (0, _GAP, 0, height - len(p)), value=torch.nan) for p in panels]
    return torch.cat(framed, 1)[:, :-_GAP]


def picture(x: Tensor, window: Window) -> Tensor:
    """Any unknown as a 2-D picture with values from 0 to 1.

    A vector is drawn as a curve. Channels stand side by side, and so do a few evenly spaced slices
    of a volume. Complex values show their size, with their phase beside it.
    """
    x = x.detach().cpu()
    planes = x.reshape(-1, *x.shape[-2:]) if x.ndim > 1 else x[None]
    if len(planes) > _MOST_PLANES:
        planes = planes[torch.linspace(0, len(planes) - 1, _MOST_PLANES + 1)[1:-1].long()]
    panels = [*windowed(planes.abs() if x.is_complex() else planes, window)]
    if x.is_complex():  # the phase fades to grey where there is too little for it to mean much
        phases = zip(planes.angle().nan_to_num(0) / (2 * torch.pi), panels, strict=True)
        panels = panels + [0.5 + phase * (5 * size).clamp(max=1) for phase, size in phases]
    return torch.cat([_curve(panel) if x.ndim == 1 else panel for panel in panels], dim=-1).float()


def _curve(heights: Tensor) -> Tensor:
    canvas = Image.new("L", (_CURVE_WIDTH, _CURVE_HEIGHT), 255)
    columns = torch.linspace(4, _CURVE_WIDTH - 5, len(heights))
    rows = 8 + (1 - heights) * (_CURVE_HEIGHT - 17)
    ImageDraw.Draw(canvas).line([*zip(columns.tolist(), rows.tolist(), strict=True)], 0, width=2)
    return torch.tensor(np.array(canvas)) / 255
