"""The image file of a reconstruction, with its preview and its settings."""

import json
from pathlib import Path
from typing import Any

from deviopt.errors import InputError
from deviopt.io.images.nifti import Affine
from deviopt.io.images.writers import write_images, writer_for
from deviopt.storage.files import atomic_write, refuse_existing, writing
from deviopt.tomography.measured.fit import Fit
from deviopt.tomography.measured.preview import preview_of_a_slice, preview_of_a_volume
from deviopt.tomography.measured.staging import Staging, staging_folder

FORMAT, VERSION = "deviopt reconstruction", 1


def companions(output: Path) -> tuple[Path, Path]:
    return output.with_name(f"{output.name}.png"), output.with_name(f"{output.name}.json")


def check_output(output: Path, source: Path, overwrite: bool) -> None:
    writer_for(output)
    with writing(output):
        staging_folder(output).exists()  # the longest of its names
        if output.resolve() == source.resolve() or output.is_dir():
            raise InputError(f"{output} is the input or a folder. Choose another output.")
    if not overwrite:
        _refuse_users_files(output)


def publish(
    output: Path,
    staging: Staging,
    starts: range,
    settings: dict[str, Any],
    fit: Fit | None,
    affine: Affine | None,
    overwrite: bool,
) -> None:
    """If a file is in the way by now, the batches stay, and the same command goes on from them."""
    (preview, record), image = companions(output), settings["image"]
    if voxel := image.get("voxel_size_mm"):
        png = preview_of_a_volume(staging.slices(starts), image["shape"], voxel[0] / voxel[2], fit)
    else:
        png = preview_of_a_slice(next(staging.slices(starts[len(starts) // 2 :])), fit)
    finite = json.loads(json.dumps(settings), parse_constant=lambda _: None)  # JSON has no others
    if not overwrite:
        _refuse_users_files(output)
    # Both drafts are complete before the output is touched, and replace nothing if that fails.
    with atomic_write(preview) as picture, atomic_write(record) as text:
        picture.write_bytes(png)
        text.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")
        layout = image["shape"], voxel or settings["scan"]["pixel_size_mm"], image["units"]
        write_images(output, staging.slices(starts), *layout, affine=affine, overwrite=overwrite)


def _refuse_users_files(output: Path) -> None:
    """An interrupted run may have got as far as the companions."""
    preview, record = companions(output)
    is_resumed = staging_folder(output).exists() and record.is_file()
    are_ours = is_resumed and f'"format": "{FORMAT}"'.encode() in record.read_bytes()
    refuse_existing(output, *(() if are_ours else (preview, record)))
