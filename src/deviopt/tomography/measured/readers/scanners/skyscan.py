"""Bruker Skyscan. Its camera's pixel is given before binning, so the image's pixel is used."""

from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.scanners.description import Description, even_angles

ENDING, KEY = ".log", "Object to Source (mm)"
_DETECTOR = "Camera to Source (mm)"


def read(keys: Description) -> RawScan:
    frames = keys.views("Number of Files", keys.text("Filename Prefix"))
    settings, step = keys.cone(KEY, _DETECTOR), keys.number("Rotation Step (deg)")
    width = (
        keys.positive("Image Pixel Size (um)") / 1000 * keys.number(_DETECTOR) / keys.number(KEY)
    )
    sense = -1 if keys.text("Rotation Direction").upper() == "CW" else 1
    settings |= {
        "angles": even_angles(0, sense * step, frames),
        "bin_width": width,
        "row_height": width * keys.number("CameraXYRatio", 1),
        "middle_row": keys.number("Optical Axis (line)", (frames.shape[1] - 1) / 2),
    }
    scan = RawScan("Skyscan", frames, settings=settings)
    scan.white_level = keys.number("Reference Intensity", 0) or None
    if keys.text("Scanning Trajectory").upper() in ("SPIRAL", "HELICAL"):
        scan.notes["rise"] = f"{keys.path} is of a spiral scan. Give rise=, or the image is wrong."
    return scan
