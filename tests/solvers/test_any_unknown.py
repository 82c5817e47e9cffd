"""Vectors, channels, volumes and complex numbers, with weights, against CVXPY."""

from functools import cache

import cvxpy
import numpy as np
import pytest
import pywt
import torch
from catalogue import PROBLEMS, SOLVERS, inputs, pairs, solver_named

import deviopt as dv
from deviopt.solvers.primal_dual.steps import StepSettings

UNKNOWNS = {
    "vector": ((8,), False),
    "complex vector": ((8,), True),
    "channels": ((2, 4, 4), False),
    "complex image": ((4, 4), True),
    "complex volume": ((2, 2, 4), True),
}
PRIORS = ("ridge", "huber-tv", "wavelet", "tv")
NONNEGATIVE_ONLY = {"mlem", "osem", "osem without prior", "svrg", "bsrem", "os-momentum", "os-lalm"}
IMAGES_ONLY = {
    "guarded subsets",
    "guarded smooth",
    "guarded wavelet",
    "deviation primal-dual",
    "adaptive primal-dual",
}


def matrix_of(function, shape):
    return np.array([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def haar(x):
    axes = (-2, -1)[-x.ndim :]
    return np.concatenate([band.ravel() for band in pywt.dwtn(x, "haar", axes=axes).values()])


@cache
def posed(unknown, prior):
    shape, is_complex = UNKNOWNS[unknown]
    size, random = np.prod(shape), np.random.default_rng(0)

    def draw(*sizes):
        return random.normal(size=sizes) + (1j * random.normal(size=sizes) if is_complex else 0)

    matrix, y = draw(3 * size, size) / size**0.5, draw(3 * size)
    weights, x = random.uniform(0.5, 1.5, 3 * size), cvxpy.Variable(size, complex=is_complex)
    steps = [
        matrix_of(lambda e, a=a: np.diff(e, axis=a, append=e.take([-1], a)), shape) @ x
        for a in (-2, -1)[-len(shape) :]
    ]
    ours, theirs = {
        "ridge": (dv.LeastSquares(weight=0.5), 0.5 * cvxpy.sum_squares(x)),
        "huber-tv": (
            dv.Term(dv.Huber(0.4, 0.2), dv.FiniteDifferences(shape)),
            sum(cvxpy.sum(cvxpy.huber(cvxpy.abs(d), 0.2)) for d in steps),
        ),
        "wavelet": (
            dv.Term(dv.L1(1.0), dv.Wavelet(shape, "haar", 1)),
            cvxpy.norm1(matrix_of(haar, shape) @ x),
        ),
        "tv": (
            dv.TotalVariation(0.4),
            0.4 * cvxpy.sum(cvxpy.norm(cvxpy.abs(cvxpy.vstack(steps)), 2, axis=0)),
        ),
    }[prior]
    fit = dv.LeastSquares(torch.tensor(y), torch.tensor(weights))
    objective = cvxpy.sum_squares(cvxpy.multiply(weights**0.5, matrix @ x - y)) + theirs
    optimum = cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    return dv.Problem(dv.Term(fit, dv.MatrixOperator(matrix, shape)), ours), optimum


@pytest.mark.filterwarnings("error:.*imaginary", "error::deviopt.NoGuaranteeWarning")
@pytest.mark.parametrize("unknown", UNKNOWNS)
@pytest.mark.parametrize("name", [n for n in SOLVERS if n not in NONNEGATIVE_ONLY])
def test_every_solver_reaches_cvxpys_optimum(name, unknown):
    solver = solver_named(name)
    fitting = [prior for prior in PRIORS if not solver.needs(posed(unknown, prior)[0])]
    assert bool(fitting) != (name in IMAGES_ONLY and "vector" in unknown)
    if not solver.needs(posed(unknown, "wavelet")[0]) and not isinstance(solver, StepSettings):
        fitting = ["wavelet"]  # TV's iterative prox is slow, and has a test of its own
    for prior in fitting[-1:]:
        problem, optimum = posed(unknown, prior)
        result = dv.solve(problem, solver, 2000, target=optimum * (1 + 1e-5))
        assert result.x.dtype == problem.dtype
        assert float(problem.objective(result.x)) == pytest.approx(optimum, rel=1.1e-5)


@pytest.mark.parametrize("unknown", UNKNOWNS)
def test_the_iterative_prox_of_tv(unknown):
    problem, optimum = posed(unknown, "tv")
    result = dv.solve(problem, dv.FISTA(), 100, target=optimum * (1 + 1e-5))
    assert float(problem.objective(result.x)) == pytest.approx(optimum, rel=1.1e-5)


WEIGHTED = {name: kind for name, kind in pairs() if kind in ("tikhonov", "huber-tv")}
WEIGHTED |= {"fista, subbands": "wavelet", "guarded wavelet": "wavelet"}
del WEIGHTED["pdhg, given sigma"]  # one σ means one τ, which has to suit every sample


@pytest.mark.parametrize(("name", "kind"), WEIGHTED.items())
def test_weights_per_sample_leave_the_samples_apart(name, kind):
    values, solver = inputs(batch=(3,)), solver_named(name)
    values["data weights"] *= torch.tensor([1.0, 30.0, 0.1]).view(3, 1, 1)
    weights = torch.tensor([0.02, 0.1, 0.005]).double()

    def x(index):
        fit = dv.LeastSquares(values["data"][index], values["data weights"][index])
        prior = {
            "tikhonov": dv.Tikhonov(weights[index]),
            "huber-tv": dv.Term(dv.Huber(weights[index], 0.1), dv.FiniteDifferences(6)),
            "wavelet": dv.Term(dv.L1(weights[index]), dv.Wavelet(6, "haar", 1)),
        }[kind]
        A = dv.MatrixOperator(values["matrix"], (6, 6), (6, 8))
        return dv.solve(dv.Problem(dv.Term(fit, A), prior), solver, 9).x

    torch.testing.assert_close(x(slice(None)), torch.stack([*map(x, range(3))]), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("name", "kind"), dict(pairs()[::-1]).items())
def test_learnable_float64_inputs_leave_a_float32_problem_so(name, kind):
    values = inputs(batch=(2,))
    values["data"] = values["data"].float()
    for key in ("weight", "delta", "data weights"):
        values[key].requires_grad_()
    solver = solver_named(name, torch.float32)
    assert dv.solve(PROBLEMS[kind](values), solver, 3, differentiable=True).x.dtype == torch.float32


class Logistic(dv.Function):
    lipschitz = 0.25

    def __init__(self, labels):
        self.labels = labels

    def summands(self, z):
        return torch.nn.functional.softplus(-self.labels * z)


@pytest.mark.parametrize("make", [dv.LBFGS, dv.Nesterov, dv.CondatVu, dv.DeviationGradient])
def test_a_loss_needs_only_its_summands_and_constant(make):
    random = np.random.default_rng(0)
    features, labels = random.normal(size=(40, 5)), random.choice([-1, 1], size=(2, 40))
    fit = dv.Term(Logistic(torch.tensor(labels)), dv.MatrixOperator(features))
    with torch.inference_mode():
        result = dv.solve(dv.Problem(fit, dv.LeastSquares(weight=0.5)), make(), 200)
    assert (result.x.shape, result.x.dtype) == ((2, 5), torch.float64)
    for signs, ours in zip(labels, result.objective[-1], strict=True):
        w = cvxpy.Variable(5)
        value = cvxpy.sum(cvxpy.logistic(-cvxpy.multiply(signs, features @ w)))
        optimum = cvxpy.Problem(cvxpy.Minimize(value + cvxpy.sum_squares(w) / 2)).solve()
        assert float(ours) == pytest.approx(optimum, rel=1e-6)


def test_a_real_unknown_with_complex_data():
    A, truth = dv.as_operator(torch.fft.fft2, input_shape=4, dtype=torch.float32), torch.rand(4, 4)
    problem = dv.Problem(dv.Term(dv.LeastSquares(A(truth) + 1j), A), dv.NonNegativity())
    for solver in (dv.FISTA(), dv.PDHG()):  # an imaginary constant is no real image's spectrum
        torch.testing.assert_close(dv.solve(problem, solver, 300).x, truth, atol=1e-4, rtol=0)


def test_what_does_not_suit_the_unknown_is_refused():
    y, A = torch.ones(2, 3), dv.Identity((3,))
    with pytest.raises(dv.InputError, match="for real numbers"):
        dv.Problem(dv.Term(dv.LeastSquares(1j * y), A), dv.NonNegativity())
    with pytest.raises(dv.InputError, match="x0 must be real"):
        dv.solve(dv.Problem(dv.Term(dv.LeastSquares(y), A)), dv.FISTA(), x0=1j * y)
    with pytest.raises(dv.InputError, match="must broadcast"):
        dv.Problem(dv.Term(dv.LeastSquares(y, torch.ones(4, 1, 1)), A))
    with pytest.raises(dv.InputError, match="at least 0"):
        dv.LeastSquares(y, -y)
    with pytest.warns(UserWarning, match="reshape it to"):
        dv.Problem(dv.Term(dv.LeastSquares(torch.ones(3, 3), torch.ones(3)), A))
