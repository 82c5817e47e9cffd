import numpy as np
import pytest
import zarr
from cone_files import VOXEL, written
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import deviopt as dv
from deviopt.tomography.measured.ledger import Ledger


@pytest.fixture
def scan(tmp_path):
    return written(tmp_path) | {"solver": "fbp"}


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.nii", "a.h5", "a.zarr"])
def test_the_file_that_is_filled_in_becomes_the_output(name, scan, tmp_path, monkeypatch):
    store, drafts = Ledger.store, set()

    def noting(ledger, batch):
        store(ledger, batch)
        drafts.add(ledger.path.stat().st_ino)

    monkeypatch.setattr(Ledger, "store", noting)
    results = [dv.reconstruct(**scan, output=tmp_path / name, shard=n, shards=2) for n in (1, 0)]
    assert drafts == {(tmp_path / name).stat().st_ino}
    np.testing.assert_allclose(results[1].images, dv.reconstruct(**scan).images, atol=1e-5)


def test_ome_zarr_opens_with_its_coarser_levels(scan, tmp_path, monkeypatch):
    monkeypatch.setattr("deviopt.io.images.ome_zarr._COARSEST", 8)
    x = dv.reconstruct(**scan, output=tmp_path / "a.ome.zarr").images.numpy()
    [image] = Reader(parse_url(tmp_path / "a.ome.zarr"))()
    assert [level.shape for level in image.data] == [(24, 32, 32), (12, 16, 16), (6, 8, 8)]
    np.testing.assert_array_equal(image.data[0], x)
    np.testing.assert_allclose(
        image.data[2], x.reshape(6, 4, 8, 4, 8, 4).mean((1, 3, 5)), atol=1e-6
    )
    scale, shift = image.metadata["coordinateTransformations"][2]
    np.testing.assert_allclose([scale["scale"], shift["translation"]], np.outer([4, 1.5], VOXEL))
    assert {axis["unit"] for axis in image.metadata["axes"]} == {"millimeter"}


def test_only_a_zarr_folder_is_replaced_and_only_if_asked(scan, tmp_path):
    (notes := tmp_path / "mine.zarr/notes.txt").parent.mkdir()
    notes.write_text("mine")
    with pytest.raises(dv.InputError, match="a folder"):
        dv.reconstruct(**scan, output=notes.parent, overwrite=True)
    dv.reconstruct(**scan, output=(output := tmp_path / "a.zarr"))
    with pytest.raises(dv.InputError, match="exists"):
        dv.reconstruct(**scan, output=output, binning=2)
    inside = scan | {"geometry": output / "geometry.yaml"}
    inside["geometry"].write_bytes(scan["geometry"].read_bytes())
    with pytest.raises(dv.InputError, match="is an input"):
        dv.reconstruct(**inside, output=output, overwrite=True)
    dv.reconstruct(**scan, output=output, binning=2, overwrite=True)
    assert zarr.open_group(output)["0"].shape == (12, 16, 16)
    assert not (tmp_path / "a.zarr.partial").exists()
