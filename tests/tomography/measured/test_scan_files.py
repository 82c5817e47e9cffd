import resource
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from flawed_scans import DARK, HALF, Sample, counted, flats, saved
from helpers import relative_error
from PIL import Image

import deviopt as dv
from deviopt.io.arrays import open_array

LINES = np.repeat(Sample().integrals(HALF[::4]), 2, 1)
COUNTS, FLAT, DEGREES = counted(LINES), flats(2), HALF[::4]


def assert_is_the_scan(path, **options):
    scan = dv.MeasuredScan(path, **options)
    np.testing.assert_allclose(np.rad2deg(scan.angles), DEGREES, atol=1e-4)
    assert relative_error(scan.sinograms(), LINES.swapaxes(0, 1)) < 0.02
    return scan


def write_nxtomo(path, entry, size=None, **attributes):
    with h5py.File(path, "a") as file:
        group = file.create_group(entry)
        group["instrument/detector/data"] = np.concatenate([FLAT, COUNTS]) - DARK
        group["instrument/detector/image_key"] = [1] * len(FLAT) + [0] * len(COUNTS)
        group["sample/rotation_angle"] = np.pad(DEGREES, (len(FLAT), 0))
        if size:
            group.create_dataset("instrument/detector/x_pixel_size", data=size).attrs.update(
                attributes
            )
    return path


def test_nxtomo_is_found_at_any_depth_and_through_links(tmp_path):
    assert_is_the_scan(write_nxtomo(tmp_path / "deep.nxs", "a/b/tomo_entry"))
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry"], file["loop"] = h5py.ExternalLink("deep.nxs", "/a"), h5py.SoftLink("/")
    assert_is_the_scan(tmp_path / "master.h5")
    write_nxtomo(tmp_path / "deep.nxs", "z/y/x/second", 2, units="mm")
    with pytest.warns(UserWarning, match="holds 2 scans"):
        assert dv.MeasuredScan(tmp_path / "deep.nxs").pixel_size is None
    assert assert_is_the_scan(tmp_path / "deep.nxs", dataset="z/y/x/second").pixel_size == 2
    (tmp_path / "deep.nxs").unlink()
    with pytest.raises(dv.InputError, match=r"deep\.nxs, which is missing"):
        dv.MeasuredScan(tmp_path / "master.h5")


@pytest.mark.parametrize(
    ("unit", "mm"),
    [
        *[(u, 1e-3) for u in ("microns", "micrometre", "Micrometers", "µm", "μm", "um")],
        ("metre", 1e3),
        ("m", 1e3),
        ("mm", 1),
        ("centimeters", 10),
        ("nm", 1e-6),
    ],
)
@pytest.mark.parametrize("key", ["unit", "units"])
def test_every_spelling_of_a_length_is_read(unit, mm, key, tmp_path):
    path = write_nxtomo(tmp_path / "a.nx", "entry", 6.5, **{key: unit})
    assert dv.MeasuredScan(path).pixel_size == pytest.approx(6.5 * mm)


@pytest.mark.parametrize("attributes", [{}, {"units": "cubits"}])
def test_a_pixel_size_is_not_dropped_in_silence(attributes, tmp_path):
    with pytest.warns(UserWarning, match="Give bin_width"):
        assert (
            dv.MeasuredScan(write_nxtomo(tmp_path / "a.nx", "e", 6.5, **attributes)).pixel_size
            is None
        )


def test_any_other_layout_is_read_by_its_paths(tmp_path, run, refused):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw/views"], file["raw/open"], file["motor"] = COUNTS, FLAT, DEGREES
    assert "/raw/views (30, 2, 80)" in refused("reconstruct", "input=a.h5", "output=a.npy")
    (tmp_path / "g.yaml").write_text("dataset: raw/views\nangles_dataset: /motor")
    assert_is_the_scan(tmp_path / "a.h5", geometry=tmp_path / "g.yaml", flat_dataset="raw/open")
    paths = "dataset=/raw/views", "flat_dataset=/raw/open", "angles_dataset=/motor"
    assert "flat fields" in run("reconstruct", "input=a.h5", "output=a.npy", "solver=fbp", *paths)


def without(path, name):
    file = h5py.File(path, "a")
    del file[name]
    return file


def test_data_exchange_without_theta_runs_from_0_to_180(tmp_path):
    without(path := saved(tmp_path, COUNTS, DEGREES), "exchange/theta").close()
    with pytest.warns(UserWarning, match="no theta"):
        np.testing.assert_allclose(dv.MeasuredScan(path).angles, np.linspace(0, np.pi, 30))
    assert_is_the_scan(path, angles=DEGREES)


@pytest.mark.slow
def test_a_fresh_process_reads_compression_filters(tmp_path):
    with without(path := saved(tmp_path, COUNTS, DEGREES), "exchange/data") as file:
        file.create_dataset("exchange/data", data=COUNTS, **hdf5plugin.Bitshuffle())
    code = "import sys, pathlib; from deviopt.io.arrays import open_array as o;"
    code += "print(o(pathlib.Path(sys.argv[1]), 'exchange/data')[:].sum(dtype=int))"
    assert int(subprocess.check_output([sys.executable, "-c", code, path])) == COUNTS.sum()


def virtual(folder, parts=3, interleaved=False):
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    for k in range(parts):
        views = slice(k, None, 3) if interleaved else slice(10 * k, 10 * k + 10)
        with h5py.File(folder / f"part{k}.h5", "w") as file:
            file["frames"] = COUNTS[views]
        layout[views] = h5py.VirtualSource(f"part{k}.h5", "frames", COUNTS[views].shape)
    with without(path := saved(folder, COUNTS, DEGREES), "exchange/data") as file:
        file.create_virtual_dataset("exchange/data", layout)
    return path


@pytest.mark.parametrize("interleaved", [False, True])
def test_a_virtual_dataset_is_read_only_if_it_is_whole(interleaved, tmp_path):
    assert_is_the_scan(path := virtual(tmp_path, interleaved=interleaved))
    with without(tmp_path / "part2.h5", "frames") as file:
        file["frames"] = COUNTS[:4]
    with pytest.raises(dv.InputError, match=r"more frames than part2\.h5"):
        dv.MeasuredScan(path)
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(dv.InputError, match=r"part1\.h5, which is missing"):
        dv.MeasuredScan(path)
    with pytest.raises(dv.InputError, match="no source for 10 of its frames"):
        dv.MeasuredScan(virtual(tmp_path, 2, interleaved))


@pytest.mark.parametrize("name", ["data", "data_white", "theta"])
def test_a_missing_external_file_is_named(name, tmp_path):
    with without(path := saved(tmp_path, COUNTS, DEGREES), f"exchange/{name}") as file:
        file[f"exchange/{name}"] = h5py.ExternalLink("elsewhere.h5", "/x")
    with pytest.raises(dv.InputError, match=r"elsewhere\.h5"):
        dv.MeasuredScan(path)


def test_frames_that_were_never_written_are_not_made_up(tmp_path):
    with without(path := saved(tmp_path, COUNTS, DEGREES), "exchange/data") as file:
        file.create_dataset("exchange/data", COUNTS.shape, "u2", chunks=(1, 2, 80))[:20] = COUNTS[
            :20
        ]
    with pytest.raises(dv.InputError, match="Only 20 of the 30 chunks"):
        dv.MeasuredScan(path)


@pytest.mark.parametrize(
    ("name", "count"),
    [("data", 2**32), ("data_white", 2**31), ("data_dark", 2**19), ("theta", 2**32)],
)
def test_absurd_counts_are_refused_before_memory_is_taken(name, count, tmp_path):
    with without(path := saved(tmp_path, COUNTS, DEGREES), f"exchange/{name}") as file:
        file.create_dataset(
            f"exchange/{name}", (count, 2, 80)[: 1 if name == "theta" else 3], "u2", chunks=True
        )
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with pytest.raises(dv.InputError, match=r"size limit|ever written"):
        dv.MeasuredScan(path)
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 100_000


@pytest.mark.parametrize(
    ("views", "flat", "dark"),
    [
        ("Tomo/rock_WhiteBeam_{}", "Flat/f_{}", "Dark/d_{}"),
        ("flatworm_{}", "flatworm_flat_{}", "flatworm_dark_{}"),
        ("dark_chocolate_{}", "white_{}", "dark_{}"),
    ],
)
def test_a_sample_may_be_named_like_a_field(views, flat, dark, tmp_path):
    for name, frames in ((views, COUNTS), (flat, FLAT), (dark, 0 * FLAT + DARK)):
        for index, frame in enumerate(frames):
            (path := tmp_path / f"{name.format(index)}.tif").parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, frame)
    detector = assert_is_the_scan(tmp_path, angles=DEGREES).frames
    assert detector.flat.frames.shape == detector.dark.frames.shape == FLAT.shape


STACK = np.random.default_rng(0).integers(0, 60000, (6, 12, 16), dtype=np.uint16)


def by_pillow(path):
    first, *rest = map(Image.fromarray, STACK)
    first.save(path, compression="tiff_lzw", save_all=True, append_images=rest)


def with_thumbnails(path, **marks):
    with tifffile.TiffWriter(path) as file:
        file.write(np.zeros((3, 4, 3), np.uint8), metadata=None, **marks)
        for frame in STACK:
            file.write(frame, metadata=None)


@pytest.mark.parametrize(
    "write",
    [
        by_pillow,
        with_thumbnails,
        lambda path: with_thumbnails(path, subfiletype=1),
        lambda path: tifffile.imwrite(
            path, STACK.reshape(2, 3, 12, 16), imagej=True, metadata={"axes": "TZYX"}
        ),
        lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True, byteorder=">"),
        lambda path: tifffile.imwrite(path, STACK, compression="zstd"),
    ],
)
def test_every_kind_of_tiff_gives_its_frames(write, tmp_path):
    write(tmp_path / "a.tif")
    np.testing.assert_array_equal(open_array(tmp_path / "a.tif")[:], STACK)
    np.testing.assert_array_equal(open_array(tmp_path / "a.tif")[1::2, 3:5], STACK[1::2, 3:5])


def test_a_hyperstack_with_channels_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK.reshape(3, 2, 12, 16), imagej=True)
    with pytest.raises(dv.InputError, match="2 channels"):
        open_array(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("```yaml\nbin_width:\u00a00,25 mm\nbeam: Parallel.\n```", None),
        ('{"bin_width": "25e-2", "axis": null}', None),
        ("", "is empty"),
        ("0.25", "holds no settings"),
        ("bin_width: 1,250", "no thousands"),
        ("bin_width: 1\nbin_width: 2", "twice"),
        ("axis: 3\nbin_width: [1", "Line 2"),
    ],
)
def test_a_geometry_file_is_read_or_its_fault_is_named(text, outcome, tmp_path):
    (geometry := tmp_path / "g.yaml").write_text(text, encoding="utf-8")
    if outcome is None:
        assert (
            dv.MeasuredScan(saved(tmp_path, COUNTS, DEGREES), geometry=geometry).pixel_size == 0.25
        )
    else:
        with pytest.raises(dv.InputError, match=outcome):
            dv.MeasuredScan(saved(tmp_path, COUNTS, DEGREES), geometry=geometry)
