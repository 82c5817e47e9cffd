"""The FleX-ray laboratory. Its flat fields are named io, and its dark fields di."""

from dataclasses import replace

import numpy as np

from deviopt.tomography.measured.readers.folders import read_folder
from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.scanners.description import Description

ENDING, KEY = "scan settings.txt", "SOD"


def read(keys: Description) -> RawScan:
    scan, settings = read_folder(keys.path.parent), keys.cone(KEY, "SDD")
    ends = keys.number("Start angle", 0), keys.number("Last angle", 360)
    settings["angles"] = np.linspace(*ends, scan.frames.shape[0])
    settings["bin_width"] = keys.positive("Binned pixel size")
    return replace(scan, kind="FleX-ray", settings=settings, is_turned=True)
