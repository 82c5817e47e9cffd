"""One training step of the deviation gradient scheme at 512², with 20 iterations."""

import torch
from store import Rows, Store
from timing import in_new_process, peak_megabytes, ratio, seconds, spread
from torch import nn

import deviopt as dv

NETWORKS = {  # whether it is the plain one, and whether freed memory is reused
    "ours, as training runs it": (False, True),
    "with `InstanceNorm2d`": (True, False),
    "with `InstanceNorm2d`, after `reuse_memory()`": (True, True),
}


def plain_network() -> nn.Module:
    """The paper's network as it is usually written, with `InstanceNorm2d`."""
    layers: list[nn.Module] = [nn.InstanceNorm2d(4, 1e-6, affine=True)]
    for channels in (4, 32):
        layers += [nn.Conv2d(channels, 32, 3, padding=1), nn.InstanceNorm2d(32, 1e-6, affine=True)]
        layers.append(nn.LeakyReLU(0.2))
    return nn.Sequential(*layers, nn.Conv2d(32, 1, 3, padding=1))


def measure(plain: bool, reuse_memory: bool) -> tuple[list[float], float]:
    """Seconds per step, and peak megabytes. Both sides use our projector and recomputation."""
    if reuse_memory:
        dv.reuse_memory()
    scanner = dv.Scanner(512)
    y = scanner.measure(torch.tensor(dv.ellipse_phantom(512, 0))[None])
    problem = dv.huber_tv_problem(scanner.operator, y)
    solver = dv.DeviationGradient(network=plain_network() if plain else None)
    optimiser = torch.optim.Adam(solver.parameters())

    def step(iterations: int = 20) -> None:
        optimiser.zero_grad()
        result = dv.solve(problem, solver, iterations, history=False, differentiable=True)
        result.objective.sum().backward()
        optimiser.step()

    step(2)
    return seconds(step, 3, warm_up=False), peak_megabytes()


def training_step(store: Store) -> Rows:
    def in_its_own(name: str) -> list:
        return in_new_process("training_step", f"measure{NETWORKS[name]}")

    measured = store("training-step", NETWORKS, in_its_own)
    ours, _ = next(iter(measured.values()))
    yield "network", "time", "over ours", "peak memory"
    for name, (durations, peak) in measured.items():
        gain = "" if durations is ours else ratio(durations, ours)
        yield name, spread(durations), gain, f"{peak / 1e3:.2f} GB"


TABLES = (training_step,)
