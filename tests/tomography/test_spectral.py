import numpy as np
import pytest
import torch
from helpers import relative_error
from scipy.stats import poisson

import deviopt as dv
from deviopt.tomography.spectral.problem import variations

RANDOM = np.random.default_rng(0)
SPECTRA, CURVES = RANDOM.uniform(0, 100, (4, 9)), RANDOM.uniform(0.01, 0.5, (3, 9))
MODEL = dv.SpectralModel(torch.tensor(SPECTRA), torch.tensor(CURVES))
LENGTHS = torch.tensor(RANDOM.uniform(0, 5, (3, 2, 5)))
HEAD = torch.tensor(dv.head_phantom(24, 0))


def test_the_model_is_the_direct_sum_over_energies():
    expected = np.zeros((4, 2, 5))
    for window, view, ray, energy in np.ndindex(4, 2, 5, 9):
        exponent = CURVES[:, energy] @ LENGTHS[:, view, ray].numpy()
        expected[window, view, ray] += SPECTRA[window, energy] * np.exp(-exponent)
    np.testing.assert_allclose(MODEL(LENGTHS), expected, rtol=1e-12)
    assert torch.autograd.gradcheck(MODEL, LENGTHS.clone().requires_grad_())
    assert torch.autograd.gradgradcheck(MODEL, LENGTHS.clone().requires_grad_())


@pytest.mark.parametrize("kind", [dv.SpectralPoisson, dv.SpectralLogSquares])
@pytest.mark.parametrize("shift", [0.3, -9.0])
def test_the_fits_gradients_are_those_of_their_values(kind, shift):
    fit, z = kind(torch.poisson(MODEL(LENGTHS) / 100), MODEL), (LENGTHS + shift).requires_grad_()
    torch.testing.assert_close(fit.gradient(z), torch.autograd.grad(fit(z), z)[0])


def test_the_likelihood_is_scipys_up_to_a_constant():
    counts = torch.poisson(MODEL(LENGTHS) / 100)
    fit, points = dv.SpectralPoisson(counts, MODEL), (LENGTHS, 2 * LENGTHS)
    theirs = [-poisson.logpmf(counts, MODEL(z)).sum() for z in points]
    assert float(fit(points[0]) - fit(points[1])) == pytest.approx(theirs[0] - theirs[1])


@pytest.mark.parametrize("fit", ["poisson", "log_least_squares"])
def test_noiseless_counts_give_both_maps_back(fit):
    scanner = dv.SpectralScanner(24, 32, noisy=False)
    truth = scanner.truth(HEAD)
    bounds = variations(truth).tolist()
    problem = dv.spectral_problem(
        scanner.operator, scanner.measure(HEAD), scanner.model, bounds, fit
    )
    result = dv.solve(problem, dv.MOCCA(), 1400, history=False)
    assert max(map(relative_error, result.x, truth)) < 0.01


def test_the_log_linear_model_does_not():
    scanner = dv.SpectralScanner(24, 32, noisy=False)
    problem = dv.spectral_problem(
        scanner.operator, scanner.measure(HEAD), scanner.model, fit="log_linear"
    )
    assert relative_error(dv.solve(problem, dv.MOCCA(), 300).x[0], scanner.truth(HEAD)[0]) > 0.1


@pytest.mark.parametrize("fit", ["poisson", "log_least_squares"])
def test_rays_with_zero_counts_give_no_nan(fit):
    scanner = dv.SpectralScanner(24, 32, photons=30)
    assert (scanner.measure(HEAD, 0) == 0).float().mean() > 0.2
    problem = scanner.pose(lambda *parts: dv.spectral_problem(*parts, fit=fit), HEAD, 0)
    result = dv.solve(problem, dv.MOCCA(), 100)
    assert result.objective.isfinite().all()
    assert result.objective[-1] < result.objective[0]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"thresholds": [20]}, "at least as many energy windows"),
        ({"materials": ["brain", "soft_tissue"]}, "cannot be told apart"),
        ({"materials": ["bone", "kryptonite"]}, "no material 'kryptonite'"),
        ({"thresholds": [20000, 65000]}, "in keV"),
    ],
)
def test_an_unusable_model_is_named(settings, cause):
    with pytest.raises(dv.InputError, match=cause):
        dv.SpectralScanner(8, 8, **settings).pose(dv.spectral_problem, torch.ones(8, 8))


def test_attenuation_matches_published_values(tmp_path):
    (tmp_path / "lines.csv").write_text("keV,a,b\n60,1,0\n100,0,1\n")
    model = dv.spectral_model(["water", "bone", "I"], tmp_path / "lines.csv")
    per_gram = np.array([[0.2059, 0.1707], [0.3148, 0.1855], [7.579, 1.942]])  # NIST's tables
    np.testing.assert_allclose(model.attenuation, per_gram * [[0.1], [0.192], [0.4933]], rtol=0.01)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("keV,low,high\n40.5,2,0\n80,0,1.5\n", "utf-8-sig"),
        ("Energie;a;b\r\n80;0;1,5\r\n\r\n40,5;2;0\r\n", "utf-16"),
        ("# keV\n40.5 2 0\n8e1\t0\t1.5", "ascii"),
        ('"40,5","2","0"\n"80","0","1,5"', "ascii"),
    ],
)
def test_tables_come_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "spectra.csv").write_text(text, encoding)
    (tmp_path / "curve.csv").write_text("10,1\n1000,0.01")
    model = dv.spectral_model(tmp_path / "curve.csv", tmp_path / "spectra.csv")
    assert model.spectra.tolist() == [[2, 0], [0, 1.5]]
    np.testing.assert_allclose(model.attenuation, [[10 / 40.5, 10 / 80]])


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_table_in_the_wrong_energy_unit_is_named(factor, tmp_path):
    np.savetxt(tmp_path / "wrong.txt", [[10 * factor, 1, 2], [150 * factor, 0.1, 0.5]])
    with pytest.raises(dv.InputError, match=r"looks like (Me|e)V"):
        dv.spectral_model(spectra=tmp_path / "wrong.txt")
    with pytest.raises(dv.InputError, match="energies in keV"):
        dv.spectral_model(tmp_path / "wrong.txt")
