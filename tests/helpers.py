"""Problems, files and independent judges that several tests use."""

import subprocess
import sys
from pathlib import Path

import cvxpy
import h5py
import numpy as np
import pydicom
import pytest
import pywt
import torch
from pydicom.data import get_testdata_file

import deviopt as dv

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the real data set is not present")
VERTEBRA = get_testdata_file("CT_small.dcm", download=False)
SKULL = get_testdata_file("J2K_pixelrep_mismatch.dcm", download=False)
TINY_RACE = ["scan.size=16", "evaluation.iterations=12"]
TINY_TRAINING = ["scan.size=16", "training.steps=4", "training.unroll=[2,4]", "epoch_steps=2"]
TINY_TRAINING += ["trainer.log_every_n_steps=1"]
TINY = [*TINY_TRAINING, "evaluation.iterations=12"]
COMMAND = [sys.executable, "-m", "deviopt"]


def python(code, **options):
    """Run code in a new interpreter, and return what it printed."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def relative_error(actual, expected):
    actual, expected = np.asarray(actual), np.asarray(expected)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def dense(operator):
    size = int(np.prod(operator.input_shape))
    basis = torch.eye(size, dtype=torch.float64).view(size, *operator.input_shape)
    return operator(basis).flatten(1).T.numpy()


def small_problem(kind, seed=0, batch=(), size=16, dtype=torch.float64):
    scanner = dv.Scanner(size)
    images = [dv.ellipse_phantom(size, seed + i) for i in range(int(np.prod(batch)))]
    y = scanner.measure(torch.tensor(np.array(images), dtype=dtype).view(*batch, size, size), seed)
    return problem_of(kind, scanner.operator, y)


def problem_of(kind, A, y):
    if kind == "wavelet":
        return dv.wavelet_problem(A, y, weight=0.003, levels=2)
    if kind == "nonnegative":
        smoothness = dv.Term(dv.Huber(0.003), dv.FiniteDifferences(A.input_shape))
        return dv.Problem(dv.Term(dv.LeastSquares(y), A), smoothness, dv.NonNegativity())
    return dv.tikhonov_problem(A, y) if kind == "tikhonov" else dv.huber_tv_problem(A, y, 0.003)


def cvxpy_optimum(kind, problem):
    """F* and a minimiser, from a formulation that shares only A with `problem_of`."""
    image = cvxpy.Variable(problem.shape)
    x = cvxpy.vec(image, order="C")
    objective = cvxpy.sum_squares(dense(problem.operator) @ x - problem.y.flatten().numpy())
    differences = [cvxpy.diff(image, axis=axis) for axis in (0, 1)]
    if kind == "wavelet":
        rows = []
        for pixel in np.eye(x.size):
            bands = pywt.wavedec2(pixel.reshape(problem.shape), "sym5", "periodization", 2)
            rows.append(np.concatenate([1.8**j * np.ravel(band) for j, band in enumerate(bands)]))
        objective += 0.003 * cvxpy.norm1(np.array(rows).T @ x)
    elif kind == "tikhonov":
        objective += 0.075 * sum(map(cvxpy.sum_squares, differences))
    else:
        objective += 0.003 / 0.02 * sum(cvxpy.sum(cvxpy.huber(d, 0.01)) for d in differences)
    program = cvxpy.Problem(cvxpy.Minimize(objective), [x >= 0] * (kind == "nonnegative"))
    return program.solve(cvxpy.CLARABEL), torch.tensor(image.value)


def write_dicom(path, pixels=None, **attributes):
    """A copy of the vertebra slice with some attributes changed; None removes one."""
    dataset = pydicom.dcmread(VERTEBRA)
    if pixels is not None:
        dataset.PixelData = pixels.astype(np.int16).tobytes()
        dataset.Rows, dataset.Columns = pixels.shape[-2:]
    for name, value in attributes.items():
        delattr(dataset, name) if value is None else setattr(dataset, name, value)
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path)
    return path


def phantom_scan(rows=1, size=48, views=90, arc=np.pi, offset=0.0):
    """Images in attenuation per pixel, angles, and noiseless (views, rows, bins) line integrals."""
    images = 0.02 * torch.tensor(np.array([dv.ellipse_phantom(size - 8, i) for i in range(rows)]))
    images, angles = torch.nn.functional.pad(images, [4] * 4), np.arange(views) * arc / views
    A = dv.RayTransform(dv.ParallelBeam(size, angles, size, detector_offset=offset))
    return images.numpy(), angles, A(images).transpose(0, 1).numpy()


def as_counts(integrals, seed=0):
    """Noisy counts, flat fields and dark fields of an uneven detector."""
    random = np.random.default_rng(seed)
    beam = random.uniform(8e4, 1.2e5, integrals.shape[1:])
    flat, dark = np.stack([beam + 100] * 3), np.full((2, *beam.shape), 100)
    return [
        a.astype(np.float32) for a in (random.poisson(beam * np.exp(-integrals)) + 100, flat, dark)
    ]


def write_data_exchange(path, angles, integrals):
    with h5py.File(path, "w") as file:
        for name, values in zip(("", "_white", "_dark"), as_counts(integrals), strict=True):
            file[f"exchange/data{name}"] = values
        file["exchange/theta"] = np.rad2deg(angles)
    return path
