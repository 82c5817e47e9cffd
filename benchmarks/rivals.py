"""The guarded solvers against their rivals at 512², in the paper's setting.

python benchmarks/rivals.py <folder of test slices> <folder of the authors' weights> <output>

The main contenders run from zero on every slice. The whole field runs from zero and from FBP on
every `--field-every`-th. The guarded solver goes on to n = 1,000, and F* is a classical run from
there.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import hydra
from omegaconf import OmegaConf
from timing import row, table

import deviopt as dv
from deviopt.cli.main import config_folder
from deviopt.evaluation.race import Case, race, recorded
from deviopt.evaluation.reference import ReferenceRun
from deviopt.evaluation.report import figure, write_report
from deviopt.evaluation.results import Results
from deviopt.evaluation.summary import optimum_accuracy, summarise

GAP = 1e-5
PROBLEMS = {  # its maker; the authors' best weights; the rivals, accelerated first and best second
    "huber-tv": (
        dv.huber_tv_problem,
        "learned_smooth_0.999.npz",
        ["nesterov", "lbfgs_fourier", "3mg", "lbfgs", "nesterov_restart", "pogm"],
    ),
    "wavelet": (
        dv.wavelet_problem,
        "learned_nonsmooth_0.999.npz",
        ["fista", "fista_subbands", "fista_restart", "pogm"],
    ),
}


def configured(name: str) -> dv.Solver:
    return hydra.utils.instantiate(OmegaConf.load(config_folder() / "solver" / f"{name}.yaml"))


def races_on(kind: str, case: Case, weights: Path, budget: int, is_field: bool) -> list[Results]:
    _, published, names = PROBLEMS[kind]
    guarded = dv.load_solver(f"guarded-{kind}-512")
    dv.solve(case.problem, guarded, int(case.index == 0))  # the operator's set-up is not timed
    long = dv.solve(case.problem, guarded, 1000)
    optimum = ReferenceRun(iterations=12).starting_at(case.problem, long.x)

    def run(
        group: str, solvers: dict[str, dv.Solver], iterations: int, **options: object
    ) -> Results:
        shared = {"group": f"{kind}, {group}", "reference": lambda _: optimum}
        return race(
            [case],
            solvers,
            iterations,
            warm_up=case.index == 0,
            pictures=False,
            **shared,
            **options,
        )

    ours, authors = {"guarded": guarded}, {"authors' weights": dv.load_solver(weights / published)}
    rivals = {name: configured(name) for name in names}
    main = [
        Results([recorded(f"{kind}, every slice", case, "guarded", guarded, long, optimum)]),
        run("every slice", authors, 10),
        # The accelerated baseline is far from the gap either way, so it stops sooner.
        run("every slice", {names[0]: rivals.pop(names[0])}, budget * 3 // 5, stop_gap=GAP),
        run("every slice", {names[1]: rivals.pop(names[1])}, budget, stop_gap=GAP),
    ]
    if not is_field:
        return main
    again = [replace(r, group=f"{kind}, whole field") for part in main for r in part.runs]
    rivals["untrained proposer"] = type(guarded)()
    everyone = {**{name: configured(name) for name in names[:2]}, **rivals}
    return [
        *main,
        Results(again),
        run("whole field", rivals, budget, stop_gap=GAP),
        run("whole field", ours | authors, 10, starts=["fbp"]),
        run("whole field", everyone, budget, starts=["fbp"], stop_gap=GAP),
    ]


def print_tables(results: Results) -> None:
    for group, solvers in results.grouped().items():
        floor = optimum_accuracy([run for runs in solvers.values() for run in runs])
        print(f"\n{group}: {len(next(iter(solvers.values())))} slices, F* to {floor:.0e}")
        table("mean (worst slice)", "gap at n = 10", "calls to 1e-5", "seconds", "largest rise")
        for runs in solvers.values():
            s = summarise(runs, GAP)
            more = "> " * (s.reached < s.cases)
            gap = (
                f"{figure(s.mean_gap[10], floor)} ({figure(s.worst_gap[10], floor)})"
                if 10 in s.mean_gap
                else "–"
            )
            calls = f"{more}{s.mean_calls:.3g} ({s.worst_calls:.0f})"
            row(
                s.solver,
                gap,
                calls,
                f"{more}{s.mean_seconds:.2f} ({s.worst_seconds:.2f})",
                f"{s.largest_rise:.0e}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("slices", "weights", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--budget", type=int, default=100, help="the rivals' most iterations")
    parser.add_argument("--field-every", type=int, default=1)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True)
    dv.reuse_memory()
    scanner, parts = dv.Scanner(512), []
    for index, item in enumerate(dv.open_images(arguments.slices)):
        truth = item.image(512)
        y, every = scanner.measure(truth, seed=index), arguments.field_every
        for kind in arguments.problems:
            case = Case(index, PROBLEMS[kind][0](scanner.operator, y), truth)
            parts += races_on(kind, case, arguments.weights, arguments.budget, index % every == 0)
        Results.merge(parts).save(arguments.output / "results.json")
    write_report(Results.merge(parts), arguments.output, target_gap=GAP, overwrite=True)
    print_tables(Results.merge(parts))
