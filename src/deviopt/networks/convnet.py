"""The network of Banert, Rudzusika, Öktem and Adler."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from deviopt.runtime.declarations import Declaring

_EPSILON = 1e-6
_LEAK = 0.2


class ConvNet(nn.Module, Declaring, can_replay=True):
    """Instance norm; twice a 3×3 convolution, instance norm and leaky ReLU; a last convolution.

    It maps (batch, channels, H, W) to (batch, 1, H, W).

    >>> sum(parameter.numel() for parameter in ConvNet(4).parameters())
    10857
    """

    def __init__(self, channels: int, width: int = 32) -> None:
        super().__init__()
        sizes = [(channels, width), (width, width), (width, 1)]
        self.convolutions = nn.ModuleList(nn.Conv2d(*size, 3, padding=1) for size in sizes)
        self.norms = nn.ModuleList(nn.GroupNorm(size, size, _EPSILON) for size, _ in sizes)

    def forward(self, x: Tensor) -> Tensor:
        first: Any = self.norms[0]
        x = self.convolutions[0](_instance_norm(x, first.weight, first.bias, _EPSILON))
        for norm, convolution in zip(self.norms[1:], self.convolutions[1:], strict=True):
            assert isinstance(norm, nn.GroupNorm)
            x = convolution(norm_and_activate(x, norm.weight, norm.bias, _EPSILON, _LEAK))
        return x


def norm_and_activate(x: Tensor, weight: Tensor, bias: Tensor, eps: float, leak: float) -> Tensor:
    """leaky_relu(instance_norm(x))."""
    return functional.leaky_relu_(_instance_norm(x, weight, bias, eps), leak)


def _instance_norm(x: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Tensor:
    """A group for each channel is PyTorch's fastest, but on one image it leaves a GPU idle."""
    if x.is_cpu or len(x) > 1:
        return functional.group_norm(x, x.shape[1], weight, bias, eps)
    x = x.contiguous(memory_format=torch.channels_last)
    return functional.batch_norm(x, None, None, weight, bias, training=True, eps=eps)
