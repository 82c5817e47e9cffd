import math

import cvxpy
import numpy as np
import pytest
import torch
from instances import ct, differences

import deviopt as dv


def blocks(beta, weight=0.5):
    random, truth = np.random.default_rng(0), np.zeros((10, 10))
    truth[2:7, 3:8], truth[5:9, 1:5] = 2, 1
    matrix = random.normal(size=(60, 100))
    y = matrix @ truth.ravel() + 0.3 * random.normal(size=60)
    A = dv.MatrixOperator(matrix, (10, 10))
    return dv.log_tv_problem(A, torch.tensor(y), weight, beta), matrix, y


def weighted_tv_optimum(matrix, y, weights):
    image = cvxpy.Variable((10, 10))
    fit = cvxpy.sum_squares(matrix @ cvxpy.vec(image, order="C") - y)
    penalty = weights @ cvxpy.abs(cvxpy.hstack(differences(image)))
    return cvxpy.Problem(cvxpy.Minimize(fit + penalty)).solve(cvxpy.CLARABEL), image.value


@pytest.mark.parametrize("settings", [{}, {"diagonal": True}, {"sigma": 0.2, "tau": 0.5}])
def test_with_no_differentiable_part_it_is_pdhg(settings):
    runs = [dv.solve(ct("tv")[0], kind(**settings), 40) for kind in (dv.MOCCA, dv.PDHG)]
    torch.testing.assert_close(runs[0].objective, runs[1].objective, atol=0, rtol=0)
    assert torch.equal(runs[0].x, runs[1].x)


def test_the_plain_form_is_the_papers_iteration():
    (problem, _, _), D, sigma, tau = blocks(3.0), dv.FiniteDifferences(10), 0.5, 0.004
    A, x = problem.operator, problem.zeros()
    p, q, z = 0 * problem.y, D(x), D(x)
    for _ in range(15):
        x, old = x - tau * (A.adjoint(p) + D.adjoint(q)), x
        p = (p + sigma * (A(2 * x - old) - problem.y)) / (1 + sigma / 2)
        s = 0.5 * (z.sign() / (1 + z.abs() / 3) - z.sign())
        q, before = s + (q + sigma * D(2 * x - old) - s).clamp(-0.5, 0.5), q
        z = (before - q) / sigma + D(2 * x - old)
    torch.testing.assert_close(dv.solve(problem, dv.MOCCA(sigma=sigma, tau=tau), 15).x, x)


@pytest.mark.parametrize(
    ("beta", "settings"),
    [(math.inf, {}), (3.0, {}), (3.0, {"diagonal": True}), (3.0, {"stable": True})],
)
def test_the_result_solves_the_convex_problem_with_its_own_weights(beta, settings):
    problem, matrix, y = blocks(beta)
    result = dv.solve(problem, dv.MOCCA(**settings), 10000, tolerance=1e-7)
    edges = dv.FiniteDifferences(10)(result.x).abs().flatten().numpy()
    weights = 0.5 / (1 + edges / beta)
    optimum, minimiser = weighted_tv_optimum(matrix, y, weights)
    ours = np.sum((matrix @ result.x.flatten().numpy() - y) ** 2) + weights @ edges
    assert result.stopped
    assert ours == pytest.approx(optimum, rel=1e-4)
    np.testing.assert_allclose(result.x, minimiser, atol=1e-3)


def test_a_non_convex_term_on_x_itself_reaches_its_closed_form():
    y = torch.tensor([3.0, 0.1, -2.0], dtype=torch.float64)
    problem = dv.Problem(dv.Term(dv.LeastSquares(y), dv.Identity((3,))), dv.LogL1(1.0, 1.0))
    size = (y.abs() - 1 + ((y.abs() + 1) ** 2 - 2).relu().sqrt()) / 2
    expected = y.sign() * size * (y.abs() > 0.5)
    torch.testing.assert_close(dv.solve(problem, dv.MOCCA(), 300).x, expected)


def test_convex_solvers_refuse_log_tv_and_point_to_mocca():
    for solver in (dv.PDHG(), dv.FISTA()):
        with pytest.raises(dv.InputError, match="Solvers that fit: MOCCA"):
            dv.solve(blocks(3.0)[0], solver)
