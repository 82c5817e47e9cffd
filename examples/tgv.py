"""How do I pose a problem with more unknowns than the image?    python tgv.py [iterations]

Total generalised variation (Bredies, Kunisch and Pock 2010) adds a field of slopes w to the image
u, and costs ‖Du − w‖ + ‖Ew‖, with E the symmetric derivative. Ramps then stay free of TV's stairs.
"""

import sys

import matplotlib.pyplot as plt
import torch

import deviopt as dv

N = 96
down, across = torch.meshgrid([torch.linspace(-1, 1, N)] * 2, indexing="ij")
truth = torch.where(torch.maximum(down.abs(), across.abs()) < 0.55, 0.8 - across, 0.6 * across)
noisy = truth + 0.1 * torch.randn(N, N, generator=torch.Generator().manual_seed(0))

shape = 3, N, N  # u, and the two components of w
u, w = dv.SelectChannels(shape, 0), dv.SelectChannels(shape, [1, 2])
D = dv.FiniteDifferences(N)
# Of each component's two derivatives, the mixed ones are averaged.
halves = torch.tensor([[1, 0, 0, 0], [0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]])
Dw = dv.FiniteDifferences((2, N, N))
flat = dv.as_operator(lambda d: d.flatten(0, 1), input_shape=Dw.output_shape)
E = dv.Mix(halves, (N, N)) @ flat @ Dw

tgv = dv.Problem(
    dv.Term(dv.LeastSquares(noisy), u),
    dv.Term(dv.GroupL1(0.2), D @ u - w),
    dv.Term(dv.GroupL1(0.5), E @ w),
)

if __name__ == "__main__":
    iterations = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    tv = dv.tv_problem(dv.Identity(N), noisy, 0.2)
    images = {"truth": truth, "noisy": noisy, "TV": dv.solve(tv, dv.PDHG(), iterations).x}
    images["TGV"] = u(dv.solve(tgv, dv.PDHG(), iterations).x)
    errors = {name: float((x - truth).norm() / truth.norm()) for name, x in images.items()}
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for axis, (name, x) in zip(axes, images.items(), strict=True):
        axis.imshow(x, cmap="gray", vmin=-0.6, vmax=1.35)
        axis.set(title=f"{name}, error {errors[name]:.1%}", xticks=[], yticks=[])
    figure.savefig("tgv.png")
