"""PET in 3-D, simulated from a patient. Each solver runs to PETRIC's pass mark."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from petric import epochs, shown
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.metrics import psnr
from deviopt.evaluation.pass_mark import HOLD
from deviopt.evaluation.tables import short
from deviopt.io.images.volumes import read_volume
from deviopt.solvers.choice import CONVERGING_SVRG
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.pet.patients import emission_slices
from deviopt.tomography.pet.scanner import attenuation_of

SIZE, FIELD_OF_VIEW, SLICES, COUNTS, MOST = 48, 225.0, 24, 1e7, 100
SMOOTH, GUIDED = "SVRG, relative differences", "SPDHG, TV guided by MR"


def simulated(folder: Path) -> tuple:
    """The operator, the counts, their background, the truth and the guide."""
    files = [folder / f"{name}.nii.gz" for name in ("PET", "CT", "MR_T1")]
    layers = torch.stack([item.image() for item in emission_slices(*files, SIZE, FIELD_OF_VIEW)], 1)
    first = max((layers.shape[1] - SLICES) // 2, 0)
    activity, density, guide = layers[:, first : first + SLICES]
    thickness = float(np.linalg.norm(read_volume(files[0]).affine[:3, 2]))
    width = FIELD_OF_VIEW / SIZE
    scanner = dv.CylindricalPET(
        activity.shape,
        radius=200,
        crystals=168,
        rings=len(activity) * 2 // 3,
        ring_spacing=1.5 * thickness,
        max_ring_difference=7,
        pixel_size=(thickness, width, width),
    )
    rays = dv.RayTransform(scanner)
    A = dv.emission_operator(rays, (-rays(attenuation_of(density))).exp(), fwhm=5.0)
    truth = activity * (COUNTS / A(activity).sum())
    background = 0.5 * COUNTS / np.prod(A.output_shape)
    return A, torch.poisson(A(truth) + background, torch.manual_seed(0)), background, truth, guide


def measure(folder: Path, name: str, weight: float) -> tuple[float | None, float, float]:
    """The epochs, how far the reference moved in its last third, and its PSNR."""
    A, counts, background, truth, guide = simulated(folder)
    pose = partial(dv.pet_problem, A, counts, background)
    if name == SMOOTH:
        problem = pose(dv.RelativeDifference(weight, epsilon=1e-7 * COUNTS))
        solver, converging, third, hold = dv.SVRG(updates=1), CONVERGING_SVRG, 30, HOLD
    else:
        problem = pose(dv.TotalVariation(weight, eta=0.1), guide=guide)
        solver = dv.SPDHG(subsets=14, diagonal=True)
        converging, third, hold = replace(solver, seed=1), 70, 2
    early = dv.solve(problem, converging, 2 * third, history=False)
    late = dv.solve(problem, converging, third, resume=early, history=False).x
    measures = PetricMeasures(late)
    drift = float(measures(early.x)["object RMSE"])
    return epochs(problem, measures, solver, hold, MOST), drift, psnr(late, truth)


def pet_3d(store: Store) -> Rows:
    cases = {f"{name}: {short(w)}": (name, w) for name in (SMOOTH, GUIDED) for w in (3e-4, 3e-3)}
    found = store("pet-3d", cases, lambda k: measure(store.data / "pet/STS_001_crop", *cases[k]))
    headings = "epochs to the pass mark", "the reference's last change", "PSNR, dB"
    yield "solver and prior", "weight", *headings
    for key, (spent, drift, quality) in found.items():
        yield *key.split(": "), shown(spent, MOST), short(drift), f"{quality:.1f}"


TABLES = (pet_3d,)
