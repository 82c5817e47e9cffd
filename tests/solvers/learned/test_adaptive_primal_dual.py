"""The primal-dual solver whose steps are learned, on weighted and constrained TV."""

from functools import cache

import cvxpy
import numpy as np
import pytest
import torch
from helpers import dense
from hypothesis import given, settings, strategies as st

import deviopt as dv
from deviopt.tomography.ct.scanner import usual_prior

N, WEIGHT = 8, 30.0


def weighted(size, prior=None, nonnegative=True, **scan):
    scanner = dv.WeightedScanner(size, **{"photons": 1e4} | scan)
    data = scanner.measure(torch.tensor(dv.ellipse_phantom(2 * size, 3)).double(), seed=0)
    prior = prior or usual_prior("tv", scanner)
    return dv.pwls_problem(scanner.operator, *data, prior, nonnegative=nonnegative)


def with_random_weights(size, seed):
    torch.manual_seed(seed)
    solver = dv.AdaptivePrimalDual(learned=6)
    for parameter in solver.parameters():
        parameter.data = size * torch.randn_like(parameter)
    return solver


@cache
def judged():
    problem = weighted(N, dv.TotalVariation(WEIGHT))
    x, D = cvxpy.Variable(N * N), dense(dv.FiniteDifferences((N, N)))
    residual = dense(problem.operator) @ x - problem.y.flatten().numpy()
    fit = problem.data.function.weight.flatten().numpy() @ cvxpy.square(residual)
    edges = cvxpy.sum(cvxpy.norm(cvxpy.reshape(D @ x, (2, N * N), order="C"), axis=0))
    return problem, cvxpy.Problem(cvxpy.Minimize(fit + WEIGHT * edges), [x >= 0]).solve()


@pytest.mark.cpu_only
@pytest.mark.parametrize("nonnegative", [True, False])
@settings(max_examples=4)
@given(size=st.sampled_from([0.0, 0.3, 30.0, np.nan]), seed=st.integers(0, 99))
def test_any_weights_end_in_fixed_steps_that_are_safe(nonnegative, size, seed):
    problem, solver = weighted(N, nonnegative=nonnegative), with_random_weights(size, seed)
    first, later = (dv.solve(problem, solver, n).run.state.metric for n in (7, 10))
    assert all(map(torch.equal, (*first.sigmas, first.stiffness), (*later.sigmas, later.stiffness)))
    operators = problem.operator, dv.FiniteDifferences((N, N))
    load = sum(
        dense(K).T * sigma.expand(K.output_shape).flatten().numpy() @ dense(K)
        for K, sigma in zip(operators, first.sigmas, strict=True)
    )
    steps = first.step(torch.eye(N * N).double().view(-1, N, N)).flatten(1).numpy()
    assert 0.3 < np.abs(np.linalg.eigvals(steps @ load)).max() < 1


def test_it_reaches_cvxpys_optimum():
    problem, optimum = judged()
    x = dv.solve(problem, with_random_weights(0.1, 0), 3000, target=optimum * (1 + 1e-6)).x
    assert float(problem.objective(x)) == pytest.approx(optimum, rel=2e-6)
