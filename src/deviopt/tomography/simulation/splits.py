"""Training, validation and test images that share no patient."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from deviopt.errors import InputError, require_count, require_one_of
from deviopt.io.images.reader import open_images
from deviopt.io.images.slices import Slice
from deviopt.storage.files import PathLike
from deviopt.tomography.simulation.patients import emission_slices
from deviopt.tomography.simulation.phantoms import ellipse_phantom, emission_phantom, head_phantom

NAMES = ("train", "val", "test")
PHANTOMS = {"ellipses": ellipse_phantom, "head": head_phantom, "emission": emission_phantom}


@dataclass(frozen=True)
class Splits:
    """Three lists of slices. A patient in two of them is refused."""

    train: list[Slice]
    val: list[Slice]
    test: list[Slice]

    def __post_init__(self) -> None:
        for first, second in combinations(NAMES, 2):
            sources = {item.patient: item.source for item in getattr(self, first)}
            for item in getattr(self, second):
                if item.patient in sources:
                    raise InputError(
                        f"One patient is in both {first} ({sources[item.patient]}) and {second} "
                        f"({item.source}). Keep each patient in one split."
                    )

    def named(self, name: str) -> list[Slice]:
        """A split that must not be empty."""
        require_one_of("The split", name, NAMES)
        slices: list[Slice] = getattr(self, name)
        if not slices:
            raise InputError(
                f"There are no {name} images. Give a folder with train/, val/ and test/ in it, "
                "or one with at least three patients."
            )
        return slices


def folder_splits(
    root: PathLike,
    units: str | None = None,
    series: int | None = None,
    held_out: float = 0.1,
    seed: int = 0,
) -> Splits:
    """The subfolders train/, val/ and test/ of `root`, or else a seeded split by patient.

    Validation and test then each get the share `held_out` of the patients, and at least one.
    With fewer than three patients, all images are test images.
    """
    root = Path(str(root)).expanduser()
    read = partial(open_images, units=units, series=series)
    if any((root / name).is_dir() for name in NAMES):
        return Splits(*(read(root / name) if (root / name).is_dir() else [] for name in NAMES))
    if not 0 < held_out <= 1 / 3:
        raise InputError(f"held_out must be above 0 and at most 1/3, but is {held_out}.")
    slices = read(root)
    patients = list(dict.fromkeys(item.patient for item in slices))
    if len(patients) < 3:
        return Splits([], [], slices)
    count = max(int(held_out * len(patients)), 1)
    test, val, train = np.split(
        np.random.default_rng(seed).permutation(patients), [count, 2 * count]
    )
    members = (set(part) for part in (train, val, test))
    return Splits(*([item for item in slices if item.patient in part] for part in members))


def phantom_splits(
    count: int = 256, held_out: int = 8, size: int = 512, seed: int = 0, kind: str = "ellipses"
) -> Splits:
    """`count` phantoms for training, and `held_out` each for validation and test."""
    require_one_of("kind", kind, PHANTOMS)
    total = require_count("count", count) + 2 * require_count("held_out", held_out)
    seeds = np.random.SeedSequence(seed).generate_state(total).tolist()
    slices = [Slice(str(s), "a phantom", partial(PHANTOMS[kind], size, s)) for s in seeds]
    return Splits(slices[2 * held_out :], slices[held_out : 2 * held_out], slices[:held_out])


def bundled_splits() -> Splits:
    """Three real slices from the pydicom package: two heads, and a vertebra for the test."""
    from pydicom.data import get_testdata_file

    names = ("J2K_pixelrep_mismatch.dcm", "693_J2KI.dcm", "CT_small.dcm")
    return Splits(*(open_images(str(get_testdata_file(name, download=False))) for name in names))


def pet_splits(
    activity: PathLike,
    ct: PathLike | None = None,
    guide: PathLike | None = None,
    size: int = 128,
    field_of_view: float = 256.0,
) -> Splits:
    """One patient's PET, CT and guide, as test slices. See `emission_slices`."""
    return Splits([], [], emission_slices(activity, ct, guide, size, field_of_view))
