"""The guarantees hold under hostile networks, and fail without the bounds."""

import contextlib
from functools import cache

import numpy as np
import pytest
import torch
from helpers import small_problem
from hypothesis import given, strategies as st

import deviopt as dv

ROUNDING = 1e-11
HOSTILE = {  # each maps a network's input channels to its output
    "random": lambda c: torch.randn_like(c[:, :1]),
    "huge": lambda c: 1e30 * torch.randn_like(c[:, :1]),
    "overflowing": lambda c: torch.full_like(c[:, :1], 1e200),
    "uphill": lambda c: -1e6 * c[:, 1:3].sum(1, keepdim=True),
    "overshooting": lambda c: 1e6 * c[:, 1:3].sum(1, keepdim=True),
    "nan": lambda c: torch.full_like(c[:, :1], np.nan),
    "infinite": lambda c: np.inf * torch.randn_like(c[:, :1]),
}
PROPOSERS = {
    "nan": lambda x, g: x * np.nan,
    "huge": lambda x, g: x + 1e150,
    "uphill": lambda x, g: x + g,
    "standing still": lambda x, g: x,
    "creeping": lambda x, g: x - 0.03 * g,
    "random": lambda x, g: x - 2 * torch.rand_like(x) * g,
    "in place": lambda x, g: x.add_(g.mul_(5)),
}


class Network(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@cache
def solved(kind, seed):
    problem = small_problem(kind, seed, size=8)
    result = dv.solve(problem, dv.FISTA(restart=True), 1500, tolerance=1e-13)
    return problem, result.objective[-1], result.x


def expecting_a_warning(bounded):
    return contextlib.nullcontext() if bounded else pytest.warns(dv.NoGuaranteeWarning)


def gradient_guarantee_holds(name, alpha, seed, bounded=True):
    problem, optimum, minimiser = solved("huber_tv", seed)
    with expecting_a_warning(bounded):
        solver = dv.DeviationGradient(alpha, network=Network(HOSTILE[name]), bounded=bounded)
    F = dv.solve(problem, solver, 40).objective
    rate = torch.cumprod(1 - (1 - alpha) / (torch.arange(40) + 2), 0)
    bound = minimiser.square().sum() * problem.lipschitz / 2 * rate
    return bool((F.diff() <= ROUNDING).all() and (F[1:] - optimum <= bound).all())


def forward_backward_guarantee_holds(name, alpha, step_size, seed, kind, bounded=True):
    networks = Network(HOSTILE[name]), Network(HOSTILE[name])
    with expecting_a_warning(bounded):
        solver = dv.DeviationForwardBackward(
            alpha, step_size=step_size, networks=networks, bounded=bounded
        )
    result = dv.solve(solved(kind, seed)[0], solver, 40)
    V = result.diagnostics["lyapunov"]
    return bool((V.diff() <= ROUNDING).all() and (result.objective[1:] <= V + ROUNDING).all())


@pytest.mark.parametrize("name", HOSTILE)
@given(alpha=st.sampled_from([0, 0.5, 0.9, 0.999]), seed=st.integers(0, 2))
def test_f_never_rises_and_keeps_its_rate(name, alpha, seed):
    assert gradient_guarantee_holds(name, alpha, seed)


@pytest.mark.parametrize("name", HOSTILE)
@given(
    alpha=st.sampled_from([0.5, 0.999]),
    step_size=st.floats(0.1, 1.9),
    seed=st.integers(0, 2),
    kind=st.sampled_from(["wavelet", "nonnegative"]),
)
def test_v_never_rises_and_bounds_f(name, alpha, step_size, seed, kind):
    assert forward_backward_guarantee_holds(name, alpha, step_size, seed, kind)


@pytest.mark.parametrize("name", HOSTILE)
def test_the_same_checks_fail_for_the_unbounded_ablation(name):
    assert not gradient_guarantee_holds(name, 0.9, 0, bounded=False)
    assert not forward_backward_guarantee_holds(name, 0.9, 1.0, 0, "wavelet", bounded=False)


@pytest.mark.parametrize("kind", [dv.DeviationGradient, dv.DeviationForwardBackward])
def test_only_the_bounded_scheme_itself_is_trusted_to_settle_on_a_minimiser(kind):
    class Changed(kind):
        pass

    assert kind().is_consistent
    assert not Changed().is_consistent
    with pytest.warns(dv.NoGuaranteeWarning):
        assert not kind(bounded=False).is_consistent


def test_zero_deviations_give_gd_and_ista():
    zero = Network(lambda c: 0 * c[:, :1])
    for kind, learned, plain in (
        ("huber_tv", dv.DeviationGradient(network=zero), dv.GradientDescent()),
        ("wavelet", dv.DeviationForwardBackward(networks=(zero, zero)), dv.ISTA()),
    ):
        runs = [dv.solve(small_problem(kind), solver, 10) for solver in (learned, plain)]
        torch.testing.assert_close(runs[0].x, runs[1].x, atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", PROPOSERS)
@given(
    sigma=st.sampled_from([0.01, 0.1, 1]),
    seed=st.integers(0, 2),
    kind=st.sampled_from(["huber_tv", "wavelet"]),
)
def test_the_guard_holds_any_proposer_to_its_rate(name, sigma, seed, kind):
    problem, optimum, minimiser = solved(kind, seed)
    solver, L = dv.Guarded(Network(PROPOSERS[name]), sigma, refresh=7), problem.lipschitz
    states = [solver.init(problem, problem.zeros())]
    for _ in range(25):
        states.append(solver.step(problem, states[-1]))
    gaps = torch.stack([problem.objective(state.x) for state in states]) - optimum
    radius = max((state.x - minimiser).norm() for state in states)
    promised = torch.minimum(gaps / 2, gaps**2 / (2 * L * radius**2))
    assert (gaps[1:] <= (gaps - sigma * promised)[:-1] + ROUNDING).all()


@pytest.mark.cpu_only
def test_the_guard_decides_per_sample_and_records_it():
    problem = small_problem("huber_tv", batch=(2,))
    factors = torch.tensor([0.35, np.nan]).view(2, 1, 1)
    result = dv.solve(problem, dv.Guarded(lambda x, g: x - factors * g), 5)
    assert result.diagnostics["rejected"].tolist() == [[False, True]] * 5
    torch.testing.assert_close(result.x[1], dv.solve(problem, dv.GradientDescent(), 5).x[1])


@pytest.mark.parametrize("kind", ["huber_tv", "wavelet"])
def test_the_guard_does_not_stall_on_float32_rounding(kind):
    _, optimum, _ = solved(kind, 0)
    problem = small_problem(kind, size=8, dtype=torch.float32)
    result = dv.solve(problem, dv.Guarded(PROPOSERS["standing still"]), 1500)
    assert float(result.objective[-1]) == pytest.approx(float(optimum), rel=2e-6)
    assert result.objective.diff().max() <= 2e-6 * optimum


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_reduced_precision_reaches_only_the_network(precision):
    seen, solver = [], dv.DeviationGradient(0.999, precision=precision)
    solver.network.convolutions[1].register_forward_hook(lambda *call: seen.append(call[2].dtype))
    result = dv.solve(small_problem("huber_tv", dtype=torch.float32), solver, 10)
    assert set(seen) == {getattr(torch, precision)}
    assert result.x.dtype == torch.float32
    assert (result.diagnostics["radius_used"] <= 1 + 1e-6).all()
    assert (result.objective.diff() < 0).all()


@pytest.mark.parametrize("kind", [dv.DeviationGradient, dv.DeviationForwardBackward])
@pytest.mark.parametrize("alpha", [1, 1.5, -0.1, np.nan])
def test_alpha_must_be_below_one(kind, alpha):
    with pytest.raises(dv.InputError, match="alpha < 1"):
        kind(alpha=alpha)


@pytest.mark.parametrize("fault", ["adjoint", "norm"])
def test_the_guard_says_so_when_even_its_plain_step_raises_f(fault):
    matrix = torch.randn(30, 20).double()
    with pytest.warns(dv.NoGuaranteeWarning):
        A = (
            dv.as_operator(matrix, norm=1.0)
            if fault == "norm"
            else dv.as_operator(matrix.mv, matrix.T.flip(0).mv, (20,))
        )
    problem = dv.Problem(dv.Term(dv.LeastSquares(torch.randn(30).double()), A))
    with pytest.warns(dv.NoGuaranteeWarning, match="plain step raises F"):
        result = dv.solve(problem, dv.Guarded(PROPOSERS["standing still"]), 100)
    assert result.objective.max() <= result.objective[0] * (1 + 1e-5)


@pytest.mark.filterwarnings("error::deviopt.NoGuaranteeWarning")
def test_rounding_at_an_exact_fit_is_no_rise():
    A = dv.MatrixOperator(torch.randn(60, 10))
    problem = dv.Problem(dv.Term(dv.LeastSquares(A(100 * torch.rand(8, 10))), A))
    result = dv.solve(problem, dv.Guarded(PROPOSERS["random"]), 300)
    assert (result.objective[-1] < 1e-11 * result.objective[0]).all()
