"""How do I put my own U-Net under the guard?    python deblurring.py [steps]"""

import copy
import sys

import torch
from torch import nn

import deviopt as dv

shake = torch.eye(7) + torch.eye(7).roll(1, 0).tril()  # a short diagonal streak
A = dv.Convolution((64, 64), shake / shake.sum())


def family(seed):
    truth = torch.tensor(dv.ellipse_phantom(64, seed))
    y = A(truth) + 0.01 * torch.randn(64, 64)
    return dv.huber_tv_problem(A, y, weight=0.002, delta=0.02), truth


def block(before, after, stride=1):
    return nn.Sequential(nn.Conv2d(before, after, 5, stride, padding=2), nn.SiLU())


class UNet(nn.Module):
    """Proposes the next image from this one and its gradient. Untrained, it is gradient descent."""

    def __init__(self, width=16):
        super().__init__()
        self.top, self.down = block(3, width), block(width, width, stride=2)
        self.up = nn.Sequential(block(width, width), nn.Upsample(scale_factor=2))
        self.last = nn.Conv2d(2 * width + 1, 1, 7, padding=3, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, x, gradient):
        size = gradient.square().mean((-2, -1), keepdim=True).sqrt() + 1e-12
        edges = (10 * x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in (-2, -1))
        seen = torch.stack([gradient / size, *map(torch.tanh, edges)], -3).view(-1, 3, 64, 64)
        top = self.top(seen)
        change = self.last(torch.cat([top, self.up(self.down(top)), seen[:, :1]], 1))
        return x - 0.35 * gradient + size * change.view(x.shape)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    torch.manual_seed(0)
    solver = dv.Guarded(UNet())
    untrained = copy.deepcopy(solver)
    dv.train(solver, family, steps, unroll=10, loss=dv.LogGap(), pool=steps // 10, recompute=False)

    results = dv.evaluate({"untrained": untrained, "trained": solver}, family, iterations=100)
    print(dv.gap_table(results))
    dv.plot_results(results).savefig("deblurring.png")
