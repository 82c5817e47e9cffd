"""Folders as scanners leave them, and arrays whose layout the data have to settle."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from flawed_scans import AXIS, DARK, FULL, HALF, Sample, counted, flats, reconstructed, saved
from helpers import relative_error
from PIL import Image
from volumes import ellipsoids, exact_cone_scan

import deviopt as dv
from deviopt.io import arrays

DEGREES = np.arange(61) * 6.0


def cone(degrees=DEGREES, offsets=(0, -0.9)):
    lengths = {"source_distance": 60.0, "detector_distance": 30.0, "pixel_size": 0.4}
    return dv.ConeBeam((24, 36, 36), np.deg2rad(degrees), 24, 36, 0.6, offsets=offsets, **lengths)


def counts_of(geometry, beam=30000):
    return counted(0.12 * exact_cone_scan(geometry, finer=2), beam) - DARK


def write(folder, name, frames, first=1):
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / name.format(number), frame)


def nikon(folder):
    write(folder, "rock_2_{:04}.tif", counts_of(cone(-20 - DEGREES), 60000))
    write(folder, "rock_2_shading_{}.tif", flats(24, bins=36))
    text = "[XTekCT]\nSrcToObject=60\nSrcToDetector=90\nDetectorPixelSizeX=0.6\nWhiteLevel=60000\n"
    text += "Projections=60\nInitialAngle=20\nAngularStep=6\nObjectOffsetX=0.6\n"
    for name in ("rock_2_recon.xtekct", "rock_2.xtekct"):
        (folder / name).write_text(text)


def waygate(folder):
    write(folder, "rock{:05}.tif", counts_of(cone(), 9000))
    text = "[Geometry]\nFDD=90,0\nFOD=60,0 ; new\nVoxelSizeX=0,4\n[CT]\nNumberImages=60\n"
    (folder / "rock.pca").write_text(text + "RotationSector=360\n[Image]\nFreeRay=9000\n", "utf-16")


def skyscan(folder):
    write(folder, "rock7{:08}.tif", counts_of(cone(-DEGREES)), 0)
    write(folder, "rock7_arc.tif", np.zeros((1, 2, 2), np.uint16))
    (folder / "build.log").write_text("nothing: of note")
    (folder / "rock7.log").write_text(
        "[Acquisition]\nFilename Prefix=rock7\nNumber Of Files=   61\nImage Pixel Size (um)=400\n"
        "Object to Source (mm)=60\nCamera to Source (mm)=90\nOptical Axis (line)= 11.5\n"
        "Rotation Step (deg)=6.000\nRotation Direction=CW\n[Reconstruction]\nRotation Step (deg)=1"
    )


def helsinki(folder):
    write(folder, "rock_{:04}.tif", counts_of(cone()))
    (folder / "rock_.txt").write_text(
        "DistanceSourceDetector=9\nDistanceSourceOrigin=6\nDistanceUnit=cm\nNumberImages=61\n"
        "AngleFirst=0\nAngleInterval=6\nPixelSize=600\nPixelSizeUnit=um\n"
    )


def helsinki_volume(folder):
    lines = 0.12 * exact_cone_scan(cone(), finer=2).transpose(2, 0, 1)
    given = {"pixelSizePost": 0.6, "distanceSourceOrigin": 60, "distanceSourceDetector": 90}
    scan = {"sinogram": lines, "parameters": given | {"angles": DEGREES}}
    scipy.io.savemat(folder / "rock.mat", {"CtData": scan})
    return folder / "rock.mat"


def flexray(folder, turns=0):
    fields = {"io": flats(24, bins=36)[:2], "di": np.full((1, 24, 36), DARK, np.uint16)}
    for name, frames in (fields | {"scan_": counts_of(cone()) + DARK}).items():
        write(folder, name + "{:06}.tif", np.rot90(frames, turns, (1, 2)), 0)
    text = "SDD : 90.0\nSOD : 60.0\nBinned pixel size : 0.600000 mm\nLast angle : 360.0\n"
    (folder / "scan settings.txt").write_text(text)


def flexray_on_its_side(folder):
    flexray(folder, 1)


@pytest.mark.parametrize(
    "scanner", [nikon, waygate, skyscan, helsinki, helsinki_volume, flexray, flexray_on_its_side]
)
def test_a_scanners_folder_needs_nothing_more(scanner, tmp_path):
    result, said = reconstructed(scanner(tmp_path) or tmp_path, tolerance=3e-3)
    assert said == ""
    assert result.settings["image"]["voxel_size_mm"] == pytest.approx([0.4] * 3)
    assert result.settings["scan"]["axis"] == pytest.approx(19, abs=0.15)
    assert relative_error(result.images, 0.12 * ellipsoids(cone())) < 0.11


def test_a_scanners_folder_can_still_be_read_by_hand_or_as_fans(tmp_path):
    nikon(tmp_path)
    assert len(dv.MeasuredScan(tmp_path / "rock_2.xtekct", beam="fan", rows=3).angles) == 60
    for path in tmp_path.glob("*shading*"):
        path.unlink()
    assert dv.MeasuredScan(tmp_path, angles=DEGREES).describe()["beam"] == "parallel"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SrcToObject=60", "", "has no SrcToObject"),
        ("SrcToDetector=90", "SrcToDetector=30", "is less than"),
        ("SrcToDetector=90", "SrcToDetector=1,090", "thousands"),
        ("Projections=60", "Projections=90", "there are 61"),
        ("AngularStep=6", "AngularStep=6\nAngularStep=3", "twice"),
    ],
)
def test_a_fault_in_its_description_is_named(old, new, message, tmp_path):
    nikon(tmp_path)
    (path := tmp_path / "rock_2.xtekct").write_text(path.read_text().replace(old, new))
    with pytest.raises(dv.InputError, match=message):
        dv.MeasuredScan(tmp_path)


def test_a_missing_view_is_named_although_there_is_one_to_spare(tmp_path):
    waygate(tmp_path)
    (tmp_path / "rock00017.tif").unlink()
    with pytest.raises(dv.InputError, match="Number 17 is missing"):
        dv.MeasuredScan(tmp_path)


def test_the_scanners_axis_stands_in_on_a_short_arc(tmp_path):
    nikon(tmp_path)
    (path := tmp_path / "rock_2.xtekct").write_text(path.read_text().replace("ons=60", "ons=3"))
    for number in range(4, 62):
        (tmp_path / f"rock_2_{number:04}.tif").unlink()
    assert dv.MeasuredScan(tmp_path).axis == pytest.approx(19)


LINES = np.concatenate([Sample(31 - row).integrals(HALF) for row in range(10)], 1)


def assert_is_the_scan(path, lines=LINES, **options):
    scan = dv.MeasuredScan(path, **options)
    assert relative_error(scan.sinograms(), lines.swapaxes(0, 1)) < 0.02
    return scan


def test_views_may_be_png(tmp_path):
    for number, frame in enumerate(counted(LINES) - DARK):
        Image.fromarray(frame).save(tmp_path / f"view{number}.png")
    assert_is_the_scan(tmp_path, angles=HALF)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_may_say_that_zero_is_white(compression, tmp_path):
    inverted, options = 65535 - (counted(LINES) - DARK), {"compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", inverted, photometric="miniswhite", **options)
    assert_is_the_scan(tmp_path / "a.tif", angles=HALF)


@pytest.mark.parametrize("order", [(0, 2, 1), (2, 0, 1), (1, 2, 0), (2, 1, 0)])
@pytest.mark.parametrize("rows", [3, 10])
def test_the_axes_may_come_in_any_order(order, rows, tmp_path):
    np.save(tmp_path / "a.npy", (counted(LINES) - DARK)[:, :rows].transpose(order))
    assert_is_the_scan(tmp_path / "a.npy", LINES[:, :rows], angles=HALF)


@pytest.mark.parametrize("unit", [np.deg2rad, np.asarray])
@pytest.mark.parametrize("step", [14.9, 24.2, 137.5])
def test_the_views_show_the_unit_of_many_turns(step, unit, tmp_path):
    np.save(tmp_path / "a.npy", Sample().integrals(degrees := step * np.arange(90)))
    found = dv.MeasuredScan(tmp_path / "a.npy", angles=unit(degrees)).angles
    np.testing.assert_allclose(found, np.deg2rad(degrees))


def nexus(path, frames, detector="detector", angles="sample/rotation_angle"):
    file = h5py.File(path, "w")
    file[f"e/instrument/{detector}/data"], file[f"e/{angles}"] = frames, HALF
    file[f"e/instrument/{detector}/image_key"] = 0 * HALF
    return file


def test_metadata_that_is_not_needed_does_not_stop_a_read(tmp_path):
    with nexus(tmp_path / "a.nxs", LINES, "camera", "stage/omega") as file:
        file["e/instrument/oven"] = h5py.ExternalLink("oven.h5", "/")
        file["e/instrument/camera/x_pixel_size"] = "unknown"
    assert_is_the_scan(tmp_path / "a.nxs")


@pytest.mark.parametrize(
    ("name", "vector", "version", "axis"),
    [
        ("x_flipped", None, 1.1, 2),
        ("y_flipped", None, 1.1, 1),
        ("transformations/rz", (0, 0, 1), 1.3, 2),
        ("transformations/ry", (0, 1, 0), 1.3, 1),
        ("transformations/ry", (0, 1, 0), 2.0, 2),
        ("transformations/rx", (1, 0, 0), 2.0, 1),
    ],
)
def test_nxtomos_flips_are_undone(name, vector, version, axis, tmp_path):
    with nexus(tmp_path / "a.nx", np.flip(LINES, axis)) as file:
        file["e"].attrs["version"] = version
        flip = file.create_dataset(f"e/instrument/detector/{name}", data=180 if vector else True)
        if vector:
            flip.attrs.update(vector=vector, transformation_type="rotation", units="deg")
    assert_is_the_scan(tmp_path / "a.nx")
    assert_is_the_scan(tmp_path / "a.nx", LINES[:, 1:3], rows=[1, 3])


def test_a_constant_dark_field_is_used(tmp_path):
    path = saved(tmp_path, counted(LINES) + 2000, HALF, flats(10) + 2000)
    with h5py.File(path, "a") as file:
        del file["exchange/data_dark"]
        file["process/acquisition/dark_fields/dark_field_value"] = [2000.0 + DARK]
    assert_is_the_scan(path)


def test_compressed_frames_are_unpacked_only_a_few_times(tmp_path, monkeypatch):
    counts = counted(np.repeat(Sample().integrals(FULL[::2]), 64, 1))
    with h5py.File(path := saved(tmp_path, counts, FULL[::2]), "a") as file:
        del file["exchange/data"]
        file.create_dataset("exchange/data", data=counts, chunks=(1, 64, 80), compression="gzip")
    (header, read), frames = arrays._READERS["HDF5"], []

    def counting(path, dataset, index):
        frames.append(len(values := read(path, dataset, index)) * (dataset == "exchange/data"))
        return values

    monkeypatch.setitem(arrays._READERS, "HDF5", (header, counting))
    result = dv.reconstruct(path, tmp_path / "a.npy", solver="fbp")
    assert len(counts) <= sum(frames) < 2 * len(counts)
    assert result.settings["scan"]["axis"] == pytest.approx(AXIS, abs=0.1)
    assert Sample().error(result.images) < 0.2
