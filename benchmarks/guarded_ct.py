"""Race guarded-ct: python benchmarks/guarded_ct.py <task> <data folder>

`main` is the table at 512², and `variants` that of other scans at 256². `prepare` only finds their
minimisers, and may share the machine. The folder holds ct/val, ct/test and sinograms.
"""

import argparse
import statistics
from pathlib import Path

from timing import our_pair, row, table
from weighted_ct import BEST_TWIN
from weighted_scans import VARIANTS, gain, mean, minimiser, race, shown, variant

import deviopt as dv

OURS, TWIN, LBFGSB = "`guarded-ct`", "its untrained twin", "`LBFGSB(scaling=1)`"
BEST_AT_512 = {  # by weighted_ct.py
    "the twin, tuned for this scan alone": dv.GuardedQuasiNewton(**BEST_TWIN),
    "`OSLALM(12)`": dv.OSLALM(12),
}


def entrants(weights: str) -> dict[str, dv.Solver]:
    return {
        OURS: dv.load_solver(weights),
        TWIN: dv.GuardedQuasiNewton(),
        LBFGSB: dv.LBFGSB(scaling=1),
    }


def main(given: argparse.Namespace) -> None:
    scans = list(variant("as usual", given.data, given.split, 512, given.slices or 32))
    outcomes = race(scans, entrants(given.weights) | BEST_AT_512, most=400)
    table("solver", "operator calls", "seconds", "calls over ours", "seconds over ours")
    for name, theirs in outcomes.items():
        gains = (gain(theirs, outcomes[OURS], what) for what in ("calls", "seconds"))
        row(name, shown(theirs, "calls"), shown(theirs, "seconds"), *gains)
    projecting = statistics.median(our_pair(scans[0].geometry)) / 2 * mean(outcomes[OURS], "calls")
    print(f"\nThe projector takes {projecting / mean(outcomes[OURS], 'seconds'):.0%} of our time.")


def variants(given: argparse.Namespace) -> None:
    table("scan", "calls", "twin", "gain", "L-BFGS-B", "seconds", "twin", "L-BFGS-B")
    for name in given.rows:
        scans = list(variant(name, given.data, given.split, 256, given.slices or 8))
        ours, twin, rival = race(scans, entrants(given.weights), most=400).values()
        calls = (
            shown(ours, "calls"),
            shown(twin, "calls"),
            gain(twin, ours, "calls"),
            shown(rival, "calls"),
        )
        row(name, *calls, *(shown(outcomes, "seconds") for outcomes in (ours, twin, rival)))


def prepare(given: argparse.Namespace) -> None:
    for name, size, count in [("as usual", 512, 32), *((name, 256, 8) for name in given.rows)]:
        for scan in variant(name, given.data, given.split, size, given.slices or count):
            minimiser(scan)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (main, variants, prepare)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices", type=int)
    parser.add_argument("--rows", nargs="*", choices=VARIANTS, default=[*VARIANTS][1:])
    parser.add_argument("--weights", default="guarded-ct")
    arguments = parser.parse_args()
    dv.reuse_memory()
    tasks[arguments.task](arguments)
