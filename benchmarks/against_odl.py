"""Our PDHG against ODL's on one TV problem, with one thread on each side."""

import time
from itertools import product
from pathlib import Path

import numpy as np
import torch
from optima import optimum
from primal_dual_tv import CONVERGING
from store import Rows, Store
from timing import ratio, spread, threads

import deviopt as dv
from deviopt.evaluation.race import Case, run_to_goal

GAP, SIZE, WEIGHT = 1e-3, 256, 0.001


def posed(folder: Path) -> tuple[dv.Problem, float]:
    """The problem of the middle slice, and its F*."""
    scanner, slices = dv.Scanner(SIZE), dv.open_images(folder)
    y = scanner.measure(slices[len(slices) // 2].image(SIZE), seed=0)
    problem = dv.tv_problem(scanner.operator, y, WEIGHT)
    return problem, optimum("against ODL", problem, [CONVERGING], GAP / 10)


def tuned_steps(problem: dv.Problem, least: float) -> tuple[float, float]:
    """Our PDHG takes the same iterates as ODL's, and finds its best two γ far sooner."""
    best, fewest = (1.0, 1.0), 300
    for gammas in product([3, 6, 12, 25], [30, 100, 300]):
        run = dv.solve(problem, dv.PDHG(gamma=list(gammas)), fewest, target=least * (1 + GAP))
        if run.stopped:
            best, fewest = gammas, len(run.objective) - 1
    return best


def odl_pdhg(problem: dv.Problem, target: float, gammas: tuple[float, float]) -> tuple:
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


def odl_race(store: Store) -> Rows:
    def measure(_: str) -> dict[str, tuple[float, list[float]]]:
        gammas = tuned_steps(*posed(store.data / "ct/val"))
        problem, least = posed(store.data / "ct/test")
        ours = {"PDHG, the same steps": dv.PDHG(gamma=list(gammas)), "PDHG, default": dv.PDHG()}
        ours["SPDHG, default"] = dv.SPDHG()
        iterations, took = odl_pdhg(problem, least * (1 + GAP), gammas)
        found = {"ODL's PDHG": (2 * iterations, [took])}
        for name, solver in ours.items():
            runs = [
                run_to_goal(Case(0, problem).to_gap(least, GAP), solver, 1000) for _ in range(3)
            ]
            found[name] = runs[0].calls, [run.seconds for run in runs]
        return found

    with threads(1):
        (name, (calls, theirs)), *others = store("odl-race", ["TV"], measure)["TV"].items()
    yield "solver", "operator calls", "time", "ODL's over ours"
    yield name, f"{calls:.0f}", f"{theirs[0]:.3g} s", ""
    for name, (calls, ours) in others:
        yield name, f"{calls:.0f}", spread(ours), ratio(theirs, ours)


TABLES = (odl_race,)
