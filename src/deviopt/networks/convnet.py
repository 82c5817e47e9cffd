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
        first, second = (nn.Conv2d(size, width, 3, padding=1) for size in (channels, width))
        self.convolutions = nn.ModuleList([first, second, _ToOneChannel(width)])
        self.norms = nn.ModuleList(
            [nn.GroupNorm(channels, channels, _EPSILON), _NormAndLeak(width), _NormAndLeak(width)]
        )

    def forward(self, x: Tensor) -> Tensor:
        for norm, convolution in zip(self.norms, self.convolutions, strict=True):
            x = convolution(norm(x).contiguous(memory_format=torch.channels_last))
        return x


class _NormAndLeak(nn.GroupNorm):
    """An affine instance norm, then the leaky ReLU."""

    def __init__(self, channels: int) -> None:
        super().__init__(channels, channels, _EPSILON)

    def forward(self, input: Tensor) -> Tensor:
        if input.is_cpu and input.dtype == torch.float32 and not torch.compiler.is_compiling():
            from deviopt.networks.fused_norm import norm_and_activate  # Numba is slow to load

            return norm_and_activate(input, self.weight, self.bias, self.eps, _LEAK)
        return functional.leaky_relu_(super().forward(input), _LEAK)


class _ToOneChannel(nn.Conv2d):
    """A 3×3 convolution to one channel, as the sum of a convolution of each channel.

    PyTorch's own pads the one channel to a whole vector, and so takes several times as long.
    """

    def __init__(self, channels: int) -> None:
        super().__init__(channels, 1, 3, padding=1)

    def forward(self, input: Tensor) -> Tensor:
        planes = functional.conv2d(
            input, self.weight.transpose(0, 1), padding=1, groups=self.in_channels
        )
        assert self.bias is not None
        return planes.sum(1, keepdim=True) + self.bias
