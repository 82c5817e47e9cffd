"""The University of Helsinki's scanner: its folders, and the .mat files that are made from them."""

from pathlib import Path

from deviopt.errors import InputError
from deviopt.io.arrays import LazyArray, require_sane_size
from deviopt.storage.files import reading
from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.scanners.description import Description, even_angles
from deviopt.tomography.measured.readers.units import millimetres_in

ENDING, KEY = ".txt", "DistanceSourceOrigin"


def read(keys: Description) -> RawScan:
    frames = keys.views("NumberImages")
    settings = keys.cone(KEY, "DistanceSourceDetector", _unit(keys, "DistanceUnit"))
    settings["angles"] = even_angles(
        keys.number("AngleFirst"), keys.number("AngleInterval"), frames
    )
    settings["bin_width"] = keys.positive("PixelSize") * _unit(keys, "PixelSizeUnit")
    scan = RawScan("Helsinki", frames, settings=settings)
    if (binning := keys.text("Binning")) not in ("", "1x1"):
        scan.notes["bin_width"] = (
            f"{keys.path} has Binning={binning}, and PixelSize is taken for the binned pixel's. If "
            "it is not, give bin_width= and row_height=."
        )
    return scan


def read_matlab(path: Path) -> RawScan:
    """Its sinogram is (views, bins), or for a cone (bins, views, rows)."""
    from scipy.io import loadmat, whosmat

    with reading(path, "a MATLAB file"):
        variables = whosmat(path)
        for _, shape, _ in variables:
            require_sane_size(path, shape)
        name = next((name for name, *_ in variables if name.startswith("CtData")), None)
        if name is None:
            raise InputError(
                f"{path} is not a Helsinki scan: it has no CtDataFull or CtDataLimited."
            )
        scan = loadmat(path, variable_names=[name], simplify_cells=True)[name]
        values, given = scan["sinogram"], scan["parameters"]
        settings = {
            "angles": given["angles"],
            "angle_units": "degrees",
            "values": "line_integrals",
            "bin_width": given["pixelSizePost"],
            "source_distance": given["distanceSourceOrigin"],
            "detector_distance": given["distanceSourceDetector"] - given["distanceSourceOrigin"],
            **({"beam": "cone"} if values.ndim == 3 else {}),
        }
        values = values.transpose(1, 2, 0) if values.ndim == 3 else values[:, None, :]
    return RawScan("Helsinki", LazyArray(path, values.shape, values.__getitem__), settings=settings)


def _unit(keys: Description, key: str) -> float:
    if (size := millimetres_in(keys.text(key) or "mm")) is None:
        raise InputError(f"{key} in {keys.path} is {keys.text(key)!r}, which is no length's unit.")
    return size
