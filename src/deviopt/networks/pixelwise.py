"""A small network that gives each pixel its own numbers."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, leaky_relu

from deviopt.runtime.declarations import Declaring


class PixelNet(nn.Module, Declaring, can_replay=True):
    """Three 3×3 convolutions, and beside the second two more at half the resolution.

    It maps (batch, channels, H, W) to (batch, outputs, H, W), and starts out returning zero.
    """

    def __init__(self, channels: int, outputs: int, width: int = 16) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, width, 3, padding=1)
        self.fine = nn.Conv2d(width, width, 3, padding=1)
        self.coarse = nn.Sequential(
            nn.Conv2d(width, width, 3, padding=1),
            nn.LeakyReLU(0.2, inplace=True),
            nn.Conv2d(width, width, 3, padding=1),
        )
        self.last = nn.Conv2d(width, outputs, 3, padding=1)
        for values in self.last.parameters():
            nn.init.zeros_(values)

    def forward(self, x: Tensor) -> Tensor:
        h = leaky_relu(self.first(x.contiguous(memory_format=torch.channels_last)), 0.2, True)
        wide = interpolate(self.coarse(avg_pool2d(h, 2, ceil_mode=True)), h.shape[-2:])
        output: Tensor = self.last(leaky_relu(self.fine(h).add_(wide), 0.2, True))
        return output.contiguous()
