"""PET in 3-D, simulated from a patient. Each solver runs to PETRIC's pass mark."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from petric import epochs, judged, shown
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.pass_mark import HOLD
from deviopt.evaluation.tables import short
from deviopt.io.images.quality import psnr
from deviopt.io.images.volumes import read_volume
from deviopt.solvers.stochastic.svrg import CONVERGING_SVRG
from deviopt.tomography.pet.family import ring_scan
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.simulation.patients import emission_slices

SIZE, FIELD_OF_VIEW, SLICES, COUNTS, MOST = 48, 225.0, 24, 1e7, 100
SMOOTH, GUIDED = "SVRG, relative differences", "SPDHG, TV guided by MR"
CASES = {f"{name}: {short(w)}": (name, w) for name in (SMOOTH, GUIDED) for w in (3e-4, 3e-3)}
SPDHG = dv.SPDHG(subsets=14, diagonal=True)


def posed(data: Path, name: str, weight: float) -> tuple[dv.Problem, PetricMeasures, float, float]:
    """With how far the reference moved in its last third, and its PSNR."""
    files = [data / f"pet/STS_001_crop/{name}.nii.gz" for name in ("PET", "CT", "MR_T1")]
    layers = torch.stack([item.image() for item in emission_slices(*files, SIZE, FIELD_OF_VIEW)], 1)
    first = max((layers.shape[1] - SLICES) // 2, 0)
    activity, density, guide = layers[:, first : first + SLICES]
    sides = float(np.linalg.norm(read_volume(files[0]).affine[:3, 2])), FIELD_OF_VIEW / SIZE
    *scan, truth = ring_scan(activity, density, *sides, COUNTS, seed=0)
    if name == SMOOTH:
        problem = dv.pet_problem(*scan, dv.RelativeDifference(weight, epsilon=1e-7 * COUNTS))
        reference = CONVERGING_SVRG, 30
    else:
        problem = dv.pet_problem(*scan, dv.TotalVariation(weight, eta=0.1), guide=guide)
        reference = replace(SPDHG, seed=1), 70
    measures, drift = judged(f"{name} {weight}", problem, *reference)
    return problem, measures, drift, psnr(measures.converged, truth)


def pet_3d(store: Store) -> Rows:
    def measure(key: str) -> tuple[float | None, float, float]:
        problem, measures, *figures = posed(store.data, *CASES[key])
        rival = (dv.SVRG(updates=1), HOLD) if key.startswith(SMOOTH) else (SPDHG, 2)
        return epochs(problem, measures, *rival, MOST), *figures

    headings = "epochs to the pass mark", "the reference's last change", "PSNR, dB"
    yield "solver and prior", "weight", *headings
    for key, (spent, drift, quality) in store("pet-3d", CASES, measure).items():
        yield *key.split(": "), shown(spent, MOST), short(drift), f"{quality:.1f}"


TABLES = (pet_3d,)
