"""Images as 8-bit pictures."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor

Window = tuple[float, float]


def auto_window(image: Tensor) -> Window:
    """A range of values that leaves out the few most extreme."""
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
