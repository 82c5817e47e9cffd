"""How do I learn the regulariser's weight through the solver?    python learn_weight.py [steps]"""

import sys

import matplotlib.pyplot as plt
import torch

import deviopt as dv

scanner = dv.Scanner(48, views=24)


def scans(seeds):
    truth = torch.stack([torch.tensor(dv.ellipse_phantom(48, seed)) for seed in seeds])
    return scanner.measure(truth, seed=seeds[0]), truth


def reconstruct(y, weight, differentiable=False):
    problem = dv.huber_tv_problem(scanner.operator, y, weight, delta=0.05)
    return dv.solve(problem, dv.LBFGS(), differentiable=differentiable).x


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30
(y, truth), (unseen_y, unseen) = scans(range(100, 104)), scans(range(4))
log_weight = torch.tensor(0.1).log().requires_grad_()  # a logarithm keeps the weight positive
optimiser, path = torch.optim.Rprop([log_weight], lr=0.5), []
for _ in range(steps):
    error = (reconstruct(y, log_weight.exp(), differentiable=True) - truth).square().mean()
    path.append((log_weight.exp().item(), error.item()))
    optimiser.zero_grad()
    error.backward()
    optimiser.step()

figure, (curve, *panels) = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
curve.loglog(*zip(*path, strict=True), "o-")
curve.set(xlabel="weight", ylabel="mean squared error in training")
images = {"unseen truth": unseen}
for name, (weight, _) in (("first", path[0]), ("learned", path[-1])):
    images[f"{name} weight, {weight:.2g}"] = x = reconstruct(unseen_y, weight)
    print(f"{name} weight {weight:.3g}: unseen error {(x - unseen).square().mean():.3g}")
for panel, (title, x) in zip(panels, images.items(), strict=True):
    panel.imshow(x[0], cmap="gray", vmin=0, vmax=2)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("learn_weight.png")
