"""Each sample is stopped and handed over for itself, and a default run does not stall."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import relative_error
from hypothesis import given, strategies as st

import deviopt as dv


def scans(seeds, arcs=180, prior=None, size=24):
    scanner = dv.WeightedScanner(size, arc=arcs)
    images = torch.tensor(np.array([dv.ellipse_phantom(2 * size, seed) for seed in seeds]))
    y, counts = (values.double() for values in scanner.measure(images, 0))
    return lambda which=...: dv.pwls_problem(
        scanner.operator, y[which], counts[which], prior or dv.HuberTV(30.0)
    )


@dataclass(frozen=True)
class Scaling(dv.Solver):
    """It multiplies x by the data, and so blows up or creeps as they say."""

    def init(self, problem, x0):
        return dv.State(x0)

    def step(self, problem, state):
        return dv.State(state.x * problem.y)


def to_numbers(targets):
    return dv.Problem(dv.Term(dv.LeastSquares(targets[..., None]), dv.Identity((1,))))


@given(st.lists(st.sampled_from([0.5, 0.999, 1e30]), min_size=4, max_size=4))
def test_only_the_samples_that_blow_up_or_creep_are_handed_over(targets):
    targets = torch.tensor(targets).view(2, 2)
    solver = dv.Fallback(Scaling(), dv.GradientDescent(), patience=5)
    result = dv.solve(to_numbers(targets), solver, 12, x0=torch.ones(1))
    assert torch.equal(result.diagnostics["handed_over"][-1], targets > 0.5)
    expected = torch.where(targets > 0.5, targets, 0.5**12)
    torch.testing.assert_close(result.x[..., 0], expected)


def test_after_the_most_iterations_it_converges_as_the_safe_solver_does():
    solver = dv.Fallback(Scaling(), dv.FISTA(), most=3)
    result = dv.solve(to_numbers(torch.tensor(0.5)), solver, x0=torch.ones(1))
    assert result.diagnostics["handed_over"].tolist()[:4] == [False, False, False, True]
    assert result.converged
    assert float(result.x) == pytest.approx(0.5)


@pytest.mark.parametrize(("arc", "rounding"), [(180, 1e-5), (70, 3e-4)])
def test_a_samples_result_does_not_depend_on_its_batch(arc, rounding):
    """On the short arc, a long quasi-Newton run amplifies the rounding of the networks."""
    pose = scans(range(4), arc)
    together = dv.solve(pose(), "subsets-ct", accuracy=1e-3)
    alone = [dv.solve(pose(sample), "subsets-ct", accuracy=1e-3) for sample in range(4)]
    assert len({run.iterations for run in alone}) > 1
    for sample, run in enumerate(alone):
        assert relative_error(together.x[sample], run.x) < rounding
        handed_over = together.diagnostics["handed_over"][: run.iterations, sample]
        assert torch.equal(handed_over, run.diagnostics["handed_over"])
        assert arc == 180 or handed_over[-1]
    torch.testing.assert_close(together.objective[-1], pose().objective(together.x))


@pytest.mark.cpu_only
def test_a_sample_that_has_stopped_is_no_longer_projected(monkeypatch):
    problem, sizes, project = (
        scans(range(3), prior=dv.TotalVariation(9.0))(),
        [],
        dv.RayTransform._project,
    )
    aims = dv.solve(problem, "subsets-ct", 9).objective[[3, 9, 6], range(3)] * (1 + 1e-6)
    monkeypatch.setattr(
        dv.RayTransform,
        "_project",
        lambda A, x: sizes.append(x.shape[:-2].numel()) or project(A, x),
    )
    busy = []
    first = dv.solve(
        problem, "subsets-ct", 9, target=aims, callback=lambda *_: busy.append(sizes[-1])
    )
    assert (busy[0], busy[-1]) == (3, 1)
    more = dv.solve(problem, "subsets-ct", 2, resume=first)
    stops = 1 + (first.objective[1:] <= aims).int().argmax(0)
    for sample, stop in enumerate(stops.tolist()):
        expected = dv.solve(problem, "subsets-ct", stop + 2).x[sample]
        assert relative_error(more.x[sample], expected) < 1e-6


def test_a_prior_that_cannot_be_taken_apart_gives_the_same_images():
    class Own(dv.Huber):
        def __init__(self):
            super().__init__(30.0, 0.01)
            self.table = torch.ones(3)

    priors = dv.Term(Own(), dv.FiniteDifferences(24)), dv.HuberTV(30.0)
    own, ours = (scans(range(3), 70, prior)() for prior in priors)
    assert own.selected(torch.tensor([0])) is None
    found = (dv.solve(problem, dv.GuardedSubsets(), accuracy=1e-4).x for problem in (own, ours))
    assert relative_error(*found) < 3e-4


def test_selected_samples_keep_their_own_weights_and_bounds():
    y, weights, tops = torch.rand(2, 3, 4, 4), torch.rand(2, 3), torch.rand(3, 4, 4) + 1
    problem = dv.pwls_problem(dv.Identity(4), y, y, dv.HuberTV(weights), bounds=(0.0, tops))
    x, chosen = 1.2 * torch.rand(2, 3, 4, 4), torch.tensor([1, 5])
    part = problem.selected(chosen).objective(x.flatten(0, 1)[chosen])
    torch.testing.assert_close(part, problem.objective(x).flatten()[chosen])


def thin_voxels():
    shape, angles = (8, 20, 20), np.arange(36) * np.pi / 18
    scan = dv.ConeBeam(
        shape, angles, source_distance=60, detector_distance=30, pixel_size=(0.25, 1, 1)
    )
    A = 0.25 * dv.RayTransform(scan)
    counts = torch.poisson(1e5 / A(torch.tensor(dv.ellipsoid_phantom(shape, 0))).exp()).clamp(min=1)
    return dv.pwls_problem(A, (1e5 / counts).log(), counts, dv.HuberTV(30.0, 0.01))


def background_set_too_low():
    A = dv.emission_operator(dv.RayTransform(dv.ParallelBeam(40, np.arange(60) * np.pi / 60)))
    trues = A(torch.tensor(dv.ellipse_phantom(40, 1)))
    counts = torch.poisson(1e5 * trues / trues.sum() + 6)
    return dv.pet_problem(A, counts, 0.05, dv.RelativeDifference(0.01))


def super_resolution(prior):
    A = dv.Decimation(64, 2) @ dv.GaussianBlur(64, 1.2)
    y = A(torch.tensor(dv.ellipse_phantom(64, 1))) + 0.01 * torch.randn(32, 32)
    return dv.pwls_problem(A, y, prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pose", "most"),
    [
        (thin_voxels, 500),
        (background_set_too_low, 400),
        (lambda: super_resolution(dv.QGGMRF(2e-5)), 2500),
    ],
)
def test_a_default_run_does_not_stall(pose, most):
    assert dv.solve(pose(), iterations=most).converged


def test_pdhg_takes_over_where_only_the_prior_fills_a_wide_hole():
    mask = torch.ones(32, 32)
    mask[8:24, 9:25] = 0
    y = mask * torch.tensor(dv.ellipse_phantom(32, 0))
    result = dv.solve(dv.tv_problem(dv.Weighted(mask, dv.Identity(32)), y, 0.02))
    assert result.converged
    assert result.operator_calls.diff()[[0, -1]].tolist() == [16, 2]


def test_svrg_never_hands_out_an_image_that_has_blown_up():
    A, x = dv.RayTransform(dv.ParallelBeam(24, np.arange(40) * np.pi / 40)), torch.zeros(24, 24)
    x[8:16, 8:16], x[3, 3] = 100, 0.5
    problem = dv.pet_problem(A, torch.poisson(A(x)), 0.0, dv.RelativeDifference(0.001))
    solver = dv.SVRG(step_rule=dv.solvers.stochastic.PiecewiseSteps([8.0], []))
    shares = []
    dv.solve(problem, solver, 12, callback=lambda _, s: shares.append(s.x.sum() / x.sum()))
    assert max(shares) < 20


def test_a_default_run_resumes_with_the_name_of_its_solver():
    first = dv.solve(problem := super_resolution(dv.QGGMRF(2e-5)), iterations=3, target=0.0)
    more = dv.solve(problem, first.solver, 2, resume=first)
    assert torch.equal(more.x, dv.solve(problem, first.solver, 5).x)
