"""PET in 3-D, simulated from a patient."""

from pathlib import Path

import numpy as np
import torch
from petric import judged

import deviopt as dv
from deviopt.evaluation.tables import short
from deviopt.io.images.volumes import read_volume
from deviopt.solvers.stochastic.svrg import CONVERGING_SVRG
from deviopt.tomography.pet.family import ring_scan
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.simulation.patients import emission_slices

SIZE, FIELD_OF_VIEW, SLICES, COUNTS = 48, 225.0, 24, 1e7
SMOOTH, GUIDED = "SVRG, relative differences", "SPDHG, TV guided by MR"
CASES = {f"{name}: {short(w)}": (name, w) for name in (SMOOTH, GUIDED) for w in (3e-4, 3e-3)}


def posed(data: Path, name: str, weight: float) -> tuple[dv.Problem, PetricMeasures]:
    files = [data / f"pet/STS_001_crop/{name}.nii.gz" for name in ("PET", "CT", "MR_T1")]
    layers = torch.stack([item.image() for item in emission_slices(*files, SIZE, FIELD_OF_VIEW)], 1)
    first = max((layers.shape[1] - SLICES) // 2, 0)
    activity, density, guide = layers[:, first : first + SLICES]
    sides = float(np.linalg.norm(read_volume(files[0]).affine[:3, 2])), FIELD_OF_VIEW / SIZE
    *scan, _ = ring_scan(activity, density, *sides, COUNTS, seed=0)
    if name == SMOOTH:
        problem = dv.pet_problem(*scan, dv.RelativeDifference(weight, epsilon=1e-7 * COUNTS))
        reference = CONVERGING_SVRG, 90
    else:
        problem = dv.pet_problem(*scan, dv.TotalVariation(weight, eta=0.1), guide=guide)
        reference = dv.SPDHG(subsets=14, diagonal=True, seed=1), 210
    return problem, judged(f"{name} {weight}", problem, *reference)
