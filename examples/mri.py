"""How do I train a solver for complex multi-coil MRI?    python mri.py [steps]"""

import copy
import sys

import torch

import deviopt as dv

SIZE, COILS = 64, 4
rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, SIZE)] * 2, indexing="ij")
place = torch.complex(columns, rows)


def family(seed):
    """A phantom with a smooth phase, seen by a ring of coils in a third of k-space."""
    turns = 2 * torch.pi * (torch.arange(COILS) + torch.rand(())) / COILS
    offsets = place - 1.3 * torch.exp(1j * turns)[:, None, None]
    coils = offsets.sgn() / (1 + offsets.abs() ** 2)
    coils = coils / coils.abs().square().sum(0).sqrt()
    mask = (torch.rand(SIZE) < 0.25) | (columns[0].abs() < 0.12)
    A = dv.MultiCoilFourier(coils, mask)

    phase = torch.randn(()) * rows + torch.randn(()) * columns + rows * columns
    truth = torch.tensor(dv.ellipse_phantom(SIZE, seed)) * torch.exp(1j * phase)
    y = A(truth) + 0.02 * mask * torch.randn(A.output_shape, dtype=torch.complex64)
    return dv.huber_tv_problem(A, y, weight=0.02, delta=0.01), truth


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    torch.manual_seed(0)
    solver = dv.GuardedSmooth(inner=4, learned=10, network_iterations=10)
    untrained = copy.deepcopy(solver)
    settings = {"learning_rate": 0.01, "pool": steps // 10, "recompute": False}
    dv.train(solver, family, steps, unroll=10, loss=dv.LogGap(), **settings)

    results = dv.evaluate({"untrained": untrained, "trained": solver}, family, iterations=100)
    print(dv.gap_table(results))
    dv.plot_results(results).savefig("mri.png")
