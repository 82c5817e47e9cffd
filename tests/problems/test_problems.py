import numpy as np
import pytest
import torch
from helpers import cvxpy_optimum, small_problem

import deviopt as dv

A = dv.Scanner(16).operator


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("kind", ["huber_tv", "wavelet", "tikhonov"])
def test_the_objective_is_cvxpys(kind):
    problem = small_problem(kind, size=8)
    value, x = cvxpy_optimum(kind, problem)
    assert float(problem.objective(x)) == pytest.approx(value, rel=1e-6)


def test_the_papers_constants():
    y = torch.ones(2, 3, 32, 32)
    assert dv.huber_tv_problem(A, y).lipschitz == pytest.approx(3.2)
    problem = dv.wavelet_problem(A, y)
    assert problem.lipschitz == pytest.approx(2)
    value = problem.objective(problem.zeros())
    assert (value.shape, value.dtype) == ((2, 3), torch.float64)


def test_the_gradient_is_autograds():
    problem, x = small_problem("huber_tv"), torch.rand(16, 16, dtype=torch.float64) / 30
    torch.testing.assert_close(
        problem.gradient(problem.point(x)), torch.func.grad(problem.objective)(x)
    )


@pytest.mark.parametrize(
    ("y", "settings", "cause"),
    [
        (torch.ones(32, 31), {}, r"shape \(32, 31\).*\(32, 32\)"),
        (torch.full((32, 32), np.nan), {}, "1024 non-finite"),
        (torch.ones(32, 32), {"weight": -1}, "weight"),
        (torch.ones(32, 32), {"delta": 0}, "delta"),
    ],
)
def test_bad_input_is_named(y, settings, cause):
    with pytest.raises(dv.InputError, match=cause):
        dv.huber_tv_problem(A, y, **settings)
