"""Operator calls to a relative gap of 1e-4 outside the training distribution.

python benchmarks/robustness.py slice.dcm [measured scans ...]

Every solver starts from zero. Rivals stop once they have spent twice the guarded calls.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from timing import row, table

import deviopt as dv
from deviopt.evaluation.reference import ReferenceRun
from deviopt.families.splits import bundled_splits
from deviopt.reconstruction.choice import scan_model

GAP, MOST_ITERATIONS = 1e-4, 400
RIVALS = {
    "huber_tv": {
        "Nesterov": dv.Nesterov(),
        "L-BFGS": dv.LBFGS(),
        "Fourier L-BFGS": dv.LBFGS(precondition=True),
    },
    "wavelet": {"FISTA": dv.FISTA(), "POGM": dv.POGM(), "subband FISTA": dv.SubbandFISTA()},
}


def problems(
    kind: str, path: Path, scans: list[Path], size: int
) -> Iterator[tuple[str, dv.Problem]]:
    def simulated(image: torch.Tensor, strength: float = 1, **settings: object) -> dv.Problem:
        scanner = dv.Scanner(size, **settings)
        A, y, gain = scanner.operator, scanner.measure(image, seed=0), scanner.gain
        if kind == "wavelet":
            return dv.wavelet_problem(A, y, 0.0005 * strength * gain)
        return dv.huber_tv_problem(A, y, 0.0015 * strength * gain, 0.01 * gain)

    image = dv.read_images(path, size=size)[0]
    yield "a skull", simulated(bundled_splits().train[0].image(size))
    yield "ellipses", simulated(torch.tensor(dv.ellipse_phantom(size, 0)))
    yield "60 views", simulated(image, views=60)
    yield "a 90° arc", simulated(image, arc=90, views=size // 2)
    yield "fan beam", simulated(image, beam="fan")
    yield "4 × the noise", simulated(image, noise=0.2)
    yield "0.1 × the weight", simulated(image, strength=0.1)
    yield "10 × the weight", simulated(image, strength=10)
    yield "data × 1,000", simulated(image, gain=1000)
    for file in scans:
        yield file.stem, scan_model(file, kind).problem(0)


def calls(result: dv.Result, target: torch.Tensor) -> str:
    reached = (result.objective <= target).nonzero()
    return (
        f"{result.operator_calls[reached[0]].item():.0f}"
        if len(reached)
        else f"> {result.operator_calls[-1]:.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slice", type=Path)
    parser.add_argument("scans", type=Path, nargs="*")
    parser.add_argument("--size", type=int, default=256)
    arguments = parser.parse_args()
    dv.reuse_memory()
    for kind, rivals in RIVALS.items():
        guarded = dv.load_solver(f"guarded-{kind.replace('_', '-')}-512")
        table(kind, "guarded", *rivals, "accuracy of F*")
        for name, problem in problems(kind, arguments.slice, arguments.scans, arguments.size):
            ours = dv.solve(problem, guarded, MOST_ITERATIONS, tolerance=1e-5)
            optimum = ReferenceRun(iterations=max(20, 2 * len(ours.objective))).starting_at(
                problem, ours.x
            )
            target = optimum.value * (1 + GAP)
            budget = int(calls(ours, target).lstrip("> "))
            theirs = [dv.solve(problem, rival, budget, target=target) for rival in rivals.values()]
            accuracy = f"{float(optimum.accuracy / optimum.value):.0e}"
            row(name, *(calls(result, target) for result in (ours, *theirs)), accuracy)
