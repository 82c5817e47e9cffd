"""What `gpu.py` checks, the most important first. A docstring's first line labels a table's row."""

import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from store import ROOT
from torch import Tensor

import deviopt as dv
from deviopt.cli.main import main as command
from deviopt.runtime.devices import CPU
from deviopt.tomography.projectors.backends import Projectors

sys.path.append(str(ROOT / "tests"))  # for the catalogues, and the pretended device


@dataclass(frozen=True)
class Bench:
    device: torch.device
    folder: Path
    data: Path | None
    is_tiny: bool

    def size(self, real: int, tiny: int) -> int:
        return tiny if self.is_tiny else real


class Tally:
    """Cases that each give a relative difference. One that raises has failed; the rest go on."""

    def __init__(self) -> None:
        self.found: dict[str, Any] = {"cases": 0, "worst": 0.0, "failures": []}

    def check(self, name: str, most: float, case: Callable[[], float]) -> None:
        self.found["cases"] += 1
        try:
            found = case()
        except (Exception, SystemExit) as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            self.found["failures"].append(f"{name}: {error!r:.200} in {last.name}")
            return
        if found <= most:
            self.found["worst"] = max(self.found["worst"], found)
        else:
            self.found["failures"].append(f"{name}: {found:.2g} is above {most:g}")


def difference(ours: Tensor, expected: Tensor) -> float:
    return float((ours.cpu() - expected).norm() / expected.norm())


def against_the_cpu(bench: Bench, work: Callable[[torch.device], Tensor]) -> float:
    with without_cpu_projections():
        ours = work(bench.device)
    return difference(ours, work(CPU))


@contextmanager
def without_cpu_projections() -> Iterator[None]:
    on = Projectors.on

    def guarded(self: Projectors, device: torch.device) -> Any:
        # The pretended device's own projections are the CPU's.
        if device == CPU and "pretend_gpu" not in sys.modules:
            callers = [Path(frame.filename).stem for frame in traceback.extract_stack()]
            raise AssertionError(f"{[*dict.fromkeys(callers[::-1])]} project on the CPU")
        return on(self, device)

    with patch.object(Projectors, "on", guarded):
        yield


def scans(bench: Bench) -> dict[str, tuple[Any, int]]:
    """Geometries that fill many blocks, each with the size of a batch."""
    n, m = bench.size(384, 8), bench.size(72, 6)
    turn = np.arange(views := bench.size(300, 5)) * 2 * np.pi / views
    fan = {"source_distance": 1.2 * n, "detector_distance": n, "detector_offset": 1.3}
    cone = {"source_distance": 2 * m, "detector_distance": m}
    volume, fewer = (m + 1, m - 1, m + 2), turn[::3]
    return {
        "parallel": (dv.ParallelBeam((n, n + 3), turn / 2), 1),
        "parallel, a batch": (dv.ParallelBeam(n, turn, bin_width=0.72), bench.size(11, 2)),
        "fan": (dv.FanBeam((n + 3, n), turn, **fan), 1),
        "fan, a batch": (dv.FanBeam(n, turn, **fan), bench.size(11, 2)),
        "cone": (dv.ConeBeam(volume, fewer, offsets=(0.4, -0.7), **cone), bench.size(2, 1)),
        "helix": (dv.ConeBeam(volume, 2 * fewer, m, row_height=0.7, heights=fewer, **cone), 1),
        "tilted cone": (dv.ConeBeam(volume, fewer, tilt=0.1, **cone), 1),
    }


def _operators(bench: Bench) -> Iterator[tuple[str, dv.LinearOperator, int]]:
    from operator_catalogue import COMPLEX, OPERATORS

    for name, A in (OPERATORS | COMPLEX).items():
        if not (bench.is_tiny and name == "complex sparse"):  # the pretended device lacks those
            yield name, A, 2
    yield from ((name, dv.RayTransform(scan), n) for name, (scan, n) in scans(bench).items())


def operators(bench: Bench) -> dict[str, Any]:
    """Operators, FBP and FDK against the CPU, in float32."""
    torch.backends.cuda.matmul.fp32_precision = "tf32"  # which no operator may make use of
    tally = Tally()

    def compare(apply: Callable[[Tensor], Tensor], *shape: int) -> float:
        x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        return against_the_cpu(bench, lambda device: apply(x.to(device)))

    for name, A, count in _operators(bench):
        tally.check(name, 2e-5, partial(compare, A, count, *A.input_shape))
        tally.check(f"{name}, adjoint", 2e-5, partial(compare, A.adjoint, count, *A.output_shape))
    for name, (scan, _) in scans(bench).items():
        tally.check(
            f"{name}, FBP", 2e-4, partial(compare, partial(dv.fbp, scan), *scan.sinogram_shape)
        )

    def convolution() -> float:
        kernel = torch.randn(32, 32, 3, 3)

        def work(device: torch.device) -> Tensor:
            convolve = partial(torch.conv2d, weight=kernel.to(device))
            A = dv.as_operator(convolve, input_shape=(32, 16, 16), device=device)
            return A.adjoint(A(kernel.new_ones(A.input_shape, device=device)))

        return against_the_cpu(bench, work)

    tally.check("a user's convolution", 2e-5, convolution)
    return tally.found


def adjoints(bench: Bench) -> dict[str, Any]:
    """⟨Ax, y⟩ against ⟨x, Aᵀy⟩, in float64."""
    tally = Tally()

    def mismatch(A: dv.LinearOperator, count: int) -> float:
        shapes = (count, *A.input_shape), (count, *A.output_shape)
        x, y = (torch.randn(shape, dtype=torch.complex128).to(bench.device) for shape in shapes)
        gap = (A(x).conj() * y).sum() - (x.conj() * A.adjoint(y)).sum()
        return float(gap.abs() / (A(x).norm() * y.norm()) * math.sqrt(y.numel()))

    for name, A, count in _operators(bench):
        tally.check(name, 1e-12, partial(mismatch, A, count))
    return tally.found


def solvers(bench: Bench) -> dict[str, Any]:
    """Every solver on every problem that it fits, against the CPU, in float64."""
    import catalogue

    def compare(solver: str, problem: str) -> float:
        def work(device: torch.device) -> Tensor:
            inputs = {name: value.to(device) for name, value in catalogue.inputs((2,)).items()}
            posed = catalogue.PROBLEMS[problem](inputs)
            return dv.solve(posed, catalogue.solver_named(solver), 4, history=False).x

        return against_the_cpu(bench, work)

    tally = Tally()
    for solver, problem in catalogue.pairs()[:: bench.size(1, 25)]:
        # Models of the Hessian are found in float32.
        tally.check(f"{solver} on {problem}", 1e-3, partial(compare, solver, problem))
    return tally.found


def shipped(bench: Bench) -> dict[str, Any]:
    """Shipped and classical solvers on scans, against the CPU, in float32."""
    from device_runs import RUNS

    def compare(name: str) -> float:
        pose, solver = RUNS[name](bench.size(64, 8))
        return against_the_cpu(bench, lambda on: dv.solve(pose(on), solver, 3, history=False).x)

    tally = Tally()
    for name in list(RUNS)[:: bench.size(1, 5)]:
        tally.check(name, 5e-3, partial(compare, name))  # networks may use TF32
    return tally.found


def replays(bench: Bench) -> dict[str, Any]:
    """Replayed steps and their gradients against launched ones."""
    from device_runs import RUNS

    torch.backends.cudnn.conv.fp32_precision = "ieee"  # or its rounding would hide small faults

    def solved(name: str) -> float:
        pose, solver = RUNS[name](bench.size(64, 8))
        problem, iterations = pose(bench.device), bench.size(60, 7)
        ours, launched = (dv.solve(problem, solver, iterations, replay=r) for r in (True, False))
        is_level = torch.equal(ours.operator_calls, launched.operator_calls)
        return difference(ours.x, launched.x.cpu()) if is_level else math.inf

    def trained(name: str) -> float:
        pose, solver = RUNS[name](bench.size(64, 8))
        problem, found = pose(bench.device), []
        for replay in (False, True, True):
            run = dv.solve(problem, solver, 6, differentiable=True, replay=replay)
            slopes = torch.autograd.grad(run.objective[-1], list(solver.parameters()))
            found.append(torch.cat([slope.flatten() for slope in slopes]).cpu())
        return max(difference(ours, found[0]) for ours in found[1:])

    def with_a_wait() -> float:
        pose, _ = RUNS["single-scan TV"](8)  # its prox iterates until it is done
        problem, solver = pose(bench.device), dv.DeviationForwardBackward()
        ours, launched = (dv.solve(problem, solver, 6, replay=r).x for r in (True, False))
        return difference(ours, launched.cpu())

    tally, schemes = Tally(), [name for name in RUNS if "scheme" in name][: bench.size(2, 1)]
    names = ["weighted", "fan", "cone", "q-GGMRF", *(name for name in RUNS if "subsets" in name)]
    for name in names[: bench.size(len(names), 1)]:
        tally.check(name, 1e-5, partial(solved, name))
    if not bench.is_tiny:
        tally.check("a step that waits", 1e-5, with_a_wait)
    for name in schemes:
        tally.check(name, 1e-5, partial(solved, name))
        tally.check(f"{name}, gradients", 1e-3, partial(trained, name))
    return tally.found


def training(bench: Bench) -> dict[str, Any]:
    """Short trainings from Hydra, with no kernel compiled twice."""
    common = [f"training.steps={bench.size(20, 2)}", "epoch_steps=10", "evaluation.iterations=20"]
    common += ["evaluation.slices=1", "validation.slices=1", "reference.iterations=50"]
    sizes = "[16]" if bench.is_tiny else "[48,64,80]"
    runs = {
        "the paper's scheme": ["experiment=huber_tv_128", f"scan.size={bench.size(64, 16)}"],
        "guarded-ct, in batches": [
            *("experiment=guarded_ct", f"family.sizes={sizes}", "+family.batch_size=3"),
            *("data=phantoms", "batches.pool=6", "loss.runs=4", "reference.warm_iterations=40"),
        ],
    }
    tally = Tally()

    def trained(name: str) -> float:
        _run_command(
            bench, "train", *runs[name], *common, f"output={bench.folder / str(len(name))}"
        )
        solver = dv.load_solver(bench.folder / str(len(name)) / "solver.pt")
        return 0.0 if all(p.isfinite().all() for p in solver.parameters()) else math.inf

    with _compilations(bench) as compiled:
        for name in runs:
            tally.check(name, 0, partial(trained, name))
    tally.check("repeated compilations", 0, lambda: len(compiled) - len(set(compiled)))
    return tally.found | {"compiled": sorted(compiled)}


def demo(bench: Bench) -> dict[str, Any]:
    """The demo, with no projection on the CPU."""
    small = ["scan.size=16", "training.steps=2", "evaluation.iterations=5", "batches.pool=1"]
    small += ["reference.warm_iterations=5", "solvers=[fista]", "evaluation.fair=false"]

    def run() -> float:
        _run_command(bench, "demo", f"output={bench.folder / 'demo'}", *small * bench.is_tiny)
        return 0.0 if (bench.folder / "demo/report.html").exists() else math.inf

    (tally := Tally()).check("demo", 0, run)
    return tally.found


def reconstructions(bench: Bench) -> dict[str, Any]:
    """`reconstruct` on a stack of rows and on a cone beam, against the CPU."""
    tally, (rows, cone), seconds = Tally(), _scans_on_disk(bench), {}
    few = {"iterations": 2} if bench.is_tiny else {}

    def compare(options: dict[str, Any]) -> float:
        return against_the_cpu(bench, lambda on: dv.reconstruct(**options, device=on).images)

    def whole(name: str, options: dict[str, Any]) -> float:
        start = time.perf_counter()
        with without_cpu_projections():
            found = dv.reconstruct(**options, device=bench.device)
        seconds[name] = time.perf_counter() - start
        return len(found.settings["check"]["warnings"])

    small = {} if bench.is_tiny else {"binning": 4, "view_step": 3}
    tally.check("rows", 1e-2, partial(compare, rows | few))
    tally.check("cone, FDK", 1e-4, partial(compare, cone | {"solver": "fbp"}))
    tally.check("cone, binned", 1e-2, partial(compare, cone | small | few))
    for name, options in {} if bench.is_tiny else {"rows": rows, "cone": cone}.items():
        tally.check(f"{name}, warnings", 0, partial(whole, name, options))
    scanned = "the tooth and the walnut" if bench.data else "simulated scans"
    return tally.found | {"scans": scanned, "seconds beside the other checks": seconds}


def sharing(bench: Bench) -> dict[str, Any]:
    """`distributed=True` in a group of one that serves CUDA alone."""
    meeting = (bench.folder / "group").as_uri()
    dist.init_process_group("gloo" if bench.is_tiny else "nccl", meeting, rank=0, world_size=1)
    scan, tally = dv.ParallelBeam(8, np.arange(6) / 2), Tally()
    shared, alone, x = (
        dv.RayTransform(scan, distributed=True),
        dv.RayTransform(scan),
        torch.rand(8, 8),
    )
    for device in [CPU] if bench.is_tiny else [CPU, bench.device]:
        normal = partial((shared.T @ shared).__call__, x.to(device))
        tally.check(device.type, 1e-5, lambda f=normal: difference(f(), alone.adjoint(alone(x))))
    tally.check("norm", 1e-5, lambda: abs(shared.norm() / alone.norm() - 1))
    dist.destroy_process_group()
    return tally.found


def _run_command(bench: Bench, *arguments: str) -> None:
    """Lightning knows no pretended device, so a rehearsal trains on the CPU."""
    with without_cpu_projections(), warnings.catch_warnings(action="ignore"):
        command([*arguments, "progress=false", f"device={CPU if bench.is_tiny else bench.device}"])


@contextmanager
def _compilations(bench: Bench) -> Iterator[list[str]]:
    """Each kernel that is compiled, with the types of its arrays and its constants."""
    from triton import knobs

    compiled: list[str] = []

    def note(*, fn: Any, compile: dict[str, Any], **_: Any) -> None:
        arrays = sorted({kind for kind in compile["signature"].values() if kind.startswith("*f")})
        constants = fn.jit_function.params
        chosen = [compile["constants"][(p.num,)] for p in constants if p.is_constexpr]
        compiled.append(f"{fn.name}({', '.join(map(str, arrays + chosen))})")

    with patch.object(knobs.runtime, "jit_post_compile_hook", note):
        yield compiled


def _scans_on_disk(bench: Bench) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `reconstruct` for each."""
    if bench.data:
        walnut = bench.data / "sinograms/walnut"
        cone = {"input": walnut / "projections.npy", "geometry": walnut / "geometry.yaml"}
        return {"input": bench.data / "sinograms/tooth.h5"}, cone | {"beam": "cone"}
    n, random = bench.size(128, 12), np.random.default_rng(0)
    angles = np.arange(2 * n) * np.pi / n
    x = torch.nn.functional.pad(torch.tensor(dv.ellipsoid_phantom(n - n // 4 * 2, 0)), [n // 4] * 6)
    distances = {"source_distance": 3.0 * n, "detector_distance": 3.0 * n}
    made = {
        "rows": dv.RayTransform(dv.ParallelBeam(n, angles, n))(x[n // 2 :][:2]).transpose(0, 1),
        "cone": dv.RayTransform(dv.ConeBeam(n, angles, n, n, **distances))(x),
    }
    for name, y in made.items():
        np.save(bench.folder / name, y.numpy() / n + random.normal(0, 0.003, y.shape))
    common = {
        "angles": np.rad2deg(angles).tolist(),
        "values": "line_integrals",
        "axis": (n - 1) / 2,
    }
    cone = {"input": bench.folder / "cone.npy", "beam": "cone", "bin_width": 2.0, **distances}
    return common | {"input": bench.folder / "rows.npy"}, common | cone


CHECKS = operators, solvers, shipped, replays, adjoints, training, reconstructions, demo, sharing
