"""What `gpu.py` times, in float32. Each time is by the host's clock, after a warm-up."""

import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from cone_converged import ALLOWED, error_in
from cone_memory import phantom, reconstructed, write_counts
from file_to_file import stack_to_file
from gpu_checks import Bench
from long_volumes import MOST, compared, patient, posed, tuned_twin
from optima import hounsfield, minimised
from store import Store
from timing import cone_scan, peak_megabytes, seconds

import deviopt as dv
from deviopt.evaluation.race import as_new
from deviopt.solvers.learned.subsets.split import Split
from deviopt.tomography.ct.scanner import usual_prior

_MOST = 200  # iterations
_UNREPLAYED = "`guarded-ct` with `replay=False`"


def milliseconds(bench: Bench, work: Callable[[], object], repeats: int) -> list[float]:
    def finished() -> None:
        work()
        torch.zeros((), device=bench.device).item()  # waits for all that came before

    return [1e3 * s for s in seconds(finished, bench.size(repeats, 1), warm_up=not bench.is_tiny)]


def summary(times: dict[str, list[float]], **more: Any) -> dict[str, Any]:
    return {
        "milliseconds": {k: [min(t), statistics.median(t), max(t)] for k, t in times.items()}
    } | more


def images(bench: Bench) -> dict[str, Any]:
    n, times = bench.size(512, 8), {}
    half_turn, far = (
        np.arange(n) * np.pi / n,
        {"source_distance": 2 * n, "detector_distance": 2 * n},
    )
    scans = {"parallel": dv.ParallelBeam(n, half_turn), "fan": dv.FanBeam(n, 2 * half_turn, **far)}
    for name, scan in scans.items():
        A = dv.RayTransform(scan)
        for count in (bench.size(32, 2), 1):
            x = torch.rand(count, n, n, device=bench.device)
            pairs = milliseconds(bench, lambda A=A, x=x: A.adjoint(A(x)), 21)
            batch = f"per image in a batch of {count}" if count > 1 else "for one image"
            times[f"a {name} pair at {n}² with {n} views, {batch}"] = [t / count for t in pairs]
    return summary(times)


def wide_cone(bench: Bench) -> tuple[dv.ConeBeam, str]:
    n, views = bench.size(512, 4), bench.size(720, 4)
    near = {"source_distance": 2 * n, "detector_distance": 2 * n, "bin_width": 2.0}
    what = f"at {n}³ with {views} views of {n}², from two widths away"
    return cone_scan(n, views, rows=n, bins=n, **near), what


def volumes(bench: Bench) -> dict[str, Any]:
    n, views = bench.size(512, 4), bench.size(720, 4)
    A, x = dv.RayTransform(cone_scan(n, views)), torch.rand(n, n, n, device=bench.device)
    y, what = A(x), f"at {n}³ with {views} views of {n * 3 // 2}²"
    near, wide = wide_cone(bench)
    z = (B := dv.RayTransform(near))(x)
    works = {
        f"a cone-beam projection {wide}": lambda: B(x),
        f"a cone-beam backprojection {wide}": lambda: B.adjoint(z),
        f"a cone-beam pair {what}": lambda: A.adjoint(A(x)),
        f"FDK {what}": lambda: dv.fbp(A, y),
    }
    return summary({name: milliseconds(bench, work, 5) for name, work in works.items()})


def solving(bench: Bench) -> dict[str, Any]:
    scanner = dv.WeightedScanner(n := bench.size(512, 8))
    slices = _slices(bench, scanner, bench.size(4, 1))
    entrants = {
        "`guarded-ct`": (trained := dv.load_solver("guarded-ct")),
        _UNREPLAYED: trained,
        "the untuned twin of `guarded-ct`": dv.GuardedQuasiNewton(),
        **_with_subsets([2] if bench.is_tiny else [4, 8]),
    }
    whose = "a patient's slices" if bench.data else "phantoms"
    return _race(bench, scanner, slices, entrants, f"{whose} at {n}²")


def solving_again(bench: Bench) -> dict[str, Any]:
    """The operator has met other slices, so it keeps its tables and any recordings."""
    scanner, count = dv.WeightedScanner(bench.size(512, 8)), bench.size(32, 2)
    images = torch.stack(_slices(bench, scanner, count)).to(bench.device)
    y, counts = scanner.measure(images, 0)
    prior, times = usual_prior("huber_tv", scanner), {}

    def pose(dtype: torch.dtype, which: Any = ...) -> dv.Problem:
        return dv.pwls_problem(scanner.operator, y[which].to(dtype), counts[which].to(dtype), prior)

    entrants = _with_subsets([2] if bench.is_tiny else [4])
    best = dv.solve(pose(torch.float64), "subsets-ct", bench.size(30, 1), history=False).x
    for name, solver in entrants.items():
        for label, parts in ("", range(0, count, 8)), (f", per slice in a batch of {count}", [...]):
            times[work := f"{name} to 1 HU on later slices of that scan{label}"] = []
            for which in parts:
                problem = pose(torch.float32, which)
                needed = _iterations_to_1_hu(problem, solver, best[which], bench.size(_MOST, 1))
                run = partial(dv.solve, problem, solver, needed, history=False)
                typical = statistics.median(milliseconds(bench, run, 5))
                times[work].append(typical / math.prod(problem.batch_shape))
    return summary(times)


def _slices(bench: Bench, scanner: dv.WeightedScanner, count: int) -> list[torch.Tensor]:
    if not bench.data:
        return [torch.tensor(dv.ellipse_phantom(2 * scanner.size, seed)) for seed in range(count)]
    items = dv.open_images(bench.data / "ct/test")
    return [scanner.image_of(items[i]) for i in range(0, len(items), max(len(items) // count, 1))]


def solving_volumes(bench: Bench) -> dict[str, Any]:
    scanner = dv.ConeScanner(n := bench.size(256, 6), views=bench.size(360, 6))
    phantoms = [torch.tensor(dv.ellipsoid_phantom(n, seed)) for seed in range(bench.size(2, 1))]
    entrants = {"`guarded-ct-3d`": dv.load_solver("guarded-ct-3d")}
    entrants |= _with_subsets([2] if bench.is_tiny else [12, 15], "subsets-ct-3d")
    return _race(bench, scanner, phantoms, entrants, f"phantoms at {n}³", repeats=1)


def large_volume(bench: Bench) -> dict[str, Any]:
    """`reconstruct` with its defaults, from a file of counts to the written volume."""
    n, views, folder = bench.size(512, 16), bench.size(720, 12), str(bench.folder)
    write_counts(folder, n, views, phantom(n).to(bench.device))
    run = partial(reconstructed, folder, "the default", device=bench.device, memory=ALLOWED)
    run(iterations=2)  # compiles the kernels
    start = time.perf_counter()
    *_, check = run(iterations=2) if bench.is_tiny else run()
    times = [1e3 * (time.perf_counter() - start)]
    end = "to convergence" if check["converged"] else "giving up"
    return summary(
        {f"`reconstruct` {end} at {n}³ with {views} views of {n}²": times},
        iterations=check["iterations"],
        error=error_in(folder),
        gigabytes_on_the_card=None if bench.is_tiny else torch.cuda.max_memory_allocated() / 1e9,
        gigabytes_on_the_host=peak_megabytes() / 1e3,
    )


def files(bench: Bench) -> dict[str, Any]:
    """FDK and FBP, from a file of counts to the written volume."""
    n, views, folder = bench.size(512, 16), bench.size(720, 12), str(bench.folder)
    write_counts(folder, n, views, phantom(n).to(bench.device))
    fdk = partial(reconstructed, folder, "fbp", device=bench.device)
    times = {
        f"`reconstruct` by FDK at {n}³ with {views} views of {n}²": milliseconds(bench, fdk, 3)
    }
    n, views = bench.size(2048, 16), bench.size(1500, 12)
    for rows in bench.size(32, 2), bench.size(128, 3):
        fbp = stack_to_file(folder, n, views, rows, bench.device)
        what = f"`reconstruct` by FBP of {rows} rows at {n}² with {views} views"
        times[what] = milliseconds(bench, fbp, 3)
    return summary(times)


def long_objects(bench: Bench) -> dict[str, Any]:
    """As `long_volumes` has them on the CPU, with the twin that was tuned there."""
    twin, large = tuned_twin(Store(may_measure=False)), bench.size(512, 16)
    objects = {f"the phantom at {large}³": partial(phantom, large)}
    if bench.data:
        objects["a long patient at 256³"] = partial(patient, bench.data, "test", 256)
    compared(phantom(large // 2).to(bench.device), twin, most=1)  # compiles most kernels
    most = bench.size(MOST, 1)
    return {
        "objects": {name: compared(x().to(bench.device), twin, most) for name, x in objects.items()}
    }


def large_epochs(bench: Bench) -> dict[str, Any]:
    """Of the scan that `large_volume` reconstructs."""
    problem = posed(phantom(n := bench.size(512, 16)).to(bench.device))[0]
    solve = partial(dv.solve, problem, "subsets-ct-3d", x0="fbp", history=False)
    solve(1)
    run = solve(bench.size(12, 4))
    parts = [term.operator for term in Split.of(problem, None).terms(problem)]
    pairs = milliseconds(bench, lambda: [A.adjoint(A(run.x)).shape for A in parts], 3)
    epochs = (1e3 * run.seconds.diff()).tolist()
    times = {
        f"an epoch at {n}³ with the steps as they are": epochs[3::2],
        f"an epoch at {n}³ that renews the steps": [epochs[1], *epochs[2:10:2]],
        f"the projections of an epoch at {n}³": pairs,
    }
    return summary(times)


def _with_subsets(counts: list[int], name: str = "subsets-ct") -> dict[str, dv.Solver]:
    return {
        f"`{name}`": dv.load_solver(name),
        f"the untuned twin of `{name}`": dv.GuardedSubsets(),
        **{f"OS-LALM with {k} subsets": dv.OSLALM(k) for k in counts},
    }


def _race(
    bench: Bench,
    scanner: dv.WeightedScanner,
    images: list[torch.Tensor],
    entrants: dict[str, dv.Solver],
    what: str,
    repeats: int = 3,
) -> dict[str, Any]:
    """Each solver runs for as many iterations as bring it within 1 HU, with nothing known of A."""
    prior, first = usual_prior("huber_tv", scanner), next(iter(entrants.values()))
    times: dict[str, list[float]] = {name: [] for name in entrants}
    iterations: dict[str, list[int]] = {name: [] for name in entrants}
    for seed, image in enumerate(images):
        y, counts = scanner.measure(image.to(bench.device), seed)

        def pose(dtype: torch.dtype = torch.float32, y=y, counts=counts) -> dv.Problem:
            return dv.pwls_problem(scanner.operator, y.to(dtype), counts.to(dtype), prior)

        problem = pose()
        best = dv.solve(problem, first, 1).x if bench.is_tiny else minimised(pose, first)
        for name, solver in entrants.items():
            needed = _iterations_to_1_hu(problem, solver, best, bench.size(_MOST, 1))
            iterations[name].append(needed)

            run = partial(_from_scratch, problem, solver, needed, replay=name != _UNREPLAYED)
            times[name].append(statistics.median(milliseconds(bench, run, repeats)))
    labels = {
        name: f"{name} {'giving up before' if _MOST in counts else 'to'} 1 HU on {what}"
        for name, counts in iterations.items()
    }
    return summary({labels[name]: t for name, t in times.items()}, iterations=iterations)


def _from_scratch(problem: dv.Problem, solver: dv.Solver, iterations: int, replay: bool) -> None:
    dv.solve(as_new(problem), solver, iterations, history=False, replay=replay)


def _iterations_to_1_hu(problem: dv.Problem, solver: dv.Solver, best: Any, most: int) -> int:
    def has_arrived(_: int, state: dv.State) -> bool:
        samples = (x.reshape(-1, *problem.shape) for x in (state.x, best))
        return all(hounsfield(*pair) <= 1 for pair in zip(*samples, strict=True))

    return dv.solve(problem, solver, most, history=False, callback=has_arrived).iterations


def training_steps(bench: Bench) -> dict[str, Any]:
    """With a new problem at each step, and Adam."""
    times, iterations = {}, bench.size(15, 1)
    cases = [(512, 1, True), (512, 1, False), (128, 1, True), (128, 8, True)]
    for n, count, replay in [(8, 2, True)] if bench.is_tiny else cases:
        scanner, solver = dv.Scanner(n), dv.DeviationGradient().to(bench.device)
        truth = torch.tensor(np.array([dv.ellipse_phantom(n, seed) for seed in range(count)]))
        optimiser = torch.optim.Adam(solver.parameters(), foreach=not bench.is_tiny)
        solve = partial(dv.solve, history=False, differentiable=True, replay=replay)

        def step(scanner=scanner, solver=solver, truth=truth, optimiser=optimiser, solve=solve):
            problem = scanner.pose(dv.huber_tv_problem, truth.to(bench.device))
            optimiser.zero_grad()
            solve(problem, solver, iterations).objective.mean().backward()
            optimiser.step()

        what = f"a training step of the paper's scheme at {n}², with {iterations} iterations"
        what += f" and a batch of {count}" * (count > 1) + " and `replay=False`" * (not replay)
        times[what] = milliseconds(bench, step, 9)
    return summary(times)


TIMINGS = (
    images,
    volumes,
    solving,
    solving_again,
    solving_volumes,
    files,
    large_volume,
    large_epochs,
    long_objects,
    training_steps,
)
