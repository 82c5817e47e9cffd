"""An epoch of subsets against one whole pair, and seconds to a TV optimum against ODL's PDHG.

python benchmarks/primal_dual.py <a slice to tune ODL's steps on> <a slice to time>
"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
import torch
from timing import geometries, ratio, row, seconds, spread, table

import deviopt as dv

GAP, SIZE, WEIGHT, SUBSETS = 1e-3, 256, 0.001, [10, 12, 25]


def epochs_against_a_pair() -> None:
    table("scan", "subsets", "epoch", "against one pair")
    x = torch.rand(512, 512)
    weighted = {"parallel, 720 views": dv.WeightedScanner(512).operator.unscaled()[1].geometry}
    for (name, geometry), count in product((weighted | geometries()).items(), SUBSETS):
        A = dv.RayTransform(geometry)
        parts = [subset.operator for subset in A.partition(count)]
        works = [lambda group=group: [K.adjoint(K(x)) for K in group] for group in (parts, [A])]
        # In turns, so that both share the machine's changes of speed.
        turns = [[seconds(work, 1, not turn)[0] for work in works] for turn in range(15)]
        epoch, pair = zip(*turns, strict=True)
        row(name, count, spread(epoch), ratio(epoch, pair))


def posed(path: Path) -> tuple[dv.Problem, torch.Tensor]:
    """The problem, and the value of F to reach."""
    scanner = dv.Scanner(SIZE)
    y = scanner.measure(dv.read_images(path, size=SIZE)[0], seed=0)
    problem = dv.tv_problem(scanner.operator, y, WEIGHT)
    return problem, (1 + GAP) * dv.solve(problem, dv.DeviationPrimalDual(), 200).objective.min()


def tuned_steps(problem: dv.Problem, target: torch.Tensor) -> tuple[float, float]:
    """Our PDHG takes the same iterates as ODL's, and finds its best two γ far sooner."""
    best, fewest = (1.0, 1.0), 300
    for gammas in product([3, 6, 12, 25], [30, 100, 300]):
        run = dv.solve(problem, dv.PDHG(gamma=list(gammas)), fewest, target=target)
        if run.stopped:
            best, fewest = gammas, len(run.objective) - 1
    return best


def odl_pdhg(problem: dv.Problem, target: torch.Tensor, gammas: tuple[float, float]) -> tuple:
    """Iterations and seconds. ODL's images are transposed, so its views run backwards."""
    import odl
    from odl.applications import tomo

    factor, transform = problem.operator.unscaled()
    views, bins = transform.output_shape
    half = bins * transform.geometry.bin_width / 2
    space = odl.uniform_discr([-SIZE / 2] * 2, [SIZE / 2] * 2, [SIZE] * 2, dtype="float32")
    scan = odl.uniform_partition(0, 2 * np.pi, views), odl.uniform_partition(-half, half, bins)
    R = tomo.RayTransform(space, tomo.Parallel2dGeometry(*scan), impl="astra_cpu")
    # Undo any weight in ODL's inner product, and give each block its own dual step by scaling it.
    unweight = (views * bins) ** 0.5 / float(R.range.one().norm())
    a, b = gammas[0] ** -0.5, (gammas[1] * 8**0.5) ** -0.5
    K = odl.BroadcastOperator(
        a * unweight * factor * R, b * odl.Gradient(space, pad_mode="symmetric")
    )
    y = R.range.element(a * unweight * problem.y.flip(0).numpy())
    fit = a**-2 * odl.functionals.L2NormSquared(R.range).translated(y)
    F = odl.functionals.SeparableSum(fit, WEIGHT / b * odl.functionals.GroupL1Norm(K.range[1]))
    x, iterations, spent = space.zero(), 0, 0.0
    state = {"x_relax": space.zero(), "y": K.range.zero(), "sigma": 0.99}
    state["tau"] = 0.99 / (a**2 + 8 * b**2)
    while problem.objective(torch.tensor(np.array(x.data).T)) > target and iterations < 1000:
        start = time.perf_counter()
        odl.solvers.pdhg(x, odl.functionals.ZeroFunctional(space), F, K, 1, **state)
        iterations, spent = iterations + 1, spent + time.perf_counter() - start
    return iterations, spent


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("tuning", "slice"):
        parser.add_argument(argument, type=Path)
    arguments = parser.parse_args()
    dv.reuse_memory()
    epochs_against_a_pair()
    gammas, (problem, target) = tuned_steps(*posed(arguments.tuning)), posed(arguments.slice)
    table(f"to a relative gap of {GAP}", "iterations", "seconds", "against ODL")
    iterations, theirs = odl_pdhg(problem, target, gammas)
    row(f"ODL's PDHG, γ = {gammas}", iterations, f"{theirs:.3g} s", "")
    for name, solver in {
        "PDHG, the same steps": dv.PDHG(gamma=list(gammas)),
        "PDHG, default": dv.PDHG(),
        "SPDHG, default": dv.SPDHG(),
        "primal-dual-tv-128": dv.load_solver("primal-dual-tv-128"),
    }.items():
        runs = [dv.solve(problem, solver, 1000, target=target) for _ in range(4)][1:]
        ours = [float(run.seconds[-1]) for run in runs]
        row(name, len(runs[0].objective) - 1, spread(ours), ratio([theirs], ours))
