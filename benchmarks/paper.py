"""The paper's schemes: its published weights at 512², and ours at 128².

python benchmarks/paper.py <folder of test slices> <one slice> <folder of the authors' weights>
"""

import argparse
from pathlib import Path

import torch
from timing import row, table

import deviopt as dv
from deviopt.evaluation.reference import ReferenceRun
from deviopt.evaluation.report import figure

PROBLEMS = {  # its maker, the plain and the accelerated baseline, and the published weights
    "huber-tv": (dv.huber_tv_problem, dv.GradientDescent, dv.Nesterov, "smooth", [0.5, 0.9, 0.999]),
    "wavelet": (dv.wavelet_problem, dv.ISTA, dv.FISTA, "nonsmooth", [0.5, 0.999]),
}


def gaps(kind: str, images: torch.Tensor, solvers: dict[str, dv.Solver], marks: list[int]) -> None:
    scanner, guarded = dv.Scanner(images.shape[-1]), dv.load_solver(f"guarded-{kind}-512")
    problem = PROBLEMS[kind][0](scanner.operator, scanner.measure(images, seed=0))
    optimum = ReferenceRun(30, warm_start=guarded, warm_iterations=12)(problem)
    title = f"{kind}, {len(images)} at {scanner.size}², F* = {optimum.value.mean():.4g}"
    table(title, *(f"n = {n}" for n in marks))
    for name, solver in solvers.items():
        mean = (dv.solve(problem, solver, marks[-1]).objective - optimum.value).mean(1)
        row(name, *(figure(float(mean[n]), float(optimum.accuracy.max())) for n in marks))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("slices", "slice", "weights"):
        parser.add_argument(argument, type=Path)
    arguments = parser.parse_args()
    dv.reuse_memory()
    large, small = dv.read_images(arguments.slice), dv.read_images(arguments.slices, size=128)
    for kind, (_, plain, accelerated, prefix, alphas) in PROBLEMS.items():
        baselines = {baseline.__name__: baseline() for baseline in (plain, accelerated)}
        files = {f"α = {a}": arguments.weights / f"learned_{prefix}_{a}.npz" for a in alphas}
        published = {name: dv.load_solver(file) for name, file in files.items()}
        gaps(kind, large, baselines | published, [5, 10, 20, 50, 100])
        solvers = baselines | {"ours": dv.load_solver(f"deviation-{kind}-128")}
        gaps(kind, small, solvers, [10, 20])
        gaps(kind, small[8::16], solvers, [10, 100, 300, 1000])
