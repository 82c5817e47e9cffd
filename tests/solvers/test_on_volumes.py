"""Priors and solvers on a volume whose voxels are not cubes."""

import itertools
from functools import cache

import cvxpy
import numpy as np
import pytest
import pywt
import scipy.optimize
import torch
from catalogue import SOLVERS, solver_named
from helpers import dense

import deviopt as dv
from deviopt.solvers import LearnedSolver

SHAPE, SPACING = (4, 4, 6), np.array([2.5, 1.0, 1.0])
GEOMETRY = dv.ConeBeam(
    SHAPE,
    np.arange(12) * np.pi / 6 + 0.1,
    row_height=2.0,
    source_distance=20,
    detector_distance=8,
    pixel_size=(0.8 * SPACING).tolist(),
)
A = dv.RayTransform(GEOMETRY).normalized()
RANDOM = np.random.default_rng(0)
TRUTH = torch.tensor(np.kron(RANDOM.uniform(0.2, 1.5, (2, 2, 2)), np.ones((2, 2, 3))))
Y = A(TRUTH) + 0.02 * torch.tensor(RANDOM.normal(size=A.output_shape))
COUNTS = torch.tensor(RANDOM.poisson(200 * A(TRUTH) + 1.0)).double()
X = RANDOM.uniform(0.1, 1, SHAPE)


def difference_matrices():
    def along(axis):
        parts = [np.eye(n) for n in SHAPE]
        parts[axis] = np.diff(parts[axis], axis=0, append=parts[axis][-1:]) / SPACING[axis]
        return np.kron(np.kron(*parts[:2]), parts[2])

    return [along(axis) for axis in range(3)]


def over_neighbours(x, penalty):
    """Each pair once, weighed by the inverse of its distance; and the sum of 26 such weights."""
    steps = [step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)]
    closeness = [1 / np.linalg.norm(step * SPACING) for step in steps]
    padded, total = torch.nn.functional.pad(x, (1,) * 6), 0
    inside = np.pad(np.ones(SHAPE, bool), 1)
    for step, weight in zip(steps, closeness, strict=True):
        window = tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, SHAPE, strict=True))
        total = total + weight * penalty(x, padded[window])[inside[window]].sum() / 2
    return total, sum(closeness)


def relative_differences(x):
    return 0.05 * over_neighbours(x, lambda a, b: (a - b) ** 2 / (a + b + 2 * abs(a - b) + 0.1))[0]


def test_neighbourhood_priors_are_their_sums_over_26_neighbours():
    def rho(a, b):
        ratio = (abs(a - b) / 0.3) ** 0.8
        return (abs(a - b) / 0.3) ** 1.2 / 1.2 * ratio / (1 + ratio)

    x = torch.tensor(X)
    total, weights = over_neighbours(x, rho)
    assert dv.QGGMRF(2.0, 0.3).on(A.input_shape)(x) == pytest.approx(2 * total / weights)
    prior = dv.RelativeDifference(0.05, 2.0, 0.1).in_volume(A.input_shape)
    assert prior(x) == pytest.approx(relative_differences(x))
    torch.testing.assert_close(prior.gradient(x), torch.func.grad(relative_differences)(x))


def test_wavelets_of_a_volume_match_pywavelets():
    x = RANDOM.normal(size=(16, 24, 32))
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x, "db2", "periodization", 2))
    W = dv.Wavelet(dv.VolumeShape(x.shape), "db2", 2)
    np.testing.assert_allclose(W(torch.tensor(x)), expected, atol=1e-12)
    thick = dv.Wavelet(dv.VolumeShape(x.shape, (2.0, 1.0, 1.0)), "db2", 1)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x[3], "db2", "periodization", 1))
    np.testing.assert_allclose(thick(torch.tensor(x))[3], expected, atol=1e-12)


def test_the_fused_huber_kernels_keep_the_voxels_shape():
    shape = dv.VolumeShape((20, 64, 64), (2.5, 1.0, 1.0))
    prior, x = dv.HuberTV(3.0, 0.1).on(shape), torch.rand(2, *shape, dtype=torch.float64)
    plain = dv.Term(prior.function, prior.operator)
    for name in ("__call__", "gradient", "surrogate_diagonal"):
        torch.testing.assert_close(getattr(prior, name)(x), getattr(plain, name)(x))


@cache
def posed(kind):
    """A problem, and its F* from a formulation that shares only A with it."""
    x, matrix = cvxpy.Variable(X.size), dense(A)
    fit = cvxpy.sum_squares(matrix @ x - Y.flatten().numpy())
    differences = cvxpy.vstack([D @ x for D in difference_matrices()])
    if kind.startswith("pet"):
        return emission(kind, 200 * matrix, x, differences)
    if kind == "tikhonov":
        problem, objective = (
            dv.tikhonov_problem(A, Y, 0.01),
            fit + 0.01 * cvxpy.sum_squares(differences),
        )
    elif kind == "tv":
        problem = dv.tv_problem(A, Y, 0.01)
        objective = fit + 0.01 * cvxpy.sum(cvxpy.norm(differences, 2, axis=0))
    elif kind == "wavelet":
        problem = dv.wavelet_problem(A, Y, 0.01, "haar", 2, growth=1.0)
        objective = fit + 0.01 * cvxpy.norm1(dense(dv.Wavelet(A.input_shape, "haar", 2)) @ x)
    else:
        problem = dv.pwls_problem(A, Y, 1.0, dv.HuberTV(0.01, 0.1), bounds=(0.4, None))
        objective = fit + 0.01 / 0.2 * cvxpy.sum(cvxpy.huber(differences, 0.1))
    program = cvxpy.Problem(cvxpy.Minimize(objective), [x >= 0.4] * (kind == "bounded"))
    return problem, program.solve(cvxpy.CLARABEL)


def emission(kind, matrix, x, differences):
    counts = COUNTS.flatten()
    if kind == "pet, prior":

        def value(flat):
            mean = torch.tensor(matrix) @ flat + 1
            return (mean - counts * mean.log()).sum() + relative_differences(flat.view(SHAPE))

        best = scipy.optimize.minimize(
            lambda flat: [
                part.numpy() for part in torch.func.grad_and_value(value)(torch.tensor(flat))[::-1]
            ],
            np.ones(X.size),
            jac=True,
            bounds=[(0, None)] * X.size,
            options={"ftol": 1e-16},
        )
        return dv.pet_problem(200 * A, COUNTS, 1.0, dv.RelativeDifference(0.05, 2.0, 0.1)), best.fun
    objective, prior, guide = cvxpy.sum(cvxpy.kl_div(counts.numpy(), matrix @ x + 1)), None, None
    if kind == "pet, guided":
        edges = np.array([D @ TRUTH.flatten().numpy() for D in difference_matrices()])
        squares = (edges**2).sum(0)
        xi = edges / np.sqrt(squares + 0.01**2 * squares.max())
        along = cvxpy.sum(cvxpy.multiply(xi, differences), axis=0)
        across = differences - cvxpy.multiply(xi, cvxpy.vstack([along] * 3))
        objective += 2 * cvxpy.sum(cvxpy.norm(across, 2, axis=0))
        prior, guide = dv.TotalVariation(2.0), TRUTH
    least = cvxpy.Problem(cvxpy.Minimize(objective), [x >= 0]).solve(cvxpy.CLARABEL)
    floor = float((counts - torch.xlogy(counts, counts)).sum())
    return dv.pet_problem(200 * A, COUNTS, 1.0, prior, guide=guide), least + floor


KINDS = "tikhonov", "bounded", "tv", "wavelet", "pet", "pet, prior", "pet, guided"
CLASSICAL = [name for name, make in SOLVERS.items() if not isinstance(make(), LearnedSolver)]
ROUGH = "pdhg, given sigma", "os-momentum", "os-lalm", "osem", "osem without prior", "bsrem"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLASSICAL, "guarded quasi-newton"])
def test_every_classical_solver_finds_the_optimum_of_a_volume(name):
    solver, solved = solver_named(name), 0
    for problem, best in map(posed, KINDS):
        has_slow_prox = problem is posed("tv")[0] and ("ista" in name or name == "pogm")
        if not (solver.needs(problem) or has_slow_prox):
            gaps = dv.solve(problem, solver, 150).objective - best
            assert -1e-6 * abs(best) < gaps[-1] < (2e-2 if name in ROUGH else 2e-3) * gaps[0]
            solved += 1
    assert solved


@pytest.mark.parametrize("name", ["guarded-huber-tv-512", "primal-dual-tv-128"])
def test_a_solver_for_images_says_that_it_takes_no_volume(name):
    with pytest.raises(dv.InputError, match="volume"):
        dv.solve(posed("tikhonov")[0], dv.load_solver(name), 1)


def test_weights_for_images_are_a_start_for_volumes():
    shipped, widened = dv.load_solver("guarded-ct"), dv.GuardedQuasiNewton(volumes=True)
    widened.load_state_dict(shipped.state_dict())
    images = [dv.solve(posed("bounded")[0], solver, 6).x for solver in (shipped, widened)]
    torch.testing.assert_close(*images, atol=1e-5, rtol=0)


@pytest.mark.parametrize("scan", [{}, {"turns": 3}, {"thickness": 2.0, "distance": 1.5}])
def test_the_shipped_weights_beat_their_twin_on_an_unseen_volume(scan):
    scanner, truth = dv.ConeScanner(32, 16, **scan), dv.ellipsoid_phantom(64, 7)
    data = scanner.measure(torch.tensor(truth), seed=0)
    problem = dv.pwls_problem(scanner.operator, *data, dv.HuberTV(0.3 * scanner.gradient_noise))
    ours = dv.solve(problem, dv.load_solver("guarded-ct-3d"), 40).objective
    # By then the lead is clear, also over weights that have learned nothing of volumes.
    for other, lead in ((dv.GuardedQuasiNewton(), 5), ("guarded-ct", 2.5)):
        theirs = dv.solve(problem, other, 20, history=False).objective[-1]
        assert theirs - ours[-1] > lead * (ours[20] - ours[-1])
