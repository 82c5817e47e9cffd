"""PET and spectral CT through the commands."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from helpers import TINY_RACE, relative_error

import deviopt as dv
from deviopt.evaluation.results import Results

ANGLES = np.arange(50) * np.pi / 50
TRANSFORM = dv.RayTransform(dv.ParallelBeam(24, ANGLES, 24, pixel_size=8.0))
LAYERS = torch.tensor(np.array([dv.emission_phantom(24, seed) for seed in (0, 1)]))
ACTIVITY, HEAD = (
    2e4 * LAYERS[:, 0],
    dv.SpectralScanner().truth(torch.tensor(dv.head_phantom(24, 0))),
)
SCAN = ["reconstruct", "input=counts.npy", "angles=angles.txt", "bin_width=8", "output=a.npy"]
PET = [*SCAN, "problem=pet", "background=background.npy", "attenuation=factors.npy"]
SPECTRAL = [*SCAN, "problem=spectral", "spectra=spectra.csv", "materials=curves.csv"]
SMALL = [*TINY_RACE, "scan.views=20", "evaluation.slices=1", "reference.iterations=12", "output=a"]


@pytest.fixture
def pet_files(run):
    factors = (-0.0096 * TRANSFORM(LAYERS[:, 1])).exp()
    trues = factors * dv.emission_operator(TRANSFORM)(ACTIVITY)
    background = torch.full_like(trues, 500)
    arrays = {"counts": torch.poisson(trues + background), "background": background}
    for name, values in (arrays | {"factors": factors, "inverses": 9 / factors}).items():
        np.save(name, values)
    np.save("negative", trues - 1)
    np.savetxt("angles.txt", np.rad2deg(ANGLES))
    fine = LAYERS[:, 2].repeat_interleave(2, 1).repeat_interleave(2, 2).numpy()
    np.save("same grid", LAYERS[:, 2])
    np.save("fine", fine)
    finer = np.array([[4, 0, 0, -2], [0, 4, 0, -2], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(fine.T, finer), "fine.nii")
    nibabel.save(nibabel.Nifti1Image(ACTIVITY.numpy().T, np.diag([8.0, 8, 1, 1])), "grid.nii")


@pytest.fixture
def spectral_files(run):
    energies = np.array([30.0, 50, 70, 100])
    spectra = 1e6 * np.array([[1, 2, 0, 0], [0, 0, 2, 1.0]])
    curves = np.array([[0.26, 0.081, 0.05, 0.036], [0.039, 0.024, 0.02, 0.018]])
    for name, table in (("spectra", spectra), ("curves", curves), ("one", curves[:1] * [[1], [2]])):
        np.savetxt(f"{name}.csv", np.vstack([energies, table]).T, delimiter=",", header="keV")
    np.save("counts", dv.SpectralModel(spectra, curves)(TRANSFORM(HEAD)))
    np.savetxt("angles.txt", np.rad2deg(ANGLES))


@pytest.mark.filterwarnings("ignore:Stopped at")
@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ([], "pet"),
        (["solver=osem", "solver.subsets=5", "iterations=10"], "pet_likelihood"),
        (["solver=primal-dual-pet-128"], "pet_tv"),
    ],
)
def test_users_counts_become_activity(run, pet_files, options, problem):
    run(*PET, *options)
    assert relative_error(np.load("a.npy"), ACTIVITY) < 0.2
    assert json.loads(Path("a.npy.json").read_text())["method"]["problem"] == problem


@pytest.mark.filterwarnings("ignore:Stopped at")
def test_a_guide_with_an_affine_acts_as_one_on_the_same_grid(run, pet_files):
    images = []
    for guide in (
        ["guide=same grid.npy"],
        ["guide=fine.nii", "grid=grid.nii"],
        ["solver=spdhg_diagonal"],
    ):
        run(*PET, *guide, "iterations=3", "overwrite=true")
        images.append(np.load("a.npy"))
    assert relative_error(images[1], images[0]) < 1e-4 < relative_error(images[2], images[0])


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("input=negative.npy", "must not be negative"),
        ("guide=fine.npy", "no affine"),
        ("guide=fine.nii", "Set grid="),
        ("attenuation=inverses.npy", "give their inverses"),
        ("solver=fbp", "line integrals"),
        ("solver=fista", "Solvers that fit"),
        ("problem=tv", "is for problem=pet"),
    ],
)
def test_bad_pet_input_is_named(refused, pet_files, option, cause):
    others = [item for item in PET if item.partition("=")[0] != option.partition("=")[0]]
    assert cause in refused(*others, option)
    assert not list(Path().glob("a.npy*"))


@pytest.mark.filterwarnings("ignore:Stopped at")
def test_users_counts_and_spectra_become_one_map_per_material(run, spectral_files):
    run(*SPECTRAL, "iterations=1000")
    assert max(map(relative_error, np.load("a.npy"), HEAD)) < 0.1
    assert np.load("a.npy").shape == (2, 24, 24)


def test_bad_spectral_input_is_named(refused, spectral_files):
    assert "needs spectra=" in refused(*SPECTRAL[:-1])
    assert "told apart" in refused(*SPECTRAL[:-1], "materials=one.csv")
    assert "each of the 2 materials" in refused(*SPECTRAL, "tv_bounds=[1]")


@pytest.mark.parametrize(
    "problem", ["tv", "log_tv", "composite", "pet", "pet_tv", "pet_likelihood", "spectral"]
)
@pytest.mark.slow
def test_every_problem_is_raced(run, problem):
    run("evaluate", f"problem={problem}", *SMALL)
    runs = Results.load("a/results.json").runs
    assert len(runs) >= 2
    assert all(min(r.objective) < r.objective[0] and not r.diverged for r in runs[:2])
    assert ("epochs to pass" in Path("a/report.html").read_text()) == problem.startswith("pet")


def test_images_of_the_wrong_kind_are_refused(refused):
    assert "data=pet_phantoms" in refused("evaluate", "problem=pet", "data=bundled", *SMALL)


@pytest.mark.filterwarnings("ignore:Stopped at")
def test_a_change_in_any_slices_factors_stops_a_resume(run, refused, pet_files):
    arguments = [*PET, "iterations=1", "batch_size=1", "shards=2"]
    run(*arguments, "shard=0")
    np.save("factors", np.load("factors.npy") * [[[0.9]], [[1.0]]])  # not the middle slice
    assert "another input" in refused(*arguments, "shard=1")
