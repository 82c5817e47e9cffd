"""What `solve` does unasked is right, or it says that it is not."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import cvxpy_optimum, relative_error, small_problem
from hypothesis import given, strategies as st
from torch.nn.functional import adaptive_avg_pool2d

import deviopt as dv


def scan(seed=0, size=24, metal=0, views=36):
    A = 5 / size * dv.RayTransform(dv.ParallelBeam(size, np.arange(views) * np.pi / views))
    x = adaptive_avg_pool2d(torch.tensor(dv.ellipse_phantom(128, seed))[None], size)[0]
    x[size // 2 - 2 :][:3, 12:15] += metal
    counts = torch.poisson(1e5 * torch.exp(-A(x)), torch.Generator().manual_seed(seed)).clamp(min=1)
    return A, (1e5 / counts).log(), counts


@pytest.mark.parametrize("solver", ["fista", dv.PDHG(), "lbfgs"])
def test_a_named_solver_runs_to_the_accuracy(solver):
    problem = small_problem("huber_tv")
    result = dv.solve(problem, solver)
    assert result.converged
    assert relative_error(result.x, cvxpy_optimum("huber_tv", problem)[1]) < 2e-3
    assert dv.solve(problem, solver, result.iterations + 7).iterations == result.iterations + 7


@pytest.mark.parametrize("iterations", [None, 500])
def test_a_tolerance_that_stops_short_warns(iterations):
    problem = small_problem("huber_tv")
    with pytest.warns(dv.NotConvergedWarning, match="no tolerance"):
        assert dv.solve(problem, "gd", iterations, tolerance=1e-2).stopped
    with warnings.catch_warnings(action="error"):
        assert dv.solve(problem, "lbfgs", iterations, tolerance=1e-8).converged


def slope(**how):
    """Of a loss in the weight."""
    A, y, counts = scan(size=16)
    weight = torch.tensor(how.pop("weight", 1000.0), dtype=torch.float64, requires_grad=True)
    problem = dv.pwls_problem(A, y.double(), counts.double(), dv.load_prior("ridge-ct", weight))
    loss = (dv.solve(problem, **how).x - torch.tensor(dv.ellipse_phantom(16, 0))).square().sum()
    return float(torch.autograd.grad(loss, weight)[0] if loss.requires_grad else loss)


@pytest.mark.parametrize("how", [{}, {"solver": "guarded-ct", "iterations": 999, "accuracy": 1e-3}])
def test_a_run_to_an_accuracy_has_the_minimisers_gradient(how):
    weights = 999.9, 1000.1  # close, as the prior's curvature jumps at its knots
    below, above = (slope(weight=w, solver="lbfgsb_scaled", accuracy=1e-9) for w in weights)
    assert slope(differentiable=True, **how) == pytest.approx((above - below) / 0.2, rel=0.05)


def test_a_run_of_given_iterations_is_unrolled():
    below, above = (slope(weight=w, solver="fista", iterations=5) for w in (999.9, 1000.1))
    unrolled = slope(differentiable=True, solver="fista", iterations=5)
    assert unrolled == pytest.approx((above - below) / 0.2, rel=1e-4)


def test_a_minimiser_without_a_gradient_names_the_way_to_unroll():
    with pytest.raises(dv.InputError, match="iterations, but no accuracy"):
        dv.solve(dv.pwls_problem(*scan(), dv.TotalVariation(30.0)), differentiable=True)


@pytest.mark.parametrize("iterations", [None, 30])
@pytest.mark.parametrize("mode", [True, "implicit"])
@pytest.mark.parametrize("solver", ["fista", "guarded-ct", "subsets-ct"])
def test_gradients_may_be_asked_for_in_inference_mode(solver, mode, iterations):
    weight = torch.tensor(30.0, requires_grad=True)
    with torch.inference_mode():
        problem = dv.pwls_problem(*scan(size=12), dv.HuberTV(weight))
        x = dv.solve(problem, solver, iterations, differentiable=mode).x
    expected = dv.solve(dv.pwls_problem(*scan(size=12), dv.HuberTV(30.0)), solver, iterations).x
    assert relative_error(x, expected) < 1e-3


@dataclass(frozen=True)
class Posing(dv.Solver):
    """A sound solver's steps, on whatever problem it is told."""

    solver: dv.Solver
    problem: dv.Problem
    is_listed = False

    @staticmethod
    def needs(problem):
        return None

    def init(self, _, x0):
        return self.solver.init(self.problem, x0)

    def step(self, _, state):
        return self.solver.step(self.problem, state)


def lasso(weight):
    random = torch.Generator().manual_seed(0)
    A, y = torch.randn(60, 40, generator=random), torch.randn(60, generator=random)
    return dv.Problem(dv.Term(dv.LeastSquares(y), dv.MatrixOperator(A)), dv.L1(weight))


def counts(weight):
    A = dv.emission_operator(dv.RayTransform(dv.ParallelBeam(16, np.arange(24) * np.pi / 24)))
    return dv.pet_problem(
        A, (200 * scan(size=16)[1][:24]).relu().round(), 1.0, dv.TotalVariation(weight / 50)
    )


CASES = {
    "lasso": (lasso, dv.FISTA(restart=True)),
    "Huber-TV": (
        lambda w: dv.pwls_problem(*scan(size=16), dv.HuberTV(100 * w)),
        dv.LBFGSB(scaling=1),
    ),
    "TV": (
        lambda w: dv.pwls_problem(*scan(size=16), dv.TotalVariation(100 * w)),
        dv.PDHG(diagonal=True),
    ),
    "counts": (counts, dv.PDHG(diagonal=True)),
}


@pytest.mark.filterwarnings("ignore::deviopt.NotConvergedWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_solver_of_ones_own_converges_only_if_it_is_right(case):
    pose, solver = CASES[case]
    right = dv.solve(problem := pose(1.0), Posing(solver, problem))
    wrong = dv.solve(problem, Posing(solver, pose(2.0)), 2 * right.iterations, accuracy=1e-3)
    unasked = dv.solve(problem, Posing(solver, pose(2.0)), 2 * right.iterations)
    assert right.converged
    assert not any([wrong.converged, wrong.stopped, unasked.converged])
    assert wrong.error == pytest.approx(relative_error(wrong.x, right.x), rel=0.3)


def test_a_subclass_does_not_inherit_the_trust_in_its_parent():
    class Wrong(dv.ISTA):
        is_listed = False

        def step(self, problem, state):
            return super().step(lasso(5.0), state)

    with pytest.warns(dv.NotConvergedWarning, match="Check its steps"):
        assert not dv.solve(lasso(1.0), Wrong()).converged


@pytest.mark.parametrize("prior", [dv.HuberTV(30.0), dv.TotalVariation(30.0)])
def test_a_solver_that_crawls_has_not_converged(prior):
    A, y, weights = scan()
    problem, crawling = (
        dv.pwls_problem(A, y.double(), weights.double(), prior),
        dv.PDHG(tau=1e-15, sigma=1e2),
    )
    with pytest.warns(dv.NotConvergedWarning):
        assert not dv.solve(problem, crawling, 300, accuracy=1e-3).converged


@pytest.mark.filterwarnings("ignore::deviopt.NotConvergedWarning")
def test_a_sample_that_fails_is_handed_over_alone():
    (A, y, weights), (_, other, its_weights) = (
        scan(1, 40, metal=30, views=60),
        scan(1, 40, views=60),
    )
    prior = dv.TotalVariation(30.0)
    both = dv.pwls_problem(
        A, torch.stack([y, 1e-6 * other]), torch.stack([weights, its_weights]), prior
    )
    result = dv.solve(both, iterations=700)
    best = dv.solve(
        dv.pwls_problem(A, y.double(), weights.double(), prior), "pdhg_diagonal", accuracy=2e-4
    ).x
    assert result.diagnostics["handed_over"][-1].tolist() == [False, True]
    assert result.converged[0]
    assert relative_error(result.x[0], best) < 3e-3


def test_the_hand_over_to_a_proof_falls_within_every_default_run():
    from deviopt.tomography.measured.recipes import RECIPES

    limits = [
        one.iterations for beam in RECIPES.values() for one in beam.values() if not one.solver
    ]
    assert max(dv.load_solver(name).learned for name in ("subsets-ct", "subsets-pet")) < min(limits)


KERNELS = {
    "box": torch.ones(5, 5) / 25,
    "shift": torch.eye(5) * torch.eye(5)[0],
    "sharpening": torch.tensor([[-0.2, 1.4, -0.2]]),
}


@pytest.mark.parametrize("kernel", KERNELS)
@given(seed=st.integers(0, 99), background=st.sampled_from([0.01, 2.0]))
def test_counts_of_any_operator_have_a_finite_and_feasible_start(kernel, seed, background):
    A, x = (
        dv.Convolution((32, 32), KERNELS[kernel]),
        100 * torch.tensor(dv.ellipse_phantom(32, seed)),
    )
    y = torch.poisson(A(x).relu() + background, torch.Generator().manual_seed(seed))
    problem = dv.pet_problem(A, y, background, dv.TotalVariation(0.02))
    for start in problem.starts:
        assert dv.solve(problem, dv.PDHG(), 0, x0=start).objective.isfinite()


def test_poisson_deconvolution_needs_no_setting():
    A = dv.Convolution((32, 32), KERNELS["box"])
    y = torch.poisson(A(100 * torch.tensor(dv.ellipse_phantom(32, 1)) + 5))
    problem = dv.pet_problem(A, y, 2.0, dv.TotalVariation(0.02))
    best = dv.solve(problem, dv.PDHG(), x0="flat", accuracy=2e-4).x
    assert relative_error(dv.solve(problem).x, best) < 3e-3


@pytest.mark.parametrize("constraint", [dv.Box(0.2, 0.7), dv.L2Ball(radius=1.0)])
@pytest.mark.parametrize("start", ["zero", "fbp"])
def test_a_named_start_meets_a_constraint_on_x(start, constraint):
    problem = dv.Problem(small_problem("huber_tv").data, constraint)
    assert dv.solve(problem, "fista", 0, x0=start).objective.isfinite()
