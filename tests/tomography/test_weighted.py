"""Weighted CT: the problem, its simulation and its classical solvers."""

from functools import cache

import cvxpy
import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import dense, relative_error
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.solvers.gradient.certainty import certainty

N = 12
SCANNER = dv.WeightedScanner(N, views=24, photons=1e4)
A, (Y, COUNTS) = (
    SCANNER.operator,
    SCANNER.measure(torch.tensor(dv.ellipse_phantom(48, 0)).double(), 0),
)
RANDOM = np.random.default_rng(0)
MASK = RANDOM.random(Y.shape) < 0.9
DISC = np.hypot(*(np.indices((N, N)) - (N - 1) / 2)) <= N / 2


def qggmrf(x, sigma, p, threshold, wrap):
    """The prior as the double sum that defines it."""
    total = 0
    for j in np.ndindex(x.shape):
        for offset in np.ndindex(3, 3):
            k = np.add(j, offset) - 1
            if offset != (1, 1) and (wrap or ((k >= 0) & (k < x.shape)).all()):
                size = abs(x[j] - x[tuple(k % x.shape)])
                t = (size / (threshold * sigma)) ** (2 - p)
                b = 1 / np.hypot(*np.subtract(offset, 1)) / (4 + 4 / 2**0.5)
                total += b * size**p / (p * sigma**p) * t / (1 + t) / 2
    return total


@given(p=st.floats(1, 2), threshold=st.floats(0.3, 3), wrap=st.booleans(), seed=st.integers(0, 99))
def test_qggmrf_is_its_definition_and_lies_below_its_parabolas(p, threshold, wrap, seed):
    x, z = torch.tensor(np.random.default_rng(seed).normal(size=(2, 4, 5)))
    term = dv.QGGMRF(3.0, 0.4, p, threshold=threshold, wrap=wrap).on((4, 5))
    assert float(term(x)) == pytest.approx(3 * qggmrf(x.numpy(), 0.4, p, threshold, wrap))
    torch.testing.assert_close(term.gradient(x), torch.func.grad(term)(x))
    curvature, move = term.function.curvature(term.operator(x)), term.operator(z - x)
    assert (
        term(z)
        <= term(x) + (term.gradient(x) * (z - x)).sum() + (curvature * move**2).sum() / 2 + 1e-9
    )
    assert curvature.max() <= term.function.lipschitz * (1 + 1e-12)


@cache
def posed():
    """With every option, and CVXPY's minimiser."""
    y = torch.where(torch.tensor(MASK), Y, torch.nan)
    options = {"mask": MASK, "support": DISC, "bounds": (None, 1.1)}
    problem = dv.pwls_problem(A, y, COUNTS, dv.HuberTV(20.0, 0.1), **options)
    image = cvxpy.Variable((N, N))
    residual = dense(A) @ cvxpy.vec(image, order="C") - Y.flatten().numpy()
    fit = cvxpy.sum_squares(cvxpy.multiply((COUNTS.numpy() * MASK).ravel() ** 0.5, residual))
    prior = 100 * sum(cvxpy.sum(cvxpy.huber(cvxpy.diff(image, axis=a), 0.1)) for a in (0, 1))
    program = cvxpy.Problem(cvxpy.Minimize(fit + prior), [image >= 0, image <= 1.1 * DISC])
    return problem, program.solve(cvxpy.CLARABEL), image.value


@pytest.mark.parametrize(
    "solver",
    [
        dv.LBFGSB(),
        dv.LBFGSB(scaling=1),
        dv.OSMomentum(1),
        dv.OSLALM(1),
        dv.SPDHG(subsets=4, diagonal=True),
    ],
    ids=["lbfgsb", "lbfgsb, scaled", "momentum", "lalm", "spdhg"],
)
def test_the_rivals_reach_cvxpys_minimiser(solver):
    problem, optimum, minimiser = posed()
    assert (minimiser[DISC] < 1e-6).any()
    assert (minimiser > 1.1 - 1e-6).any()
    result = dv.solve(problem, solver, 1500, target=optimum * (1 + 1e-7))
    assert result.objective.isfinite().all()
    assert float(problem.objective(result.x)) == pytest.approx(optimum, rel=2e-7)
    assert relative_error(result.x, minimiser) < 1e-3
    if isinstance(solver, dv.LBFGSB):
        assert result.objective.diff().max() <= 1e-12 * optimum
        assert (result.operator_calls.diff() == 2).all()


@pytest.mark.parametrize("make", [dv.OSMomentum, dv.OSLALM])
def test_subsets_speed_up_the_first_epochs(make):
    problem, optimum, _ = posed()
    one, three = (dv.solve(problem, make(count), 6) for count in (1, 3))
    assert three.objective[-1] - optimum < (one.objective[-1] - optimum) / 2
    assert (three.operator_calls.diff() - 2).abs().max() < 1e-5


@pytest.mark.parametrize("scaling", [0, 1])
def test_lbfgsb_needs_about_as_few_gradients_as_scipys(scaling):
    problem, made = dv.pwls_problem(A, Y, COUNTS, dv.QGGMRF(0.3)), []
    kappa = (certainty(problem) / COUNTS.mean()) ** (scaling / 2)

    def value_and_gradient(z):
        point = problem.point(torch.tensor(z).view(N, N) / kappa)
        made.append(float(problem.smooth_value(point)))
        return made[-1], (problem.gradient(point) / kappa).flatten().numpy()

    start = (dv.solve(problem, dv.LBFGSB(), 0).x * kappa).flatten().numpy()
    options = {"jac": True, "bounds": [(0, None)] * N**2, "options": {"ftol": 1e-14, "gtol": 0}}
    target = scipy.optimize.minimize(value_and_gradient, start, **options).fun * (1 + 1e-6)
    ours = dv.solve(problem, dv.LBFGSB(scaling=scaling), 1000, target=target)
    assert ours.stopped
    assert len(ours.objective) <= 1.2 * np.flatnonzero(np.array(made) <= target)[0]


def test_the_certainty_is_the_mean_weight_through_each_pixel():
    matrix, weights = dense(A), 2 * COUNTS.flatten().numpy()
    ours = certainty(dv.pwls_problem(A, Y, COUNTS))
    np.testing.assert_allclose(ours.flatten(), weights @ matrix / matrix.sum(0))


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_a_disc_of_water_attenuates_as_it_should_on_a_finer_grid(beam):
    scanner = dv.WeightedScanner(32, views=200, beam=beam, photons=1e5)
    disc = torch.tensor(np.hypot(*(np.indices((64, 64)) - 31.5)) <= 16).float()
    y, counts = scanner.measure(disc, seed=0)
    middle = y[:, y.shape[1] // 2]
    assert float(middle.mean()) == pytest.approx(3.5, rel=0.01)
    assert float((y[:, 0] * counts[:, 0].sqrt()).std()) == pytest.approx(1, abs=0.15)
    assert 0.005 < relative_error(scanner.operator(scanner.truth(disc)), y) < 0.05


def test_the_family_varies_and_trains():
    family = dv.WeightedCTFamily(sizes=(8, 12), priors=("huber_tv", "qggmrf"), metal=0.5)
    problems = [family(seed) for seed in range(12)]
    assert torch.equal(problems[0].y, family(0).y)
    for trait in (
        lambda p: p.shape,
        lambda p: p.y.shape[0] / p.shape[0],
        lambda p: type(p.smooth[0].function),
        lambda p: type(p.operator.unscaled()[1].geometry),
        lambda p: round(float(p.data.function.weight.max().log10())),
    ):
        assert len({trait(problem) for problem in problems}) > 1
    solver = dv.train(dv.Guarded(dv.MomentumProposer()), family, 2, unroll=2, progress=False)
    assert solver.proposer.changes.abs().max() > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y": Y / 0}, "non-finite"),
        ({"weights": -COUNTS}, "at least 0"),
        ({"mask": MASK[:3]}, "mask has shape"),
        ({"support": 0.5 * DISC}, "true and false"),
        ({"bounds": (2.0, 1.0)}, "lower ≤ upper"),
        ({"prior": dv.QGGMRF(q=1.5)}, "q = 2"),
        ({"prior": dv.QGGMRF(p=0.5)}, "p must be"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(dv.InputError, match=cause):
        dv.pwls_problem(**{"A": A, "y": Y, "weights": COUNTS} | options)


def test_a_laboratory_sample_is_small_and_its_air_does_not_read_zero():
    scanner = dv.WeightedScanner(
        16, photons=1e9, attenuation=2.0, fill=0.5, air=0.03, sees_corners=False
    )
    (y, _), truth = scanner.measure(torch.ones(32, 32), 0), scanner.truth(torch.ones(32, 32))
    assert y.shape[-1] == 16
    assert truth.sum() == pytest.approx(64)
    np.testing.assert_allclose(y[:, [0, -1]], 0.03, atol=1e-3)
    np.testing.assert_allclose(y[0, 7:9], 1.03, atol=0.01)


@pytest.mark.slow
def test_a_family_of_volumes_is_fitted_by_its_truth_and_trains(tmp_path):
    np.save(tmp_path / "patient.npy", 1000 * (dv.ellipsoid_phantom(24, 0) - 1))
    family = dv.ConeBeamFamily([tmp_path / "patient.npy"], shapes=[(6, 12)], photons=(1e6, 1e6))
    for make in family.held_out("val", 6):
        problem, truth, _ = make(torch.device("cpu"))
        assert (problem.operator(truth) - problem.y).norm() < 0.3 * problem.y.norm()
    solver = dv.GuardedQuasiNewton(width=4, volumes=True)
    dv.train(solver, family, steps=2, unroll=(2, 2), output=tmp_path / "run", progress=False)
    between_slices = solver.proposer.design.pixels.last.weight[-3:-1]
    assert between_slices.abs().sum() > 0
