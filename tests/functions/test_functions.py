import cvxpy
import numpy as np
import pytest
import scipy.optimize
import torch
from cvxpy.transforms import indicator
from hypothesis import given, strategies as st
from instances import KAPPA, relative_differences

import deviopt as dv


def water_level(sizes, volume):
    if sizes.sum() <= volume:
        return 0
    return scipy.optimize.brentq(lambda t: (sizes - t).clip(0).sum() - volume, 0, 3, xtol=1e-13)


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
        lambda u: indicator([u >= 0]),
        lambda z, s: np.minimum(z, 0),
    ),
    "box": (
        dv.Box(-1, 0.5),
        lambda u: indicator([u >= -1, u <= 0.5]),
        lambda z, s: np.maximum(z - 0.5 * s, 0) + np.minimum(z + s, 0),
    ),
    "l2 ball": (
        dv.L2Ball(1.5, torch.tensor(DATA)),
        lambda u: indicator([cvxpy.norm(u - DATA) <= 1.5 + 1e-12]),
        lambda z, s: (v := z - s * DATA) * max(1 - 1.5 * s / np.linalg.norm(v), 0),
    ),
    "l1 ball": (
        dv.L1Ball(2.0),
        lambda u: indicator([cvxpy.norm1(u) <= 2 + 1e-12]),
        lambda z, s: z.clip(-(level := water_level(abs(z), 2 * s)), level),
    ),
    "group l1": (
        dv.GroupL1(0.8, axes=[-1]),
        lambda u: 0.8 * cvxpy.norm(u),
        lambda z, s: z * 0.8 / max(np.linalg.norm(z), 0.8),
    ),
    "kullback-leibler": (
        dv.KullbackLeibler(torch.tensor(DATA), 0.3),
        lambda u: cvxpy.sum(u + 0.3) - DATA @ cvxpy.log(u + 0.3),
        lambda z, s: (z + 1 + 0.3 * s - np.sqrt((z - 1 + 0.3 * s) ** 2 + 4 * s * DATA)) / 2,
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
    moreau = actual + step * function.prox(torch.tensor(z / step), 1 / step)
    np.testing.assert_allclose(moreau, z, atol=1e-9)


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


@given(gamma=st.floats(0, 3), seed=st.integers(0, 99))
def test_the_relative_difference_prior_and_its_derivatives(gamma, seed):
    x, kappa = np.random.default_rng(seed).uniform(0, 2, (3, 4)), KAPPA[:3, :4]
    prior, z = dv.RelativeDifference(0.7, gamma, 0.1, torch.tensor(kappa)), torch.tensor(x)
    assert float(prior(z)) == pytest.approx(relative_differences(x, 0.7, gamma, 0.1, kappa))
    torch.testing.assert_close(prior.gradient(z), torch.func.grad(prior)(z))
    hessian = torch.autograd.functional.hessian(prior, z).view(12, 12)
    torch.testing.assert_close(prior.hessian_diagonal(z).flatten(), hessian.diagonal())


@given(z=points)
def test_log_l1_is_its_convex_part_plus_a_remainder_with_the_given_slope(z):
    function, z = dv.LogL1(0.4, 2.0), torch.tensor(z)
    convex, slope = function.convex_model(z)
    assert float(function(z)) == pytest.approx(0.8 * np.log1p(z.abs().numpy() / 2).sum())
    torch.testing.assert_close(slope, torch.func.grad(lambda u: function(u) - convex(u))(z))


def test_negative_counts_are_refused():
    with pytest.raises(dv.InputError, match="must not be negative, but 1 values are"):
        dv.KullbackLeibler(torch.tensor([3.0, -1.0]))
