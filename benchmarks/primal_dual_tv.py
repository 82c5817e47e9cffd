"""Race primal-dual-tv on weighted scans: python benchmarks/primal_dual_tv.py <data folder>

PDHG and the untrained twin are tuned anew for each scan, size and iteration count, on a validation
slice. Nothing is timed, so it may share the machine.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from timing import row, table
from weighted_scans import VARIANTS, Scan, cached, variant

import deviopt as dv

MARKS = 10, 20, 50
FACTOR, MOST_POWERS = 3.0, 4
Maker = Callable[[int, int], dv.Solver]


def values(problem: dv.Problem, solver: dv.Solver, marks: tuple[int, ...]) -> dict[int, float]:
    found = {}

    def note(n: int, state: dv.State) -> None:
        if n in marks:
            found[n] = float(problem.objective(state.x))

    dv.solve(problem, solver, max(marks), history=False, callback=note)
    return found


def tuned(
    problem: dv.Problem, makers: list[Maker], others: list[dv.Solver]
) -> dict[int, dv.Solver]:
    """For each mark, the best that a descent over two powers of `FACTOR` finds."""

    candidates = [(values(problem, solver, MARKS), solver) for solver in others]
    for make in makers:
        tried = {(0, 0): values(problem, make(0, 0), MARKS)}
        for n in MARKS:
            while True:
                a, b = min(tried, key=lambda powers: tried[powers][n])
                near = (a - 1, b), (a + 1, b), (a, b - 1), (a, b + 1)
                new = [p for p in near if p not in tried and max(map(abs, p)) <= MOST_POWERS]
                if not new:
                    break
                tried |= {powers: values(problem, make(*powers), MARKS) for powers in new}
        candidates += [(found, make(*powers)) for powers, found in tried.items()]
    return {n: min(candidates, key=lambda candidate: candidate[0][n])[1] for n in MARKS}


def pdhg_around_its_guess(problem: dv.Problem, diagonal: bool) -> Maker:
    guess = dv.solve(problem, dv.PDHG(diagonal=diagonal), 0).run.state.steps.weights
    return lambda *powers: dv.PDHG(
        diagonal=diagonal, gamma=[FACTOR**p / float(w) for p, w in zip(powers, guess, strict=True)]
    )


def twin(learned: int) -> Maker:
    """With `learned=1` it takes the late, fixed inertias at once, which is sometimes better."""
    return lambda data, prior: dv.AdaptivePrimalDual(
        learned=learned, data_step=FACTOR**data, prior_step=FACTOR**prior
    )


def optimum(scan: Scan) -> torch.Tensor:
    """The least F of a long run. Gaps that are near its error are only roughly right."""
    problem = scan.problem()
    found = values(problem, dv.AdaptivePrimalDual(learned=1), tuple(range(300, 501, 50)))
    return torch.tensor(min(found.values()), dtype=torch.float64)


def compared(name: str, size: int, ours: dv.Solver, given: argparse.Namespace) -> list[str]:
    tuning = next(variant(name, given.data, "val", size, 1, exact_tv=True)).problem()
    pdhg = [pdhg_around_its_guess(tuning, diagonal) for diagonal in (False, True)]
    twins = [twin(1), twin(max(MARKS))]
    rivals = tuned(tuning, pdhg, [dv.PDHG(), dv.PDHG(diagonal=True)]), tuned(tuning, twins, [])
    gaps = []
    for scan in variant(name, given.data, given.split, size, given.slices, exact_tv=True):
        problem = scan.problem()
        found = [[*values(problem, ours, MARKS).values()]]
        found += [[values(problem, best[n], (n,))[n] for n in MARKS] for best in rivals]
        best = cached(scan, optimum)
        gaps.append(((torch.tensor(found, dtype=torch.float64) - best) / best).clamp(min=1e-6))
    means, gaps = torch.stack(gaps).mean(0), torch.stack(gaps)
    gains = [" / ".join(f"{gain:.1f}" for gain in theirs / means[0]) for theirs in means[1:]]
    return [
        " / ".join(f"{gap:.2g}" for gap in means[0]),
        *gains,
        f"{(gaps[:, 1:] / gaps[:, :1]).min():.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--slices", type=int, default=8)
    parser.add_argument("--sizes", type=int, nargs="+", default=[64, 128, 256])
    parser.add_argument(
        "--rows", nargs="+", default=[name for name in VARIANTS if name != "q-GGMRF"]
    )
    parser.add_argument("--weights", default="primal-dual-tv")
    arguments = parser.parse_args()
    dv.reuse_memory()
    table(
        "size", "scan", "relative gap", "PDHG's over ours", "the twin's over ours", "least of all"
    )
    for size in arguments.sizes:
        for name in arguments.rows:
            row(size, name, *compared(name, size, dv.load_solver(arguments.weights), arguments))
