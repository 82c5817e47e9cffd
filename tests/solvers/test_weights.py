"""weight="auto", and the warnings for parts that void a guarantee."""

import warnings

import pytest
import torch
from helpers import SKULL, small_problem

import deviopt as dv
from deviopt.io.images.quality import psnr
from deviopt.solvers import weights


def loss_in_decibels(pose, truth):
    chosen = pose("auto").chosen_weight
    found = [psnr(dv.solve(pose(chosen * 2.0**k)).x, truth) for k in (0, -2, -1, 1, 2)]
    return max(found) - found[0]


@pytest.mark.slow
@pytest.mark.parametrize("prior", [dv.HuberTV(1e9), dv.TotalVariation(1e-9), dv.QGGMRF()])
def test_the_chosen_weight_is_near_the_best_for_few_solves(prior, monkeypatch):
    scanner, solves = dv.WeightedScanner(96, photons=3e3), []
    image = scanner.image_of(dv.open_images(SKULL)[0])
    data = scanner.measure(image, seed=0)
    monkeypatch.setattr(weights, "solve", lambda *a, **k: solves.append(1) or dv.solve(*a, **k))

    def pose(weight):
        return dv.pwls_problem(scanner.operator, *data, prior, weight=weight)

    assert loss_in_decibels(pose, scanner.truth(image)) < 0.5
    assert 3 <= len(solves) <= 4


def test_it_does_not_depend_on_the_units():
    scanner = dv.WeightedScanner(24, photons=3e3)
    y, counts = scanner.measure(torch.tensor(dv.ellipse_phantom(48, 0)), seed=0)
    usual, scaled = (
        dv.pwls_problem(scanner.operator, y, k * counts, weight="auto").chosen_weight
        for k in (1, 1e-4)
    )
    assert scaled == pytest.approx(1e-4 * usual, rel=0.05)


@pytest.mark.slow
def test_it_serves_a_lasso_and_pet_too():
    A, truth = dv.MatrixOperator(torch.randn(300, 100)), torch.randn(100) * (torch.rand(100) < 0.1)
    y = A(truth) + torch.randn(300)

    def lasso(weight):
        return dv.pwls_problem(A, y, prior=dv.L1(), weight=weight, nonnegative=False)

    assert loss_in_decibels(lasso, truth) < 1.5
    scanner, layers = dv.PetScanner(32, counts=3e4), torch.tensor(dv.emission_phantom(32, 0))

    def pet(weight):
        def make(*data, **more):
            return dv.pet_problem(*data, prior=dv.RelativeDifference(), weight=weight, **more)

        return scanner.pose(make, layers, seed=0)

    assert loss_in_decibels(pet, scanner.truth(layers)) < 1


def test_what_cannot_be_chosen_is_refused():
    A, y = dv.Identity((8, 8)), torch.rand(8, 8)
    with pytest.raises(dv.InputError, match="needs a prior"):
        dv.pwls_problem(A, y, prior=None, weight="auto")
    with pytest.raises(dv.InputError, match="number or 'auto'"):
        dv.tv_problem(A, y, "best")


class Denoiser(dv.Function):
    def summands(self, z):
        return 0 * z

    def prox(self, z, step):
        return dv.GaussianBlur(z.shape, 2.0)(z)


class Shrinkage(dv.Function):
    def summands(self, z):
        return 0.1 * z.abs()

    def prox(self, z, step):
        return z.sign() * (z.abs() - 0.1 * step).relu()


def test_a_denoiser_as_a_prox_voids_the_guarantees_but_a_true_prox_does_not():
    data = small_problem("tikhonov").data
    with pytest.warns(dv.NoGuaranteeWarning, match="denoiser"):
        dv.solve(dv.Problem(data, Denoiser()), dv.FISTA(), 1)
    with pytest.raises(dv.InputError, match="guarantees are void"):
        dv.Problem(data, torch.nn.Conv2d(1, 1, 3))
    with warnings.catch_warnings(action="error"):
        dv.solve(dv.Problem(data, Shrinkage()), dv.FISTA(), 1)


def test_diagonal_steps_that_cannot_be_had_get_a_warning():
    with pytest.warns(UserWarning, match="diagonal=True.*Wavelet"):
        dv.solve(small_problem("wavelet"), dv.PDHG(diagonal=True), 1)
    with warnings.catch_warnings(action="error"):
        dv.solve(small_problem("nonnegative"), dv.PDHG(diagonal=True), 1)
