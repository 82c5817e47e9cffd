"""The filter bank, the learned prior and its training."""

import cvxpy
import numpy as np
import pytest
import scipy.ndimage
import torch
from helpers import SKULL, dense, phantom_scan, relative_error, write_data_exchange
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.io.images.quality import psnr
from deviopt.problems.family import as_family
from deviopt.training.prior import PriorTraining
from deviopt.training.schedule import Schedule

SCANNER = dv.WeightedScanner(16, photons=3e3)


def scans(seed, dtype=torch.float32):
    image = torch.tensor(dv.ellipse_phantom(32, seed), dtype=dtype)
    data = (part.to(dtype) for part in SCANNER.measure(image, seed))
    return dv.pwls_problem(SCANNER.operator, *data, None), SCANNER.truth(image)


@given(st.lists(st.integers(1, 6), min_size=6, max_size=6), st.sampled_from([2, 3]))
def test_a_filter_bank_agrees_with_scipy(sizes, ndim):
    x, filters = torch.randn(*sizes[:3]).double(), torch.randn(2, *sizes[-ndim:]).double()
    expected = [
        scipy.ndimage.correlate(x, one.view([1] * (3 - ndim) + sizes[-ndim:])) for one in filters
    ]
    found = dv.FilterBank(x.shape, filters)(x).movedim(-ndim - 1, 0)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
def test_the_norm_of_a_large_bank_is_a_close_bound():
    bank = dv.FilterBank((40, 33), torch.randn(3, 3, 3).double())
    assert 1 <= bank.norm() / np.linalg.norm(dense(bank), 2) < 1.07


@pytest.mark.parametrize("solver", ["guarded-ct", "subsets-ct"])
def test_the_fast_solvers_reach_cvxpys_optimum(solver):
    prior = dv.RidgePrior(30.0, 0.05, filters=4, size=3).requires_grad_(False)
    problem = scans(0, torch.float64)[0].with_priors(prior)
    [term], fit, x = problem.priors, problem.data.function, cvxpy.Variable(256, nonneg=True)
    misfit = dense(problem.operator) @ x - fit.target.flatten().numpy()
    ridges = cvxpy.sum(cvxpy.huber(dense(term.operator) @ x, 0.05)) * 30 * 3 / 4 / (2 * 0.05)
    objective = fit.weight.flatten().numpy() @ cvxpy.square(misfit) + ridges
    cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    assert relative_error(dv.solve(problem, solver, accuracy=1e-5).x.flatten(), x.value) < 1e-4


@pytest.mark.parametrize("ndim", [2, 3])
def test_in_a_volume_its_gradient_is_autograds_and_a_constant_is_free(ndim, monkeypatch):
    monkeypatch.setattr("deviopt.problems.ridge._SLAB", 40)
    shape = dv.VolumeShape((5, 6, 4), (2.0, 1.0, 1.0))
    term = dv.RidgePrior(filters=3, size=3, ndim=ndim).double().requires_grad_(False).on(shape)
    x = (0.02 * torch.randn(2, *shape).double()).requires_grad_()
    (value := term(x)).sum().backward()
    torch.testing.assert_close((term(x.detach()), term.gradient(x.detach())), (value, x.grad))
    assert term(torch.ones(shape).double()) < 1e-20


@pytest.mark.slow
def test_trainings_gradient_is_the_finite_difference_of_the_minimisers_error():
    prior, family = dv.RidgePrior(30.0, 0.05, 3, 3).double(), lambda s: scans(s, torch.float64)
    solver, schedule = dv.GuardedQuasiNewton().double(), Schedule(unroll=(300, 300))
    module = PriorTraining(prior, as_family(family), solver, schedule)
    direction = torch.randn_like(prior.coefficients)
    module.loss_at({"seed": 0, "here": torch.empty(0)}, 0, True)[0].backward()

    @torch.no_grad()
    def loss_after(change):
        prior.coefficients += change * direction
        problem, truth = family(0)
        x = dv.solve(problem.with_priors(prior), solver, 300).x
        return (x - truth).square().sum().log()

    difference = float(loss_after(1e-4) - loss_after(-2e-4)) / 2e-4
    assert float((prior.coefficients.grad * direction).sum()) == pytest.approx(difference, rel=0.01)


@pytest.mark.slow
def test_training_gives_better_images_and_a_file(tmp_path):
    def quality(prior):
        cases = map(scans, range(3))
        return np.mean(
            [psnr(dv.solve(p.with_priors(prior), "guarded-ct", 30).x, x) for p, x in cases]
        )

    settings = {"unroll": 12, "learning_rate": 0.03, "progress": False, "output": tmp_path}
    dv.train_prior(dv.RidgePrior(1e4, filters=4, size=3), scans, 20, **settings)
    untrained = (dv.RidgePrior(weight, filters=4, size=3) for weight in (10, 30, 100))
    assert quality(dv.load_prior(tmp_path / "prior.pt")) > max(map(quality, untrained)) + 0.1
    with pytest.raises(dv.InputError, match="not a deviopt solver"):
        dv.load_solver(tmp_path / "prior.pt")
    with pytest.raises(dv.InputError, match="truth"):
        dv.train_prior(dv.RidgePrior(), lambda seed: scans(seed)[0])


@pytest.mark.slow
def test_the_command_trains_a_prior_that_reconstruct_takes(run, refused, tmp_path):
    small = "scan.size=16", "training.steps=2", "training.unroll=[5,5]", "prior.size=3"
    assert "prior.pt" in run("train", "prior=ridge", "problem=pwls", *small, "output=a")
    assert (tmp_path / "a/checkpoints/last.ckpt").exists()
    images, *scan = phantom_scan(size=32, views=60)
    command = "reconstruct", f"input={write_data_exchange(tmp_path / 's.h5', *scan)}"
    run(*command, "problem=ridge", "output=shipped.npy", "weight=auto")
    run(*command, "problem=ridge", "output=own.npy", "prior_file=a/prior.pt", "weight=auto")
    shipped, own = np.load("shipped.npy"), np.load("own.npy")
    assert max(relative_error(x, images[0]) for x in (shipped, own)) < 0.15
    assert relative_error(own, shipped) > 1e-3
    assert "problem=ridge" in refused(*command, "output=b.npy", "prior_file=a/prior.pt")


@pytest.mark.slow
def test_the_shipped_prior_beats_tv_on_a_real_slice():
    scanner = dv.WeightedScanner(96, 34, photons=1e4)
    image = scanner.image_of(dv.open_images(SKULL)[0])
    data, truth = scanner.measure(image, 0), scanner.truth(image)

    def best(prior, solver):
        problems = (
            dv.pwls_problem(scanner.operator, *data, prior, weight=w) for w in (3, 6, 12, 24)
        )
        return max(psnr(dv.solve(problem, solver, 30).x, truth) for problem in problems)

    assert best(dv.load_prior("ridge-ct"), "guarded-ct") > best(dv.TotalVariation(), "subsets-ct")


def test_an_image_gets_the_quasi_newton_solver_and_a_volume_the_one_in_little_memory():
    for scanner, name in (
        (dv.WeightedScanner(16), "guarded-ct"),
        (dv.ConeScanner(16), "subsets-ct-3d"),
    ):
        y = torch.ones(scanner.operator.output_shape)
        problem = dv.pwls_problem(scanner.operator, y, y, dv.load_prior("ridge-ct"))
        assert dv.recommend(problem)[0].name == name
