"""Primal-dual and stochastic solvers against CVXPY and SciPy, with their default settings."""

from functools import partial

import numpy as np
import pytest
import torch
from helpers import cvxpy_optimum, dense, small_problem
from instances import ct, emission_data, likelihood_floor, pet

import deviopt as dv
from deviopt.solvers.stochastic import Shuffled

pytestmark = pytest.mark.filterwarnings("ignore:Level value")
CT = ["tv", "anisotropic", "constrained", "mixed", "l1 ball", "coupled"]
PET = ["likelihood", "pet tv", "guided", "gated", "rdp"]
SMOOTH = ["tikhonov", "huber_tv", "wavelet"]
SOLVERS = {
    "pdhg": (dv.PDHG, CT + PET[:4] + SMOOTH),
    "pdhg, diagonal": (partial(dv.PDHG, diagonal=True), CT + PET[:4]),
    "condat-vu": (dv.CondatVu, [*CT, "pet tv", *SMOOTH]),
    "spdhg": (dv.SPDHG, CT + PET[:4] + SMOOTH),
    "spdhg, improved": (partial(dv.SPDHG, rule="improved"), ["tv", "pet tv"]),
    "spdhg, uniform": (partial(dv.SPDHG, sampling="uniform"), ["tv"]),
    "spdhg, diagonal": (partial(dv.SPDHG, diagonal=True), ["tv", "pet tv", "gated"]),
    "fista": (dv.FISTA, ["tv", "coupled", "l1 ball"]),
    "mocca": (dv.MOCCA, ["tv", "constrained", "pet tv"]),
    "mlem": (dv.MLEM, ["likelihood"]),
    "svrg": (dv.SVRG, ["likelihood", "rdp"]),
    "svrg, with replacement": (partial(dv.SVRG, sampler=Shuffled(with_replacement=True)), ["rdp"]),
    "bsrem": (dv.BSREM, ["rdp"]),
    "learned, untrained": (dv.DeviationPrimalDual, ["tv", "anisotropic", "pet tv", "guided"]),
    "learned for ct": (partial(dv.load_solver, "primal-dual-tv-128"), ["tv", "anisotropic"]),
    "learned for pet": (partial(dv.load_solver, "primal-dual-pet-128"), ["pet tv", "guided"]),
}


def instance(kind):
    if kind in SMOOTH:
        problem = small_problem(kind, size=8)
        return problem, cvxpy_optimum(kind, problem)[0]
    return pet(kind) if kind in PET else ct(kind)


def relative_gap(problem, x, optimum):
    floor = likelihood_floor(problem) if problem.is_emission else 0
    return abs(float(problem.objective(x)) - optimum) / (optimum - floor)


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name, (_, kinds) in SOLVERS.items() for kind in kinds]
)
def test_every_solver_reaches_the_independent_optimum(name, kind):
    problem, optimum = instance(kind)
    floor = likelihood_floor(problem) if problem.is_emission else 0
    # Within a ball's slack F can pass below the optimum, so there the residual decides.
    stop = {"target": optimum + 9e-5 * (optimum - floor)}
    stop = {"tolerance": 1e-7} if kind in ("constrained", "l1 ball") else stop
    result = dv.solve(problem, SOLVERS[name][0](), 4000, **stop)
    assert relative_gap(problem, result.x, optimum) <= 1e-4


def test_osem_gets_near_the_likelihoods_optimum_and_is_mlem_with_one_subset():
    problem, optimum = pet("likelihood")
    assert relative_gap(problem, dv.solve(problem, dv.OSEM(3), 200).x, optimum) < 0.15
    torch.testing.assert_close(*(dv.solve(problem, s, 5).x for s in (dv.OSEM(1), dv.MLEM())))


def test_pdhg_is_the_textbook_iteration():
    problem, _ = ct("tv")
    A, D, sigma, tau = problem.operator, dv.FiniteDifferences(8), 0.2, 0.5
    x, p, q = problem.zeros(), 0 * problem.y, D(problem.zeros())
    for _ in range(10):
        x, old = x - tau * (A.adjoint(p) + D.adjoint(q)), x
        p = (p + sigma * (A(2 * x - old) - problem.y)) / (1 + sigma / 2)
        q = q + sigma * D(2 * x - old)
        q = q / (q.norm(dim=0) / 0.01).clamp(min=1)
    result = dv.solve(problem, dv.PDHG(sigma=sigma, tau=tau), 10)
    torch.testing.assert_close(result.x, x)
    assert result.operator_calls.tolist() == list(range(0, 21, 2))


@pytest.mark.parametrize(
    ("solver", "inequality"),
    [
        (dv.PDHG(sigma=1, tau=1), "σ·τ·‖K‖² < 1"),
        (dv.CondatVu(sigma=0.01, tau=1), "1/τ − σ·‖K‖² > L/2"),
        (dv.SPDHG(sigma=0.3, tau=0.3), "τ·σ·‖Kᵢ‖² < pᵢ"),
    ],
)
def test_steps_that_break_the_condition_are_refused_with_it(solver, inequality):
    with pytest.raises(dv.InputError, match=inequality):
        dv.solve(ct("tv")[0], solver, 1)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("kind", [dv.PDHG, dv.SPDHG])
@pytest.mark.parametrize("name", ["tv", "guided"])
def test_default_steps_meet_the_condition_after_balancing(kind, diagonal, name):
    (problem, _), solver = instance(name), kind(diagonal=diagonal)
    state = solver.init(problem, problem.zeros() + 1)
    for _ in range(20):
        state = solver.step(problem, state)
    steps, blocks = state.steps, state.steps.splitting.blocks
    tau = steps.tau.expand(8, 8).flatten().sqrt().numpy()
    parts = [
        sigma.expand(block.term.operator.output_shape).reshape(-1, 1).sqrt().numpy()
        * dense(block.term.operator)
        * tau
        for sigma, block in zip(steps.sigmas, blocks, strict=True)
    ]
    if kind is dv.PDHG:
        assert np.linalg.norm(np.vstack(parts), 2) < 1
    else:
        assert all(np.linalg.norm(K, 2) ** 2 < p for K, p in zip(parts, steps.chances, strict=True))


@pytest.mark.parametrize("make", [dv.PDHG, dv.SPDHG, dv.CondatVu, dv.DeviationPrimalDual])
def test_primal_dual_solvers_stop_on_their_residual(make):
    problem, optimum = ct("tv")
    result = dv.solve(problem, make(), 5000, tolerance=1e-5)
    assert result.diagnostics["residual"][-1] <= 1e-5 < result.diagnostics["residual"][-2]
    assert relative_gap(problem, result.x, optimum) < 1e-2


@pytest.mark.parametrize(("make", "kind"), [(dv.SPDHG, "pet tv"), (dv.SVRG, "rdp")])
def test_runs_are_seeded(make, kind):
    first, again, other = (dv.solve(pet(kind)[0], make(seed=seed), 2).x for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize(
    "make", [dv.PDHG, partial(dv.SPDHG, diagonal=True), dv.SVRG, dv.DeviationPrimalDual]
)
def test_a_sample_does_not_depend_on_its_batch(make):
    A, counts, background = emission_data()
    prior = dv.RelativeDifference(0.01) if make is dv.SVRG else dv.TotalVariation(0.005)
    alone, together = (
        dv.solve(dv.pet_problem(A, y, background, prior), make(), 18).x
        for y in (counts, torch.stack([30 * counts, counts]))
    )
    torch.testing.assert_close(together[1], alone)


@pytest.mark.parametrize("counts", [0.0, 3.0])
@pytest.mark.parametrize("prior", [None, dv.RelativeDifference(), dv.TotalVariation(0.1)])
def test_zero_counts_zero_background_and_unseen_pixels_give_no_nan(counts, prior):
    A = dv.RayTransform(dv.ParallelBeam(8, [0.0, 0.1, np.pi / 2], bins=3))
    problem = dv.pet_problem(A, counts * torch.eye(3), 0.0, prior)
    solvers = [dv.MLEM(), dv.OSEM(), dv.BSREM(), dv.SVRG(), dv.PDHG(), dv.PDHG(diagonal=True)]
    solvers += [dv.SPDHG(), dv.SPDHG(diagonal=True), dv.DeviationPrimalDual()]
    fitting = [solver for solver in solvers if not solver.needs(problem)]
    assert len(fitting) >= 2
    for solver in fitting:
        result = dv.solve(problem, solver, 12)
        assert result.x.isfinite().all(), solver
        assert not result.objective.isnan().any(), solver


def test_a_misfit_names_the_solvers_that_fit():
    with pytest.raises(dv.InputError, match="Solvers that fit: BSREM, GuardedSubsets, SVRG"):
        dv.solve(pet("rdp")[0], dv.PDHG())
