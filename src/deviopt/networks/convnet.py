"""The network of Banert, Rudzusika, Öktem and Adler."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_EPSILON = 1e-6
_LEAK = 0.2


class ConvNet(nn.Module):
    """Instance norm; twice a 3×3 convolution, instance norm and leaky ReLU; a last convolution.

    It maps (batch, channels, H, W) to (batch, 1, H, W), and works in the channels-last layout.

    >>> sum(parameter.numel() for parameter in ConvNet(4).parameters())
    10857
    """

    def __init__(self, channels: int, width: int = 32) -> None:
        super().__init__()
        sizes = [channels, width, width, 1]
        self.norms = nn.ModuleList(InstanceNorm(size) for size in sizes[:-1])
        self.convolutions = nn.ModuleList(
            nn.Conv2d(sizes[i], sizes[i + 1], 3, padding=1) for i in range(3)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.norms[0](x).contiguous(memory_format=torch.channels_last)
        for convolution, norm in zip(self.convolutions[:2], self.norms[1:], strict=True):
            x = functional.leaky_relu_(norm(convolution(x)), _LEAK)
        return self.convolutions[2](x)


class InstanceNorm(nn.Module):
    """An affine instance norm that keeps the channels-last layout, unlike PyTorch's own."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        if len(x) > 1:
            return torch.cat([self(sample) for sample in x.split(1)])
        # On a batch of one the two norms are the same.
        return functional.batch_norm(x, None, None, self.weight, self.bias, True, eps=_EPSILON)
