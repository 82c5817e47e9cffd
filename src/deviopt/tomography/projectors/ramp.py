"""The ramp filter of FBP and FDK."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from deviopt.errors import require_one_of

WINDOWS: dict[str, Callable[[Any], Any]] = {  # of the frequency in cycles per bin
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


def ramp_filter(y: Tensor, filter_name: str = "ramp") -> Tensor:
    """Convolve the last axis with the windowed Ram-Lak kernel for bins of unit width."""
    require_one_of("filter_name", filter_name, WINDOWS)
    size = max(64, 2 * next_fast_len(y.shape[-1], real=True))
    lag = np.minimum(np.arange(size), size - np.arange(size))
    kernel = -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    kernel[0] = 1 / 4
    spectrum = np.fft.rfft(kernel).real * WINDOWS[filter_name](np.fft.rfftfreq(size))
    filtered: Tensor = torch.fft.irfft(torch.fft.rfft(y, size) * y.new_tensor(spectrum), size)
    return filtered[..., : y.shape[-1]]
