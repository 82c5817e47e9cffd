"""How do I use a projector that I already have in ASTRA?    python astra_projector.py"""

import astra
import numpy as np
import torch

import deviopt as dv

volume = astra.create_vol_geom(64, 64)
angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
fan = astra.create_proj_geom("fanflat", 1.5, 96, angles, 150, 75)

# It is checked once, gets a norm bound, and is differentiated through its backprojection.
A = dv.as_operator(astra.create_projector("strip_fanflat", fan, volume)).normalized()
dv.check_operator(A)


def family(seed):
    truth = torch.tensor(dv.ellipse_phantom(64, seed))
    clean = A(truth)
    return dv.huber_tv_problem(A, clean + 0.02 * clean.mean() * torch.randn_like(clean)), truth


if __name__ == "__main__":
    solvers = {"untrained": dv.GuardedSmooth(), "shipped": dv.load_solver("guarded-huber-tv-512")}
    results = dv.evaluate(solvers, family, iterations=50, problems=2)
    print(dv.gap_table(results))
    dv.plot_results(results).savefig("astra_projector.png")
