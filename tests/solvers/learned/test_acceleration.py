"""The accelerated guard keeps its bound under hostile proposers, where plain steps break it."""

from functools import cache

import cvxpy
import numpy as np
import pytest
import torch
from helpers import problem_of, small_problem
from hypothesis import given, settings, strategies as st

import deviopt as dv

ITERATIONS = 200
PROPOSERS = {
    "nan": lambda x, g: x * np.nan,
    "standing still": lambda x, g: x,
    "lazy": lambda x, g: x - 0.02 * g,
    "uphill": lambda x, g: x + g,
    "random": lambda x, g: x - torch.rand_like(x) * g / 2,
}


@cache
def worst_quadratic():
    """Nesterov's: no first-order method reaches more than one further entry in a step."""
    size = 2 * ITERATIONS + 1
    matrix, y = np.eye(size + 1, size) - np.eye(size + 1, size, -1), np.eye(size + 1)[0]
    problem = dv.Problem(dv.Term(dv.LeastSquares(torch.tensor(y)), dv.MatrixOperator(matrix)))
    return problem, 1 / (size + 1), 1 - np.arange(1, size + 1) / (size + 1)


@cache
def lasso():
    random = np.random.default_rng(0)
    matrix = np.linalg.qr(random.normal(size=(60, 60)))[0] * np.logspace(0, -2.5, 60)
    y, x = matrix @ (random.normal(size=60) * (random.random(60) < 0.7)), cvxpy.Variable(60)
    program = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(matrix @ x - y) + 1e-5 * cvxpy.norm1(x))
    )
    problem = dv.Problem(
        dv.Term(dv.LeastSquares(torch.tensor(y)), dv.MatrixOperator(matrix)), dv.L1(1e-5)
    )
    return problem, program.solve(cvxpy.CLARABEL), x.value


def share_of_the_bound(make, solver, theta=1.0):
    problem, optimum, minimiser = make()
    F, n = dv.solve(problem, solver, ITERATIONS).objective, torch.arange(1, ITERATIONS + 1)
    assert F.diff().max() <= 1e-14
    return ((F[1:] - optimum) * theta * n**2 / (2 * problem.lipschitz * (minimiser**2).sum())).max()


@pytest.mark.parametrize("make", [worst_quadratic, lasso])
@pytest.mark.parametrize("name", PROPOSERS)
@settings(max_examples=2)
@given(theta=st.sampled_from([1, 0.5]), sigma=st.sampled_from([0.1, 0.01, 1]))
def test_the_bound_holds_for_any_proposer(make, name, theta, sigma):
    solver = dv.Guarded(PROPOSERS[name], sigma, accelerated=True, theta=theta)
    assert share_of_the_bound(make, solver, theta) <= 1


@pytest.mark.parametrize("make", [worst_quadratic, lasso])
def test_plain_steps_break_it(make):
    assert share_of_the_bound(make, dv.Guarded(PROPOSERS["standing still"])) > 1


@pytest.mark.parametrize("kind", ["huber-tv", "wavelet"])
def test_a_good_proposer_pays_at_most_15_percent_more(kind):
    problem = small_problem(kind.replace("-", "_"), size=32, dtype=torch.float32)
    proposer = dv.load_solver(f"guarded-{kind}-512").proposer
    plain, fast = (
        dv.solve(problem, dv.Guarded(proposer, accelerated=a), 15) for a in (False, True)
    )
    target = plain.objective[-1] * (1 + 1e-5)
    first, second = (run.operator_calls[run.objective <= target][0] for run in (plain, fast))
    assert second <= 1.15 * first


@pytest.mark.cpu_only
def test_each_sample_catches_up_on_its_own_and_the_setting_is_saved(tmp_path):
    problem, lengths = (
        small_problem("nonnegative", batch=(2,)),
        torch.tensor([0.3, 0.0]).view(2, 1, 1),
    )
    both = dv.solve(
        problem, dv.Guarded(lambda x, g: (x - lengths * g).relu(), accelerated=True), 30
    )
    alone = problem_of("nonnegative", problem.operator, problem.y[1])
    second = dv.solve(alone, dv.Guarded(PROPOSERS["standing still"], accelerated=True), 30)
    torch.testing.assert_close(both.x[1], second.x)
    assert torch.equal(both.diagnostics["caught_up"][:, 1], second.diagnostics["caught_up"])
    assert second.diagnostics["caught_up"].any()
    dv.save_solver(
        dv.Guarded(dv.MomentumProposer(), accelerated=True, theta=0.5), tmp_path / "s.pt"
    )
    assert dv.load_solver(tmp_path / "s.pt").theta == 0.5
