import nibabel
import numpy as np
import pytest
import SimpleITK
import torch
from helpers import SHARED, needs_shared, write_dicom

import deviopt as dv
from deviopt.evaluation.pass_mark import HOLD, LIMITS, first_pass
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.simulation.splits import pet_splits


def write_ramp(path, affine, shape):
    """A volume whose values are linear in position, so that resampling it is exact."""
    voxels = np.stack([*np.indices(shape), np.ones(shape)], axis=-1)
    values = voxels @ np.array(affine).T @ [1, 2, 3, 500]
    nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), np.array(affine, float)), path)
    return path


def test_volumes_on_different_grids_meet_through_their_affines(tmp_path):
    pet = write_ramp(tmp_path / "pet.nii", np.diag([4, -4, 3, 1]), (9, 9, 3))
    turned = [[0, 1.5, 0, -9], [-2, 0, 0, 11], [0, 0, 2, -3], [0, 0, 0, 1]]
    guide = write_ramp(tmp_path / "mr.nii.gz", turned, (30, 40, 9))
    activity, density, shown = pet_splits(pet, guide, guide, 10, 30).test[1].image()
    torch.testing.assert_close(shown, activity)
    torch.testing.assert_close(density, 1 + activity / 1000)
    assert float(activity[0, 1] - activity[0, 0]) == pytest.approx(3)


def test_a_guide_on_another_grid_needs_an_affine(tmp_path):
    pet = write_ramp(tmp_path / "pet.nii", np.eye(4), (9, 9, 3))
    np.save(tmp_path / "guide.npy", np.ones((3, 20, 20)))
    with pytest.raises(dv.InputError, match="no affine"):
        pet_splits(pet, guide=tmp_path / "guide.npy").test[0].image()


def assert_is_simpleitks(folder):
    image = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))
    volume = dv.read_volume(folder)
    np.testing.assert_allclose(volume.values, SimpleITK.GetArrayFromImage(image), rtol=1e-5)
    position = np.array(image.TransformIndexToPhysicalPoint((5, 7, 2))) * [-1, -1, 1]
    np.testing.assert_allclose((volume.affine @ [5, 7, 2, 1])[:3], position, atol=0.02)


def test_a_dicom_series_lies_where_simpleitk_puts_it(tmp_path):
    for name, height in enumerate([5, 0, 2.5]):
        place = {"ImagePositionPatient": [-10, 4, height], "PixelSpacing": [0.5, 2]}
        write_dicom(tmp_path / f"{name}.dcm", np.full((9, 8), name), **place)
    assert_is_simpleitks(tmp_path)


@needs_shared
def test_the_real_pet_series_is_simpleitks():
    assert_is_simpleitks(SHARED / "pet/STS_001_wholebody")


def test_a_disc_of_water_attenuates_as_it_should_and_the_counts_add_up():
    y, x = np.indices((64, 64)) - 31.5
    disc = torch.tensor(np.hypot(x, y) <= 25).float().expand(3, 64, 64)
    scanner = dv.PetScanner(64, 20, field_of_view=256, counts=4e5, randoms=0.1, scatter=0.4)
    through_the_centre = scanner.attenuation(disc)[:, 45].log().mean()
    assert float(through_the_centre) == pytest.approx(-0.0096 * 200, rel=0.02)
    counts, background = scanner.measure(disc, seed=0)
    assert float(background.sum()) == pytest.approx(2e5, rel=1e-4)
    assert float(counts.sum()) == pytest.approx(6e5, rel=0.01)
    assert torch.equal(counts, counts.round())


def test_petrics_measures_and_pass_mark():
    converged = 4 * torch.ones(12, 12)
    measures = PetricMeasures(converged)(converged + 0.1)
    assert [float(measures[name]) for name in LIMITS] == pytest.approx([0.025] * 3, rel=1e-4)
    curve = [1] + [0] * (HOLD - 1) + [0.007] + [0] * HOLD
    assert first_pass(dict.fromkeys(LIMITS, curve)) == HOLD + 2
    assert first_pass(dict.fromkeys(LIMITS, curve[:-1])) is None


def test_a_guide_that_lies_elsewhere_gets_a_warning(tmp_path):
    guide, far = dv.read_volume(write_ramp(tmp_path / "mr.nii", np.eye(4), (9, 9, 3))), np.eye(4)
    np.testing.assert_allclose(guide.plane_like(far, 1, (3, 9, 9)), guide.values[1])
    far[2, 3] = 50
    with pytest.warns(UserWarning, match="does not reach"):
        guide.plane_like(far, 1, (3, 9, 9))


def test_posing_a_slice_builds_its_operator_once(monkeypatch):
    built, system = [], dv.PetScanner.system
    monkeypatch.setattr(dv.PetScanner, "system", lambda *given: built.append(1) or system(*given))
    dv.PetScanner(8, 6).pose(dv.pet_problem, torch.tensor(dv.emission_phantom(8, 0)), seed=0)
    assert len(built) == 1
