"""Waygate, formerly GE phoenix. Only its voxel size shows how large a stored pixel is."""

from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.scanners.description import Description, even_angles

ENDING, KEY = ".pca", "FOD"


def read(keys: Description) -> RawScan:
    frames, settings = keys.views("NumberImages"), keys.cone(KEY, "FDD")
    (views, rows, bins), magnification = frames.shape, keys.number("FDD") / keys.number(KEY)
    voxel = keys.positive("VoxelSizeX")
    settings |= {
        "angles": even_angles(0, keys.number("RotationSector") / views, frames),
        "bin_width": magnification * voxel,
        "row_height": magnification * keys.number("VoxelSizeY", voxel),
        "middle_row": keys.number("cy", (rows - 1) / 2),
    }
    scan = RawScan("Waygate", frames, settings=settings)
    scan.white_level = keys.number("FreeRay", 0) or None
    if offset := keys.number("CalibValue", 0):
        scan.stated_axis = keys.number("cx", (bins - 1) / 2) + offset
    return scan
