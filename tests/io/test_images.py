import gdcm
import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import torch
from helpers import SHARED, SKULL, VERTEBRA, needs_shared, write_dicom
from PIL import Image
from pydicom import Dataset
from pydicom.data import get_testdata_file

import deviopt as dv
from deviopt.io.images.writers import Layout, RawSlices, blank_for
from deviopt.tomography.simulation.splits import bundled_splits, folder_splits, phantom_splits

HU = np.random.default_rng(0).integers(-1100, 1500, (3, 10, 12)).astype(np.int16)
EXPECTED = np.maximum(1 + HU / 1000, 0)


def simpleitk_reading(path):
    return np.maximum(1 + SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(str(path))) / 1000, 0)


def assert_reads_as(path, expected, **options):
    np.testing.assert_allclose(dv.read_images(path, **options), expected, atol=1e-5)


def test_a_real_slice_matches_simpleitk():
    assert_reads_as(VERTEBRA, simpleitk_reading(VERTEBRA))
    assert dv.read_images(SKULL).shape == (1, 512, 512)


@needs_shared
@pytest.mark.slow
def test_every_clinical_slice_matches_simpleitk():
    paths = sorted((SHARED / "ct").rglob("*.dcm"))
    assert len(paths) == 179
    for path in paths:
        assert_reads_as(path, simpleitk_reading(path))


@pytest.mark.parametrize(
    "syntax", ["RLELossless", "JPEG2000Lossless", "JPEGLSLossless", "JPEGLosslessProcess14_1"]
)
@pytest.mark.parametrize(
    "source",
    [VERTEBRA, pytest.param(SHARED / "ct/test/CRLM-CT-1006/010.dcm", marks=needs_shared)],
    ids=["bundled", "clinical"],
)
def test_compressed_copies_match_simpleitk(source, syntax, tmp_path):
    reader, change, writer = (
        gdcm.ImageReader(),
        gdcm.ImageChangeTransferSyntax(),
        gdcm.ImageWriter(),
    )
    reader.SetFileName(str(source))
    assert reader.Read()
    change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
    change.SetInput(reader.GetImage())
    assert change.Change()
    writer.SetFileName(str(tmp_path / "copy"))
    writer.SetFile(reader.GetFile())
    writer.SetImage(change.GetOutput())
    assert writer.Write()
    assert pydicom.dcmread(tmp_path / "copy").file_meta.TransferSyntaxUID.is_compressed
    assert_reads_as(tmp_path / "copy", simpleitk_reading(source))


def test_deflated_and_bare_files(tmp_path):
    dataset = pydicom.dcmread(VERTEBRA)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    dataset.save_as(tmp_path / "deflated")
    dataset.preamble, dataset.file_meta = None, pydicom.dataset.FileMetaDataset()
    dataset.save_as(tmp_path / "bare", implicit_vr=True, little_endian=True)
    assert_reads_as(tmp_path, np.tile(simpleitk_reading(VERTEBRA), (2, 1, 1)))


def test_a_scanners_folder_is_sorted_out(tmp_path):
    for name, depth in (("IM2", 0), ("IM0", 1), ("IM1", 2)):
        stored, position = HU[depth] + 100 * depth, [0, 0, 5 * depth - 7]
        write_dicom(
            tmp_path / name, stored, RescaleIntercept=-100 * depth, ImagePositionPatient=position
        )
    write_dicom(
        tmp_path / "other/a",
        HU[0],
        SeriesNumber=7,
        SeriesInstanceUID="1.2",
        RescaleSlope=2,
        RescaleIntercept=0,
    )
    write_dicom(tmp_path / "scout", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    pydicom.dcmread(get_testdata_file("test-SR.dcm", download=False)).save_as(tmp_path / "report")
    (tmp_path / "notes.txt").write_text("a note")
    doubled = np.maximum(1 + HU[:1] / 500, 0)
    assert_reads_as(tmp_path, np.concatenate([EXPECTED, doubled]))
    assert_reads_as(tmp_path, doubled, series=7)


def test_multi_frame_with_its_own_rescale_and_padding(tmp_path):
    frames = []
    for index in range(3):
        frame, place, rescale = Dataset(), Dataset(), Dataset()
        place.ImagePositionPatient = [0, 0, -index]
        rescale.RescaleSlope, rescale.RescaleIntercept = 1, -index
        frame.PlanePositionSequence, frame.PixelValueTransformationSequence = [place], [rescale]
        frames.append(frame)
    stored, expected = HU + np.arange(3)[:, None, None], EXPECTED.copy()
    stored[:, 0], expected[:, 0] = 30000, 0
    write_dicom(
        tmp_path / "a.dcm",
        stored,
        NumberOfFrames=3,
        PerFrameFunctionalGroupsSequence=frames,
        PixelPaddingValue=30000,
    )
    assert_reads_as(tmp_path / "a.dcm", expected[::-1])


def test_array_formats(tmp_path):
    np.save(tmp_path / "a.npy", HU)
    tifffile.imwrite(tmp_path / "a.tif", HU, photometric="minisblack")
    tifffile.imwrite(tmp_path / "zip.tif", HU, photometric="minisblack", compression="zlib")
    nibabel.save(nibabel.Nifti1Image(HU.T, np.eye(4)), tmp_path / "a.nii.gz")
    with h5py.File(tmp_path / "ground_truth_test_000.hdf5", "w") as file:
        file["data"] = (HU * (20 - 0.02) / 1000 + 20) / 81.35858
    for path in list(tmp_path.iterdir()):
        assert_reads_as(path, EXPECTED)
    (tmp_path / "png").mkdir()
    for number, image in zip((2, 10, 11), HU, strict=True):
        Image.fromarray(np.maximum(image + 1024, 0).astype(np.uint16)).save(
            tmp_path / f"png/{number}.png"
        )
    assert_reads_as(tmp_path / "png", EXPECTED, units="hu+1024")


@pytest.mark.parametrize(
    ("values", "units"), [(EXPECTED, "hu"), (HU, "relative"), (HU + 1100, "hu")]
)
def test_values_that_contradict_the_units_get_a_warning(values, units, tmp_path):
    np.save(tmp_path / "a.npy", values)
    with pytest.warns(UserWarning, match="Set units"):
        dv.read_images(tmp_path / "a.npy", units=units)


def test_opening_reads_no_pixels(tmp_path):
    np.save(tmp_path / "a.npy", HU)
    slices = dv.open_images(tmp_path)
    np.save(tmp_path / "a.npy", HU[::-1])
    np.testing.assert_allclose(slices[0].image(), EXPECTED[2], atol=1e-6)


def test_resizing_averages_areas():
    image = dv.read_images(VERTEBRA)
    torch.testing.assert_close(
        dv.read_images(VERTEBRA, size=32), torch.nn.functional.avg_pool2d(image, 4)
    )
    torch.testing.assert_close(dv.read_images(VERTEBRA, size=45).mean(), image.mean())


def test_bad_files_are_named(tmp_path):
    with pytest.raises(dv.InputError, match="is empty"):
        dv.read_images(tmp_path)
    np.save(tmp_path / "a.npy", HU)
    tifffile.imwrite(tmp_path / "a.tif", HU, photometric="minisblack")
    nibabel.save(nibabel.Nifti1Image(HU.T, np.eye(4)), tmp_path / "a.nii")
    write_dicom(tmp_path / "a.dcm")
    for path in list(tmp_path.iterdir()):
        whole = path.read_bytes()
        for share in (0.05, 0.6):
            path.write_bytes(whole[: int(share * len(whole))])
            with pytest.raises(dv.InputError, match="truncated"):
                dv.read_images(path)
    with pytest.raises(dv.InputError, match="size limit"):
        dv.read_images(write_dicom(tmp_path / "vast.dcm", Rows=65000, Columns=65000))
    np.save(tmp_path / "nan.npy", HU * np.nan)
    with pytest.raises(dv.InputError, match="non-finite"):
        dv.read_images(tmp_path / "nan.npy")


def test_splits_never_share_a_patient(tmp_path):
    for patient in range(5):
        for number in range(2):
            write_dicom(tmp_path / f"all/{patient}-{number}", PatientID=f"case{patient}")
    splits = folder_splits(tmp_path / "all")
    assert [len(part) for part in (splits.train, splits.val, splits.test)] == [6, 2, 2]
    for name in ("train/a", "test/b"):
        write_dicom(tmp_path / name)
    with pytest.raises(dv.InputError, match=r"One patient is in both train .* and test"):
        folder_splits(tmp_path)


def test_built_in_data_sets():
    assert torch.equal(bundled_splits().test[0].image(), dv.read_images(VERTEBRA)[0])
    first, again, other = (phantom_splits(2, 1, 32, seed).train[0].image() for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_simulated_noise_is_fresh_and_of_the_stated_size():
    scanner, image = dv.Scanner(64), dv.read_images(VERTEBRA, size=64)[0]
    clean, noisy = scanner.operator(image), scanner.measure(image)
    assert float((noisy - clean).std() / clean.abs().mean()) == pytest.approx(0.05, rel=0.02)
    assert not torch.equal(noisy, scanner.measure(image))


@pytest.mark.parametrize("orientation", ["LPS", "RAS", "RPI", "ASL", "IRA"])
def test_nifti_is_turned_as_dicom_has_it(orientation, tmp_path):
    image = SimpleITK.GetImageFromArray(HU)  # which is LPS, as DICOM is
    image.SetOrigin((5.0, -7.0, 2.0))
    SimpleITK.WriteImage(SimpleITK.DICOMOrient(image, orientation), tmp_path / "a.nii.gz")
    assert_reads_as(tmp_path / "a.nii.gz", EXPECTED)


def test_our_own_nifti_is_read_as_it_was_written(tmp_path):
    offset = blank_for(path := tmp_path / "a.nii")(path, layout := Layout(HU.shape, 0.5))
    RawSlices(path, offset, layout.stack).write(0, np.ascontiguousarray(HU, np.float32))
    assert_reads_as(tmp_path / "a.nii", EXPECTED)


@pytest.mark.parametrize("unit", ["meter", "mm", "micron"])
def test_nifti_lengths_become_mm(unit, tmp_path):
    image = nibabel.Nifti1Image(HU.T, np.diag([2.0, 3, 4, 1]))
    image.header.set_xyzt_units(unit, "msec")
    nibabel.save(image, tmp_path / "a.nii")
    expected = SimpleITK.ReadImage(tmp_path / "a.nii").GetSpacing()
    np.testing.assert_allclose(
        dv.read_volume(tmp_path / "a.nii").affine.diagonal()[:3], expected, 1e-6
    )


def test_dicom_in_another_unit_is_not_read_as_hu_in_silence(tmp_path):
    with pytest.raises(dv.InputError, match="RescaleType is Z_EFF"):
        dv.read_images(write_dicom(tmp_path / "a.dcm", RescaleType="Z_EFF"))
    write_dicom(tmp_path / "b.dcm", RescaleType="HU")
    with pytest.warns(UserWarning, match="Z_EFF, not HU. They are left out"):
        assert len(dv.read_images(tmp_path)) == 1
    with pytest.warns(UserWarning, match="US, not HU. They are read as HU"):
        dv.read_images(write_dicom(tmp_path / "c.dcm", RescaleType="US"))


def test_a_single_dicom_slice_has_its_own_thickness(tmp_path):
    path = write_dicom(tmp_path / "a.dcm", PixelSpacing=[0.5, 0.7], SliceThickness=3)
    sides = np.linalg.norm(dv.read_volume(path).affine[:3, :3], axis=0)
    np.testing.assert_allclose(sides, [0.7, 0.5, 3])
