"""OME-Zarr: a folder of chunks, with coarser levels for viewers of large volumes."""

import math
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import avg_pool3d

from deviopt.errors import InputError
from deviopt.io.arrays import Values
from deviopt.io.images.writers import Layout

_TILE = 1024  # the finest level has chunks of one slice, so that no two jobs write to the same
_CHUNK, _COARSEST = (16, 256, 256), 256


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def is_a_group(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def require_library() -> None:
    if find_spec("ome_zarr") is None:
        raise InputError('OME-Zarr needs its library. Install the extra: pip install ".[zarr]".')


@dataclass(frozen=True)
class ZarrSlices:
    """The finest level."""

    path: Path

    def lay_out(self, layout: Layout) -> None:
        import zarr

        chunks = (1, *(min(side, _TILE) for side in layout.shape[-2:]))
        _new_level(zarr.create_group(self.path, overwrite=True), 0, layout.stack, chunks)

    def read(self, span: range) -> Values:
        return np.asarray(self._group()["0"][span.start : span.stop])

    def write(self, start: int, images: Values) -> None:
        self._group()["0"][start : start + len(images)] = images

    def complete(self, layout: Layout) -> None:
        """Add the coarser levels, and what says that this is an image."""
        from ome_zarr.writer import write_multiscales_metadata

        group, scales = self._group(), [np.array(layout.sides)]
        level = group["0"]
        while max(level.shape) > _COARSEST:
            factors = [min(side, 2) for side in level.shape]
            level = _halved(level, factors, group, len(scales))
            scales.append(scales[-1] * factors)
        datasets = [
            {
                "path": str(index),
                "coordinateTransformations": [
                    {"type": "scale", "scale": scale.tolist()},
                    {"type": "translation", "translation": ((scale - scales[0]) / 2).tolist()},
                ],
            }
            for index, scale in enumerate(scales)
        ]
        unit = {"unit": "millimeter"} if layout.pixel_size else {}
        axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
        write_multiscales_metadata(group, datasets, axes=axes, name=layout.units)

    def _group(self) -> Any:
        import zarr

        return zarr.open_group(self.path, mode="r+")


def _halved(fine: Any, factors: list[int], group: Any, index: int) -> Any:
    shape = [math.ceil(side / factor) for side, factor in zip(fine.shape, factors, strict=True)]
    coarse = _new_level(group, index, shape, np.minimum(shape, _CHUNK).tolist())
    for first in range(0, shape[0], _CHUNK[0]):
        slab = torch.from_numpy(fine[factors[0] * first : factors[0] * (first + _CHUNK[0])])
        window = np.minimum(factors, slab.shape).tolist()
        coarse[first : first + _CHUNK[0]] = avg_pool3d(slab[None], window, ceil_mode=True)[
            0
        ].numpy()
    return coarse


def _new_level(group: Any, index: int, shape: Any, chunks: Any) -> Any:
    # Noisy floats hardly shrink, so they are not compressed.
    options = {"dtype": "float32", "compressors": None, "dimension_names": [*"zyx"]}
    return group.create_array(str(index), shape=shape, chunks=chunks, overwrite=True, **options)
