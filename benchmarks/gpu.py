"""Check deviopt on a GPU against the CPU, and then time it there. `make gpu-check` runs this.

Each part has a process of its own, so that no crash or hang stops the others. The checks run side
by side, and each timing then has the machine to itself.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from gpu_checks import CHECKS as OUR_CHECKS, Bench
from gpu_peers import against_astra, peers
from gpu_timings import TIMINGS as OUR_TIMINGS
from long_volumes import HEADINGS, rows_of
from store import ROOT, Rows, Store

CHECKS, TIMINGS = (*OUR_CHECKS, against_astra), (*OUR_TIMINGS, peers)
PARTS = {part.__name__: part for part in (*CHECKS, *TIMINGS)}
_PATIENCE = 300  # seconds for one part
_THREADS = 2  # for each check


def run_part(name: str, given: argparse.Namespace) -> Any:
    """In this process."""
    device, context = torch.device("cuda", 0), nullcontext()
    if given.rehearse:
        from pretend_gpu import DEVICE, pretend_gpu

        device, context = DEVICE, pretend_gpu()
    with context, TemporaryDirectory() as folder:
        return PARTS[name](Bench(device, Path(folder), given.data, is_tiny=given.rehearse))


def outcome(name: str, threads: int | None = None) -> dict[str, Any]:
    """What a part found in a process of its own, or how that failed."""
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    command, start = [sys.executable, *sys.argv, "--part", name], time.perf_counter()
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_PATIENCE, check=True
        )
        found = json.loads(done.stdout.splitlines()[-1])
    except subprocess.TimeoutExpired:
        found = {"failures": [f"It did not end in {_PATIENCE} s."]}
    except subprocess.CalledProcessError as error:
        print(error.stderr[-3000:], file=sys.stderr)
        last = error.stderr.strip().rpartition("\n")[2]
        found = {"failures": [f"It ended with status {error.returncode}. {last}"]}
    found["seconds"] = time.perf_counter() - start
    print(
        f"{name}: {'FAILED' if found.get('failures') else 'passed'}", json.dumps(found), flush=True
    )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real data; else it simulates some")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="some of the parts")
    parser.add_argument("--output", type=Path, help="by default benchmarks/results")
    parser.add_argument("--rehearse", action="store_true", help="tiny, on a pretended device")
    parser.add_argument("--part", choices=PARTS, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.part:
        print(json.dumps(run_part(given.part, given)))
        return
    if not (given.rehearse or torch.cuda.is_available()):
        sys.exit("This needs a CUDA GPU and a CUDA build of PyTorch. Without them, use --rehearse.")
    if given.data and not given.data.is_dir():
        sys.exit(f"{given.data} is not a folder. Name that of the real data, or leave it out.")
    card = "a pretended device" if given.rehearse else torch.cuda.get_device_name()
    card += f", PyTorch {version('torch')}"
    usual = ROOT / ("build/rehearsal" if given.rehearse else "benchmarks/results")
    store = Store(given.output or usual, card=card)
    checks, timings = (
        [p.__name__ for p in ps if p.__name__ in given.only] for ps in (CHECKS, TIMINGS)
    )

    def keep(file: str, name: str, threads: int | None = None) -> bool:
        store.add(file, name, found := outcome(name, threads))
        return not found.get("failures")

    with ThreadPoolExecutor(max((os.cpu_count() or 1) // _THREADS, 1)) as pool:
        passed = list(pool.map(lambda name: keep("gpu-checks", name, _THREADS), checks))
    passed += [keep("gpu-times", name) for name in timings]
    print(f"{sum(passed)} of {len(passed)} parts passed on {card}. See {store.folder}.")
    sys.exit(not all(passed))


def _stored(store: Store, file: str) -> dict[str, Any]:
    """Only `main` measures these."""
    store = replace(store, may_measure=False, renews=False)
    return store(file, [name for name in PARTS if name in store.keys(file)], run_part)


def gpu_checks(store: Store) -> Rows:
    stored = _stored(store, "gpu-checks")
    yield "part", "cases", "failed", "largest difference"
    for part in CHECKS:
        what, found = (part.__doc__ or "").splitlines()[0].rstrip("."), stored.get(part.__name__)
        if found is None:
            yield what, "never run", "", ""
        else:
            worst = f"{found['worst']:.0e}" if found.get("worst") else ""
            yield what, found.get("cases", ""), len(found["failures"]), worst


def gpu_times(store: Store) -> Rows:
    yield "work", "ms", "least and most"
    for name, found in _stored(store, "gpu-times").items():
        for work, times in found.get("milliseconds", {}).items():
            least, median, most = (f"{float(f'{time:.3g}'):,g}" for time in times)
            yield work, median, f"{least}–{most}"
        if found.get("failures"):
            yield name, "failed", ""


def gpu_long_volumes(store: Store) -> Rows:
    yield HEADINGS
    for name, found in (
        _stored(store, "gpu-times").get("long_objects", {}).get("objects", {}).items()
    ):
        yield from rows_of(name, found)


TABLES = gpu_checks, gpu_times, gpu_long_volumes

if __name__ == "__main__":
    main()
