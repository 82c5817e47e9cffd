"""The image file of a reconstruction, with its preview and its settings."""

import json
from pathlib import Path
from typing import Any

from deviopt.errors import InputError
from deviopt.io.arrays import Values, kind_of, open_array
from deviopt.io.images import ome_zarr
from deviopt.io.images.writers import Layout, blank_for
from deviopt.storage.files import atomic_write, refuse_existing, writing
from deviopt.tomography.measured.fit import Fit
from deviopt.tomography.measured.ledger import Ledger
from deviopt.tomography.measured.preview import preview_of_a_slice, preview_of_a_volume
from deviopt.tomography.measured.staging import IMAGE, staging_folder

FORMAT, VERSION = "deviopt reconstruction", 1
_ENDINGS = {"NumPy": ".npy", "TIFF": ".tif", "NIfTI": ".nii", "HDF5": ".h5", None: ".zarr"}


def companions(output: Path) -> tuple[Path, Path]:
    return output.with_name(f"{output.name}.png"), output.with_name(f"{output.name}.json")


def check_output(output: Path, source: Path, overwrite: bool) -> None:
    if is_zarr := ome_zarr.is_zarr(output):
        ome_zarr.require_library()
    else:
        blank_for(output)
    with writing(output):
        staging_folder(output).exists()  # the longest of its names
        is_a_folder = output.is_dir() and not (is_zarr and ome_zarr.is_a_group(output))
        if source.resolve().is_relative_to(output.resolve()) or is_a_folder:
            raise InputError(f"{output} is the input or a folder. Choose another output.")
    if not overwrite:
        _refuse_users_files(output)


def draft_of(output: Path, layout: Layout) -> Ledger:
    return Ledger(staging_folder(output), IMAGE, layout, _ENDINGS[kind_of(output)])


def images_in(output: Path, count: int) -> Values:
    if ome_zarr.is_zarr(output):
        return ome_zarr.ZarrSlices(output).read(range(count))
    return open_array(output)[:]


def publish(
    output: Path, draft: Ledger, settings: dict[str, Any], fit: Fit | None, overwrite: bool
) -> None:
    """If a file is in the way by now, the draft stays, and the same command goes on from it."""
    (preview, record), shape, voxel = (
        companions(output),
        draft.layout.stack,
        draft.layout.pixel_size,
    )
    if isinstance(voxel, tuple):
        png = preview_of_a_volume(draft.slices(), shape, voxel[0] / voxel[2], fit)
    else:
        png = preview_of_a_slice(draft.read(range(middle := shape[0] // 2, middle + 1))[0], fit)
    finite = json.loads(json.dumps(settings), parse_constant=lambda _: None)  # JSON has no others
    if not overwrite:
        _refuse_users_files(output)
    # Both drafts are complete before the output is touched, and replace nothing if that fails.
    with atomic_write(preview) as picture, atomic_write(record) as text:
        picture.write_bytes(png)
        text.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")
        draft.publish(output, overwrite)


def _refuse_users_files(output: Path) -> None:
    """An interrupted run may have got as far as the companions."""
    preview, record = companions(output)
    is_resumed = staging_folder(output).exists() and record.is_file()
    are_ours = is_resumed and f'"format": "{FORMAT}"'.encode() in record.read_bytes()
    refuse_existing(output, *(() if are_ours else (preview, record)))
