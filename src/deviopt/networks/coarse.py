"""A network that is cheap enough to run beside a fast projector."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from deviopt.runtime.declarations import Declaring


class CoarseNet(nn.Module, Declaring, can_replay=True):
    """Three 3×3 convolutions on 2×2 blocks of pixels. It starts out returning zero.

    It maps (batch, channels, H, W) to (batch, outputs, H, W), for any H and W.
    """

    def __init__(self, channels: int, outputs: int, width: int = 16) -> None:
        super().__init__()
        last = nn.Conv2d(width, 4 * outputs, 3, padding=1, bias=False)
        nn.init.zeros_(last.weight)
        self.layers = nn.Sequential(
            nn.Conv2d(4 * channels, width, 3, padding=1),
            nn.LeakyReLU(0.2, inplace=True),
            nn.Conv2d(width, width, 3, padding=1),
            nn.LeakyReLU(0.2, inplace=True),
            last,
        )

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        blocks = functional.pixel_unshuffle(functional.pad(x, (0, width % 2, 0, height % 2)), 2)
        output = self.layers(blocks.contiguous(memory_format=torch.channels_last))
        return functional.pixel_shuffle(output.contiguous(), 2)[..., :height, :width]
