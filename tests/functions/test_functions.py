import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

import deviopt as dv

DATA = np.linspace(0.1, 2, 6)
FUNCTIONS = {  # each beside its CVXPY form and its conjugate's prox in closed form
    "least squares": (
        dv.LeastSquares(torch.tensor(DATA), 1.5),
        lambda u: 1.5 * cvxpy.sum_squares(u - DATA),
        lambda z, s: (z - s * DATA) / (1 + s / 3),
    ),
    "huber": (
        dv.Huber(0.7, 0.5),
        lambda u: 0.7 * cvxpy.sum(cvxpy.huber(u, 0.5)),
        lambda z, s: np.clip(z / (1 + s * 0.5 / 0.7), -0.7, 0.7),
    ),
    "l1": (
        dv.L1(torch.tensor(DATA)),
        lambda u: DATA @ cvxpy.abs(u),
        lambda z, s: z.clip(-DATA, DATA),
    ),
    "nonnegative": (
        dv.NonNegativity(),
        lambda u: cvxpy.transforms.indicator([u >= 0]),
        lambda z, s: np.minimum(z, 0),
    ),
}
points = st.lists(st.floats(-3, 3), min_size=6, max_size=6).map(np.array)


@pytest.mark.parametrize("name", FUNCTIONS)
@given(z=points, step=st.floats(0.1, 5))
def test_value_prox_and_conjugate_prox(name, z, step):
    function, formula, conjugate_prox = FUNCTIONS[name]
    u = cvxpy.Variable(6)
    program = cvxpy.Problem(cvxpy.Minimize(step * formula(u) + cvxpy.sum_squares(u - z) / 2))
    program.solve(cvxpy.CLARABEL)
    prox = function.prox(torch.tensor(z), step)
    np.testing.assert_allclose(prox, u.value, atol=1e-3)
    u.value = prox.numpy()
    assert float(function(prox)) == pytest.approx(formula(u).value, abs=1e-9)
    actual = function.conjugate_prox(torch.tensor(z), step)
    np.testing.assert_allclose(actual, conjugate_prox(z, step), atol=1e-9)


@pytest.mark.parametrize("name", ["least squares", "huber"])
@given(z=points, other=points)
def test_gradient_and_majorant(name, z, other):
    function, z, move = FUNCTIONS[name][0], torch.tensor(z), torch.tensor(other - z)
    torch.testing.assert_close(function.gradient(z), torch.func.grad(function)(z))
    bound = function(z) + (function.gradient(z) * move + function.curvature(z) * move**2 / 2).sum()
    assert function(z + move) <= bound + 1e-9
    assert function.curvature(z).max() <= function.lipschitz


def test_a_broken_constraint_is_infinite():
    assert dv.NonNegativity()(torch.tensor([[1.0], [-1.0]]), ndim=1).tolist() == [0, np.inf]
