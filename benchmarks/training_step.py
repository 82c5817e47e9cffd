"""One training step of the deviation gradient scheme at 512², with 20 iterations."""

import torch
from timing import peak_megabytes, seconds
from torch import nn

import deviopt as dv


def plain_network() -> nn.Module:
    """The paper's network as it is usually written, with `InstanceNorm2d`."""
    layers: list[nn.Module] = [nn.InstanceNorm2d(4, 1e-6, affine=True)]
    for channels in (4, 32):
        layers += [nn.Conv2d(channels, 32, 3, padding=1), nn.InstanceNorm2d(32, 1e-6, affine=True)]
        layers.append(nn.LeakyReLU(0.2))
    return nn.Sequential(*layers, nn.Conv2d(32, 1, 3, padding=1))


def measure(
    plain: bool, reuse_memory: bool, repeats: int, precision: str = "float32"
) -> tuple[list[float], float]:
    """Seconds per step, and peak megabytes. Both sides use our projector and recomputation."""
    if reuse_memory:
        dv.reuse_memory()
    scanner = dv.Scanner(512)
    y = scanner.measure(torch.tensor(dv.ellipse_phantom(512, 0))[None])
    problem = dv.huber_tv_problem(scanner.operator, y)
    solver = dv.DeviationGradient(network=plain_network() if plain else None, precision=precision)
    optimiser = torch.optim.Adam(solver.parameters())

    def step(iterations: int = 20) -> None:
        optimiser.zero_grad()
        result = dv.solve(problem, solver, iterations, history=False, differentiable=True)
        result.objective.sum().backward()
        optimiser.step()

    step(2)
    return seconds(step, repeats, warm_up=False), peak_megabytes()
