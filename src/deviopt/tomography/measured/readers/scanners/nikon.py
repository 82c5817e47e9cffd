"""Nikon XT H. Its table turns the other way than our angles count."""

from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.scanners.description import Description, even_angles

ENDING, KEY = ".xtekct", "SrcToObject"


def read(keys: Description) -> RawScan:
    frames = keys.views("Projections", keys.text("InputName"), keys.text("InputFolderName"))
    width, settings = keys.positive("DetectorPixelSizeX"), keys.cone(KEY, "SrcToDetector")
    settings |= {
        "angles": -even_angles(keys.number("InitialAngle", 0), keys.number("AngularStep"), frames),
        "bin_width": width,
        "row_height": keys.number("DetectorPixelSizeY", width),
    }
    scan = RawScan("Nikon", frames, settings=settings)
    scan.white_level = keys.number("WhiteLevel", 0) or None
    offset = keys.number("ObjectOffsetX", 0) * keys.number("SrcToDetector") / keys.number(KEY)
    ends = (keys.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    if offset := offset or sum(ends) / 2:  # it is 0 until the scanner has looked for it
        offset += keys.number("DetectorOffsetX", 0)
        scan.stated_axis = (frames.shape[2] - 1) / 2 + offset / width
    return scan
