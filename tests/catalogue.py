"""One list of solvers and one of small problems, for the tests that must hold for them all."""

import numpy as np
import torch

import deviopt as dv
from deviopt.solvers.base import solver_kinds

N = 6
RAY = dv.RayTransform(dv.ParallelBeam(N, np.arange(6) * np.pi / 6 + 0.1, 8))
RAYS = RAY(torch.eye(N * N, dtype=torch.float64).view(-1, N, N)).flatten(1).T / RAY.norm()
SPECTRAL = dv.SpectralModel(
    torch.tensor([[600.0, 300, 50], [20, 400, 700]]),
    torch.tensor([[0.9, 0.4, 0.2], [0.3, 0.25, 0.2]]),
)


class Mixer(torch.nn.Module):
    """A proposer that is accepted now and then."""

    def __init__(self, step=0.9):
        super().__init__()
        self.step = torch.nn.Parameter(torch.tensor(step))

    def forward(self, x, gradient):
        return x - self.step * gradient


SOLVERS = {
    "gd": dv.GradientDescent,
    "ista": dv.ISTA,
    "nesterov": dv.Nesterov,
    "fista": lambda: dv.FISTA(restart=True),
    "fista, subbands": dv.SubbandFISTA,
    "pogm": dv.POGM,
    "lbfgs": dv.LBFGS,
    "lbfgs, fourier": lambda: dv.LBFGS(precondition=True),
    "lbfgsb": lambda: dv.LBFGSB(scaling=0.8),
    "os-momentum": lambda: dv.OSMomentum(2),
    "os-lalm": lambda: dv.OSLALM(2),
    "3mg": dv.MemoryGradient,
    "cg": dv.ConjugateGradient,
    "pdhg": dv.PDHG,
    "pdhg, diagonal": lambda: dv.PDHG(diagonal=True),
    "pdhg, given sigma": lambda: dv.PDHG(sigma=0.3),
    "condat-vu": dv.CondatVu,
    "mocca": dv.MOCCA,
    "mocca, stable": lambda: dv.MOCCA(stable=True),
    "spdhg": lambda: dv.SPDHG(subsets=2),
    "spdhg, improved": lambda: dv.SPDHG(subsets=2, rule="improved"),
    "mlem": dv.MLEM,
    "osem": lambda: dv.OSEM(2),
    "osem without prior": lambda: dv.UnregularisedOSEM(2),
    "svrg": lambda: dv.SVRG(subsets=2),
    "bsrem": lambda: dv.BSREM(subsets=2),
    "deviation gradient": dv.DeviationGradient,
    "deviation forward-backward": dv.DeviationForwardBackward,
    "deviation primal-dual": dv.DeviationPrimalDual,
    "adaptive primal-dual": lambda: dv.AdaptivePrimalDual(learned=4),
    "guarded, module": lambda: dv.Guarded(Mixer(), refresh=4),
    "guarded, momentum": lambda: dv.Guarded(dv.MomentumProposer(5)),
    "guarded, accelerated": lambda: dv.Guarded(Mixer(0.05), accelerated=True),
    "guarded quasi-newton": lambda: dv.GuardedQuasiNewton(period=3, width=4),
    "fallback": lambda: dv.Fallback(dv.ISTA(), dv.FISTA(), most=2),
    "guarded subsets": lambda: dv.GuardedSubsets(2, width=4),
    "guarded smooth": lambda: dv.GuardedSmooth(inner=2),
    "guarded wavelet": lambda: dv.GuardedWavelet(inner=2),
}


def solver_named(name, dtype=torch.float64):
    """A learned one gets random weights, since networks that start at zero would hide faults."""
    torch.manual_seed(0)
    solver = SOLVERS[name]()
    if isinstance(solver, torch.nn.Module):
        for parameter in solver.to(dtype).parameters():
            parameter.data += 0.02 * torch.randn_like(parameter)
    return solver


def missing_kinds():
    ours = {kind for kind in solver_kinds() if kind.__name__ in dir(dv)}
    return {kind for kind in ours if kind.__module__.startswith("deviopt")} - {
        type(make()) for make in SOLVERS.values()
    }


def inputs(batch=()):
    """Everything that a gradient may be asked for, at values that keep clear of kinks."""
    random = np.random.default_rng(1)
    truth = np.kron(random.uniform(0.3, 1.5, (*batch, 2, 2)), np.ones((N // 2, N // 2)))
    matrix = RAYS.numpy() + random.uniform(0.001, 0.01, RAYS.shape)
    data = (truth.reshape(*batch, -1) @ matrix.T).reshape(*batch, *RAY.output_shape)
    values = {
        "data": data * random.uniform(0.9, 1.1, data.shape),
        "data weights": random.uniform(0.7, 1.3, data.shape),
        "weight": 0.02,
        "delta": 0.11,
        "x0": random.uniform(0.4, 1.2, truth.shape),
        "matrix": matrix,
    }
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}


class Reading(dict):
    """Notes which inputs a problem is made from."""

    def __init__(self, values):
        super().__init__(values)
        self.read = {"x0"}

    def __getitem__(self, name):
        self.read.add(name)
        return super().__getitem__(name)


def operator(v):
    return dv.MatrixOperator(v["matrix"], (N, N), RAY.output_shape)


def fit(v):
    return dv.Term(dv.LeastSquares(v["data"], v["data weights"]), operator(v))


def edges(function):
    return dv.Term(function, dv.FiniteDifferences(N))


def spectral(v):
    counts = SPECTRAL(torch.stack([v["data"], v["data"].flip(-1)], dim=-3))
    return dv.spectral_problem(operator(v), counts, SPECTRAL, [100 * v["weight"], 3.0])


PROBLEMS = {
    "huber-tv": lambda v: dv.Problem(fit(v), edges(dv.Huber(v["weight"], v["delta"]))),
    "tikhonov": lambda v: dv.Problem(fit(v), dv.Tikhonov(v["weight"])),
    "wavelet": lambda v: dv.wavelet_problem(
        operator(v).normalized(), v["data"], v["weight"], "haar", 1, growth=10 * v["delta"]
    ),
    "tv": lambda v: dv.Problem(fit(v), dv.TotalVariation(v["weight"])),
    "box": lambda v: dv.Problem(
        fit(v), edges(dv.Huber(v["weight"], 0.1)), dv.Box(0.0, 10 * v["delta"])
    ),
    "q-ggmrf": lambda v: dv.pwls_problem(
        operator(v), v["data"], v["data weights"], dv.QGGMRF(v["weight"], v["delta"])
    ),
    "constrained tv": lambda v: dv.constrained_tv_problem(operator(v), v["data"], noise=v["delta"]),
    "log-tv": lambda v: dv.log_tv_problem(operator(v), v["data"], v["weight"], 10 * v["delta"]),
    "pet": lambda v: dv.pet_problem(operator(v), 50 * v["data"], 10 * v["delta"]),
    "pet, prior": lambda v: dv.pet_problem(
        operator(v), 50 * v["data"], 1.0, dv.RelativeDifference(v["weight"], 2.0, v["delta"])
    ),
    "pet, tv": lambda v: dv.pet_problem(
        operator(v), 50 * v["data"], 1.0, dv.TotalVariation(v["weight"])
    ),
    "spectral": spectral,
}


def pairs():
    """Each solver with each problem that it fits. A ball cannot be split into subsets."""
    problems = {name: make(inputs()) for name, make in PROBLEMS.items()}
    solvers = {name: make() for name, make in SOLVERS.items()}
    fitting = [(s, p) for s in solvers for p in problems if not solvers[s].needs(problems[p])]
    return [(s, p) for s, p in fitting if not (s.startswith("spdhg") and p == "constrained tv")]
