"""Every solver against CVXPY, and the rivals against SciPy and closed forms."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import torch
from catalogue import inputs
from helpers import cvxpy_optimum, dense, problem_of, small_problem

import deviopt as dv

pytestmark = pytest.mark.filterwarnings("ignore:Level value")
SMOOTH, EVERY = ["huber_tv", "tikhonov"], ["huber_tv", "wavelet", "nonnegative"]
SOLVERS = {
    "gd": (dv.GradientDescent, SMOOTH),
    "ista": (dv.ISTA, EVERY),
    "nesterov": (dv.Nesterov, SMOOTH),
    "nesterov, restart": (lambda: dv.Nesterov(restart=True), SMOOTH),
    "fista": (dv.FISTA, EVERY),
    "subbands": (dv.SubbandFISTA, ["wavelet"]),
    "pogm": (dv.POGM, EVERY),
    "lbfgs": (dv.LBFGS, SMOOTH),
    "lbfgs, fourier": (lambda: dv.LBFGS(precondition=True), SMOOTH),
    "3mg": (dv.MemoryGradient, SMOOTH),
    "cg": (dv.ConjugateGradient, ["tikhonov"]),
    "deviation gradient": (dv.DeviationGradient, ["huber_tv"]),
    "deviation forward-backward": (dv.DeviationForwardBackward, EVERY),
    "guard": (lambda: dv.Guarded(lambda x, gradient: x - gradient), EVERY),
    "guarded, untrained": (dv.GuardedSmooth, SMOOTH),
} | {
    name: (partial(dv.load_solver, name), ["wavelet" if "wavelet" in name else "huber_tv"])
    for name in dv.shipped_solvers()
    if not name.startswith("primal-dual")
}


@cache
def judged(kind, operator="ray"):
    problem = small_problem(kind, size=8)
    if operator == "matrix":
        A = dv.MatrixOperator(np.random.default_rng(0).normal(size=(150, 64)), (8, 8)).normalized()
        problem = problem_of(kind, A, A(torch.tensor(dv.ellipse_phantom(8, 0)).double()) + 0.01)
    return problem, cvxpy_optimum(kind, problem)[0]


@pytest.mark.parametrize(
    ("name", "kind", "operator"),
    [
        (name, kind, operator)
        for name, (_, kinds) in SOLVERS.items()
        for kind in kinds
        for operator in ("ray", "matrix")
        if operator == "ray" or not name.startswith("subsets")  # a matrix has no views to split
    ],
)
@pytest.mark.slow
def test_every_solver_reaches_cvxpys_optimum(name, kind, operator):
    problem, optimum = judged(kind, operator)
    gap = 1e-4 if name.startswith("deviation-") else 1e-5  # at α = 0.999 the last decade is slow
    result = dv.solve(problem, SOLVERS[name][0](), 5000, target=optimum * (1 + 0.9 * gap))
    assert float(problem.objective(result.x)) == pytest.approx(optimum, rel=gap)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_sample_does_not_depend_on_its_batch(name):
    make, [kind, *_] = SOLVERS[name]
    solver, together = (
        make().double() if "dev" in name else make(),
        small_problem(kind, batch=(2, 2)),
    )
    together = problem_of(kind, together.operator, together.y * torch.tensor([1, 50]).view(2, 1, 1))
    alone = problem_of(kind, together.operator, together.y[1, 0])
    runs = [dv.solve(problem, solver, 6) for problem in (together, alone)]
    torch.testing.assert_close(runs[0].x[1, 0], runs[1].x, atol=1e-4, rtol=0)
    assert runs[0].objective.shape == (7, 2, 2)
    torch.testing.assert_close(runs[0].objective[-1], together.objective(runs[0].x))


@pytest.mark.parametrize("name", SOLVERS)
def test_float32_stays_at_the_optimum_and_zero_data_gives_zero(name):
    make, [kind, *_] = SOLVERS[name]
    exact, optimum = judged(kind)
    y = torch.stack([exact.y.float(), torch.zeros(16, 16)])
    x0 = torch.stack([dv.solve(exact, dv.FISTA(restart=True), 500).x, torch.zeros(8, 8)])
    result = dv.solve(problem_of(kind, exact.operator, y), make(), 120, x0=x0)
    assert float(result.objective[-1, 0]) == pytest.approx(optimum, rel=1e-5)
    assert not result.x[1].any()


def test_nesterov_is_the_textbook_iteration():
    problem = small_problem("huber_tv")
    x = w = problem.zeros()
    t = 1
    for _ in range(8):
        new, t_next = (
            w - torch.func.grad(problem.objective)(w) / problem.lipschitz,
            (1 + (1 + 4 * t * t) ** 0.5) / 2,
        )
        x, w, t = new, new + (t - 1) / t_next * (new - x), t_next
    torch.testing.assert_close(dv.solve(problem, dv.Nesterov(), 8).x, x)


def test_lbfgs_keeps_pace_with_scipys():
    problem, values = small_problem("huber_tv", size=32), []

    def value_and_gradient(flat):
        point = problem.point(torch.tensor(flat).view(32, 32))
        values.append(float(problem.value(point)))
        return values[-1], problem.gradient(point).flatten().numpy()

    options = {"maxcor": 10, "ftol": 1e-15, "gtol": 1e-12}
    best = scipy.optimize.minimize(
        value_and_gradient, np.zeros(1024), jac=True, method="L-BFGS-B", options=options
    ).fun
    ours = dv.solve(problem, dv.LBFGS(), 200).objective
    assert float(ours[-1]) == pytest.approx(best, rel=1e-10)
    theirs_needed, ours_needed = (
        np.argmax(np.array(v) <= best * (1 + 1e-6)) for v in (values, ours.tolist())
    )
    assert ours_needed <= 1.1 * theirs_needed


def test_conjugate_gradients_follow_scipys():
    problem = small_problem("tikhonov", size=8)
    A, D = dense(problem.operator), dense(problem.smooth[0].operator)
    expected, _ = scipy.sparse.linalg.cg(
        A.T @ A + 0.075 * D.T @ D, A.T @ problem.y.flatten().numpy(), maxiter=6
    )
    np.testing.assert_allclose(
        dv.solve(problem, dv.ConjugateGradient(), 6).x.flatten(), expected, atol=1e-7
    )


def test_subband_curvatures_majorise_the_hessian():
    from deviopt.solvers.gradient.hessian_models import subband_curvatures

    problem = small_problem("wavelet")
    analysed = dense(problem.operator @ problem.nonsmooth[0].operator.T)
    curvatures = subband_curvatures(problem.data, "sym5", 2).flatten().numpy()
    assert 0.9 < 2 * np.linalg.norm(analysed / np.sqrt(curvatures), 2) ** 2 <= 1


def test_conjugate_gradients_stay_put_long_after_float32_has_converged():
    values = {key: value.float() for key, value in inputs(batch=(2,)).items()}
    A = dv.MatrixOperator(values["matrix"], (6, 6), (6, 8))
    problem = dv.tikhonov_problem(A, values["data"], 0.02)
    early, late = (dv.solve(problem, dv.ConjugateGradient(), n).x for n in (30, 400))
    torch.testing.assert_close(early, late, atol=1e-5, rtol=0)


@pytest.mark.parametrize("scan", [{}, {"beam": "fan"}, {"views": 20}])
def test_the_modelled_subband_curvatures_are_near_the_true_ones(scan):
    from deviopt.solvers.gradient import hessian_models

    data = dv.Term(dv.LeastSquares(), dv.Scanner(48, **scan).operator)
    rough = hessian_models.modelled_subband_curvatures(data, "sym5", 3)
    true = hessian_models.subband_curvatures(data, "sym5", 3)
    torch.testing.assert_close(rough, true, rtol=0.5, atol=0)
