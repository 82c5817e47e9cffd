"""The weights that Banert, Rudzusika, Öktem and Adler published."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.deviations.forward_backward import DeviationForwardBackward
from deviopt.solvers.learned.deviations.gradient import DeviationGradient
from deviopt.storage.files import reading

Stored = tuple[type[LearnedSolver[Any]], dict[str, Any], dict[str, Tensor], dict[str, Any]]


def read_published(path: Path, given: dict[str, Any]) -> Stored:
    """The class, settings, weights and `trained_for` of one of their `.npz` files."""
    with reading(path, "the authors' weights"), np.load(path, allow_pickle=False) as arrays:
        is_smooth = "body/conv2d_3/kernel" not in arrays
        weights = {}
        for layer in range(3 if is_smooth else 6):
            network = "network" if is_smooth else f"networks.{layer // 3}"
            suffix = f"_{layer}" if layer else ""
            convolution, norm = f"body/conv2d{suffix}", f"body/InstanceNorm{suffix}"
            for name, values in {
                "convolutions.{}.weight": arrays[f"{convolution}/kernel"].transpose(3, 2, 0, 1),
                "convolutions.{}.bias": arrays[f"{convolution}/bias"],
                "norms.{}.weight": arrays[f"{norm}/gamma"],
                "norms.{}.bias": arrays[f"{norm}/beta"],
            }.items():
                weights[f"{network}.{name.format(layer % 3)}"] = torch.tensor(values)

    # The files do not hold alpha; only their names do.
    settings: dict[str, Any] = {"rescale": False, "bounded": not path.stem.endswith("_div")}
    if named := re.search(r"_(0\.\d+)$", path.stem):
        settings["alpha"] = float(named[1])
    elif "alpha" not in given and given.get("bounded", settings["bounded"]):
        raise InputError(f"{path} does not say which alpha it was trained with. Pass alpha=.")
    kind = DeviationGradient if is_smooth else DeviationForwardBackward
    return kind, settings, weights, {"horizon": 20}
