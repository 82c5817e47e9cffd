"""PET in 3-D, simulated from a patient: python benchmarks/pet_3d.py <folder>

The folder holds PET.nii.gz, CT.nii.gz and MR_T1.nii.gz. Each solver runs to PETRIC's pass mark
against a long run on its own problem. Nothing is timed.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from petric import epochs, shown
from timing import row, table

import deviopt as dv
from deviopt.evaluation.metrics import psnr
from deviopt.evaluation.petric import HOLD, PetricMeasures
from deviopt.evaluation.reference import CONVERGING_SVRG
from deviopt.families.pet import attenuation_of, emission_slices
from deviopt.io.images.pictures import auto_window, png_bytes, three_planes
from deviopt.io.images.volumes import read_volume

SIZE, FIELD_OF_VIEW, SLICES, COUNTS, MOST = 48, 225.0, 24, 1e7, 100


def simulated(folder: Path) -> tuple:
    """The operator, the counts, their background, the truth and the guide."""
    files = [folder / f"{name}.nii.gz" for name in ("PET", "CT", "MR_T1")]
    layers = torch.stack([item.image() for item in emission_slices(*files, SIZE, FIELD_OF_VIEW)], 1)
    first = max((layers.shape[1] - SLICES) // 2, 0)
    activity, density, guide = layers[:, first : first + SLICES]
    thickness, width = (
        float(np.linalg.norm(read_volume(files[0]).affine[:3, 2])),
        FIELD_OF_VIEW / SIZE,
    )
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


def runs(weight: float, A: dv.LinearOperator, counts, background, guide) -> tuple:
    """A name, a problem, its solver, a solver for the reference, and the iterations to hold."""
    pose, spdhg = (
        partial(dv.pet_problem, A, counts, background),
        dv.SPDHG(subsets=14, diagonal=True),
    )
    smooth = pose(dv.RelativeDifference(weight, epsilon=1e-7 * COUNTS))
    guided = pose(dv.TotalVariation(weight, eta=0.1), guide=guide)
    return (
        ("SVRG, relative differences", smooth, dv.SVRG(updates=1), CONVERGING_SVRG, HOLD),
        ("SPDHG, guided TV", guided, spdhg, replace(spdhg, seed=1), 2),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--weights", type=float, nargs="+", default=[3e-4, 3e-3])
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    dv.reuse_memory()
    A, counts, background, truth, guide = simulated(arguments.folder)
    print(f"The volume is {A.input_shape}, and the data are {A.output_shape}.")
    table("solver", "weight", "epochs to the pass mark", "the reference's last change", "PSNR, dB")
    images = [truth]
    for weight in arguments.weights:
        for name, problem, solver, converging, hold in runs(weight, A, counts, background, guide):
            third = 30 if converging is CONVERGING_SVRG else 70
            early = dv.solve(problem, converging, 2 * third, history=False)
            images.append(dv.solve(problem, converging, third, resume=early, history=False).x)
            measures = PetricMeasures(images[-1])
            spent, drift = epochs(problem, measures, solver, hold, MOST), measures(early.x)
            quality = f"{drift['object RMSE']:.0e}", f"{psnr(images[-1], truth):.1f}"
            row(name, weight, shown(spent, MOST), *quality)
    if arguments.picture:
        planes = (three_planes(x.numpy(), len(x), A.input_shape.spacing[0]) for x in images)
        arguments.picture.write_bytes(png_bytes(torch.cat([*planes]), auto_window(truth)))
