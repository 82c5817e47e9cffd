"""The learned preconditioner, the model behind it, and the solver that uses it."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy.optimize import minimize

import deviopt as dv
from deviopt.operators.normal_model import frequencies, sector_shares
from deviopt.solvers.gradient.hessian_models import fourier_symbol, unweighted
from deviopt.tomography.projectors.normal import sector_sums
from deviopt.tomography.projectors.planar.normal import normal_symbol

ANGLES = (np.arange(90) + 0.5) * np.pi / 90
FAN = {"source_distance": 130, "detector_distance": 90}


def weighted(size=12, prior=None, dtype=torch.float64, **scan):
    scanner = dv.WeightedScanner(size, photons=1e4, **scan)
    y, counts = scanner.measure(torch.tensor(dv.ellipse_phantom(2 * size, 3)), seed=0)
    return dv.pwls_problem(
        scanner.operator, y.to(dtype), counts.to(dtype), prior or dv.HuberTV(20.0)
    )


def with_random_weights(size, seed=0):
    torch.manual_seed(seed)
    solver = dv.GuardedQuasiNewton(width=4)
    for parameter in solver.parameters():
        parameter.data = size * torch.randn_like(parameter)
    return solver


@pytest.mark.parametrize(
    "geometry",
    [
        dv.ParallelBeam(64, ANGLES, bin_width=0.4, pixel_size=0.7),
        dv.ParallelBeam(64, ANGLES[:60] + 0.5, bin_width=0.7),
        dv.FanBeam(64, 2 * ANGLES, bin_width=1.2, **FAN),
    ],
)
def test_the_symbol_from_the_geometry_is_the_probed_one(geometry):
    probed = fourier_symbol(unweighted(dv.RayTransform(geometry)))
    radii, _ = frequencies(geometry.image_shape)
    band = (radii > 0.4) & (radii < 1.5)
    error = (normal_symbol(geometry) - probed)[band]
    assert error.norm() < 0.2 * probed[band].norm()


def test_the_symbol_knows_the_missing_wedge():
    symbol = normal_symbol(dv.ParallelBeam(64, ANGLES[:45]))
    assert symbol[10, 10] < 0.05 * symbol[-10, 10]


@pytest.mark.parametrize("size", [40, 150])
def test_sector_sums_are_backprojections_of_each_sector(size):
    geometry = dv.ParallelBeam(size, np.random.default_rng(0).permutation(ANGLES))
    A, angles = dv.RayTransform(geometry), torch.tensor(geometry.angles).float()[:, None]
    weights = 2 + angles.sin() * torch.linspace(-1, 1, geometry.bins) + angles / 3
    sums, counts = sector_sums(geometry, dv.RayTransform, weights)
    shares = sector_shares(angles).expand(-1, -1, geometry.bins)
    expected = A.adjoint(shares * weights) / A.adjoint(shares)
    expected = torch.nn.functional.adaptive_avg_pool2d(expected, sums.shape[-2:])
    torch.testing.assert_close(sums / counts, expected, rtol=0.02, atol=0)


@pytest.mark.cpu_only
@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([0.0, 0.1, 0.3]), st.sampled_from([7, 8]))
def test_the_preconditioner_is_positive_definite_for_any_weights(seed, size, side):
    P = dv.solve(weighted(side), with_random_weights(size, seed), 1).run.state.memory.preconditioner
    basis = torch.eye(side**2, dtype=torch.float64).view(-1, side, side)
    matrix = P(basis).flatten(1)
    scale = matrix.diagonal().rsqrt()
    balanced = scale[:, None] * matrix * scale
    torch.testing.assert_close(balanced, balanced.T)
    assert torch.linalg.eigvalsh(balanced).min() > 0
    torch.testing.assert_close(P.squares(basis), matrix.diagonal(), rtol=1e-9, atol=0)


@pytest.mark.parametrize("prior", [dv.HuberTV(20.0), dv.QGGMRF(0.5)])
@pytest.mark.parametrize("make", [dv.GuardedQuasiNewton, lambda: dv.load_solver("guarded-ct")])
def test_it_reaches_scipys_minimiser(make, prior):
    problem = weighted(prior=prior, arc=120)

    def value_and_gradient(flat):
        point = problem.point(torch.tensor(flat).view(problem.shape))
        return float(problem.smooth_value(point)), problem.gradient(point).flatten().numpy()

    options = {"ftol": 1e-15, "gtol": 1e-9}
    expected = minimize(
        value_and_gradient, np.zeros(144), jac=True, bounds=[(0, None)] * 144, options=options
    )
    result = dv.solve(problem, make(), 200, tolerance=1e-7)
    np.testing.assert_allclose(result.x.flatten(), expected.x, atol=2e-5)


@pytest.mark.parametrize("size", [3.0, float("nan")])
def test_hostile_weights_cannot_stop_the_descent(size):
    problem = weighted()
    ours, plain = (dv.solve(problem, s, 12) for s in (with_random_weights(size), dv.ISTA()))
    assert (ours.objective.diff() < 0).all()
    assert ours.x.min() >= 0
    assert ours.objective[0] - ours.objective[1] >= 0.05 * (plain.objective[0] - plain.objective[1])


def test_a_run_needs_one_pair_an_iteration_and_no_norm(monkeypatch):
    problem = weighted(20, dtype=torch.float32)
    monkeypatch.setattr(dv.RayTransform, "norm", lambda _: pytest.fail("It asked for the norm."))
    assert dv.solve(problem, dv.GuardedQuasiNewton(), 8).operator_calls[-1] == 2 + 2 * 8


@pytest.mark.parametrize("scan", [{}, {"beam": "fan", "metal": 2}, {"views": 16}, {"arc": 120}])
def test_the_shipped_weights_beat_their_twin_which_beats_lbfgsb(scan):
    problem = weighted(64, dtype=torch.float32, **scan)
    solvers = dv.load_solver("guarded-ct"), dv.GuardedQuasiNewton(), dv.LBFGSB(scaling=1)
    learned, twin, rival = (dv.solve(problem, solver, 20).objective[-1] for solver in solvers)
    assert learned < twin < rival


def test_bad_settings_are_named():
    for name, value in {"period": 0, "ladder": -1, "width": 1.5, "precision": "int8"}.items():
        with pytest.raises(dv.InputError, match=name):
            dv.GuardedQuasiNewton(**{name: value})
