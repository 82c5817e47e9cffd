import csv

import pytest
import torch
from helpers import small_problem

import deviopt as dv
from deviopt.evaluation import tables
from deviopt.evaluation.entrants import fair_entrants
from deviopt.evaluation.race import Case, race
from deviopt.evaluation.report import write_report
from deviopt.evaluation.results import Results, Run
from deviopt.evaluation.summary import summarise
from deviopt.problems.family import held_out_seeds


def falling(solver, case, per_step, calls=2, seconds=1.0, accuracy=0.0, length=40):
    """A run whose relative gap starts at 1 and is multiplied by `per_step`."""
    steps = range(length + 1)
    objective = [10 + 10 * per_step**n for n in steps]
    costs = [calls * n for n in steps], [seconds * n for n in steps]
    return Run("g", case, solver, 10, accuracy, objective, *costs)


def results_of(*runs):
    roles = {"ours": "trained", "twin": "untrained", "cheap": "classical", "few": "classical"}
    return Results(list(runs), roles={"g": roles}, twins={"g": {"ours": "twin"}})


def test_gains_are_against_the_best_rival_and_start_for_each_cost():
    results = results_of(
        *(falling("ours", case, 0.09) for case in (0, 1)),  # 1e-4 after 4 steps
        falling("twin", 0, 0.3),  # after 8
        falling("twin", 1, 0.45),  # after 12
        *(falling("cheap", case, 0.55, seconds=0.125) for case in (0, 1)),  # after 16
        *(falling("few", case, 0.9) for case in (0, 1)),  # never
        *(falling("few, from FBP", case, 0.2) for case in (0, 1)),  # after 6
    )
    [row] = tables.gains_table(results, "g", 1e-4).rows
    assert row[1:] == [
        ("1e-4", ""),
        ("2.50×", "2.00 to 3.00"),
        ("2.50×", "2.00 to 3.00"),
        ("1.50×", "1.50 to 1.50, few, from FBP"),
        ("0.50×", "0.50 to 0.50, cheap"),
    ]


def test_a_trained_solver_that_gets_nowhere_keeps_its_row():
    results = results_of(falling("ours", 0, 0.99), falling("twin", 0, 0.3))
    [row] = tables.gains_table(results, "g", 1e-4).rows
    assert row[1:3] == [("1e-4", "not reached"), ("< 0.20×", "")]


def test_a_run_that_ended_short_gives_only_a_bound(tmp_path):
    results = results_of(falling("ours", 0, 0.09), falling("twin", 0, 0.9))
    assert tables.gains_table(results, "g", 1e-4).rows[0][2].text == "> 10.00×"
    costs = tables.cost_table(results.grouped()["g"], 1e-4, "calls", with_set_up=True)
    assert costs.headings == ["solver", "0.1", "0.01", "1e-3", "1e-4"]
    assert [cell.text for cell in costs.rows[1]] == ["twin", "44", "> 80", "> 80", "> 80"]
    write_report(results, tmp_path, target_gap=1e-4)
    with (tmp_path / "costs.csv").open(encoding="utf-8") as file:
        twin = [
            (r["reached"], r["mean_calls"]) for r in csv.DictReader(file) if r["solver"] == "twin"
        ]
    assert twin == [("1", "44.0"), *[("0", "80.0")] * 3]


@pytest.mark.parametrize(
    "run",
    [
        falling("ours", 0, 0.09, accuracy=2e-4),
        Run("g", 0, "ours", 10, 0, [20, 11, 10.1, 10.01, 10, 10 - 2e-4], [*range(6)], [*range(6)]),
    ],
    ids=["as estimated", "as a solver below it proves"],
)
def test_no_gap_is_shown_below_ten_times_the_error_of_the_optimum(run):
    solvers = {"ours": [run]}
    assert tables.accuracies(solvers, 1e-5) == [1e-2, 1e-3]
    gaps = tables.gaps_table(solvers, [summarise(solvers["ours"], 1e-5)])
    assert gaps.rows[0][1].text == "< 2e-4"


def test_a_trained_solver_brings_its_twin_and_the_strongest_rivals():
    scanner, ours = dv.WeightedScanner(16), dv.load_solver("guarded-ct")
    data = scanner.measure(torch.tensor(dv.ellipse_phantom(32, 0)), 0)
    problem = dv.pwls_problem(scanner.operator, *data, dv.HuberTV(1.0))
    solvers, twins = fair_entrants({"ours": ours}, problem)
    assert [*map(type, solvers.values())] == [type(ours), type(ours), dv.LBFGSB, dv.OSLALM]
    twin, new = solvers[twins["ours"]], dv.GuardedQuasiNewton(**ours.settings)
    assert torch.equal(dv.solve(problem, twin, 3).x, dv.solve(problem, new, 3).x)
    assert fair_entrants(solvers, problem) == (solvers, twins)
    assert list(fair_entrants({"fista": dv.FISTA()}, problem).solvers) == ["fista"]


@pytest.mark.parametrize(
    ("kind", "rival"),
    [("huber_tv", dv.Nesterov(restart=True)), ("wavelet", dv.FISTA(restart=True))],
)
def test_a_rival_with_cheap_iterations_enters_too(kind, rival):
    ours = {"ours": dv.load_solver(f"deviation-{kind.replace('_', '-')}-128")}
    solvers, twins = fair_entrants(ours, problem := small_problem(kind))
    assert [*solvers.values()].count(rival) == 1
    assert fair_entrants(solvers, problem) == (solvers, twins)


def test_the_twin_of_the_papers_solver_is_the_plain_method():
    ours = {"ours": dv.load_solver("deviation-huber-tv-128")}
    solvers, twins = fair_entrants(ours, small_problem("huber_tv"))
    assert solvers[twins["ours"]] == dv.GradientDescent()


class Scaling(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.length = torch.nn.Parameter(0.2 + 0.1 * torch.rand(()))

    def forward(self, x, gradient):
        return x - self.length * gradient


def test_the_twin_of_an_own_network_has_its_first_weights(tmp_path):
    def family(seed):
        return small_problem("huber_tv", seed % 5, dtype=torch.float32)

    solver = dv.Guarded(Scaling())
    first = {name: values.clone() for name, values in solver.state_dict().items()}
    dv.train(solver, family, 2, unroll=2, output=tmp_path, test=False, progress=False)
    loaded = dv.load_solver(tmp_path / "solver.pt", imports=[__name__])
    torch.testing.assert_close(loaded.untrained().state_dict(), first, rtol=0, atol=0)
    assert any(not values.equal(first[name]) for name, values in loaded.state_dict().items())

    loaded.untrained_weights = None  # as in a file that was written without them
    with pytest.warns(UserWarning, match="lacks its twin"):
        assert fair_entrants({"ours": loaded}, family(0)).twins == {"ours": None}


@pytest.mark.parametrize("set_up", [True, False])
def test_each_run_pays_for_the_operators_norm(set_up):
    calls, matrix = [], torch.randn(8, 5)

    def forward(x):
        calls.append(None)
        return x @ matrix.T

    A = dv.as_operator(forward, lambda y: y @ matrix, (5,))
    problem = dv.Problem(dv.Term(dv.LeastSquares(torch.randn(8)), A))
    optimum = dv.ReferenceRun()(problem)

    def spent(count):
        calls.clear()
        solvers = dict.fromkeys("abc"[:count], dv.GradientDescent())
        race([Case(0, problem)], solvers, 1, reference=lambda _: optimum, set_up=set_up)
        return len(calls)

    spent(1)
    assert (spent(3) - spent(2) > 8) == set_up


def test_a_solver_that_stalls_earns_no_easier_gap():
    stalled = falling("stalls", 0, 0.01, length=1)
    results = results_of(falling("ours", 0, 0.09), stalled, falling("few", 0, 0.3))
    results.roles["g"]["stalls"] = "trained"
    ours, stalls = tables.gains_table(results, "g", 1e-4).rows
    assert (ours[1], stalls[1]) == (("1e-4", ""), ("1e-4", "not reached"))
    assert stalls[4].text.startswith("<")


def test_tuning_sees_only_validation_and_its_choice_is_raced_and_reported(tmp_path):
    seeds, poor = [], dv.PDHG(gamma=300.0)

    def family(seed):
        seeds.append(seed)
        return small_problem("tikhonov", seed % 7, size=8)

    options = {"problems": 1, "rivals": False, "target_gap": 1e-3, "starts": ["zero"]}
    plain = dv.evaluate({"pdhg": poor}, family, 60, **options)
    assert set(seeds) == {0}
    tuned = dv.evaluate({"pdhg": poor}, family, 60, tune=True, output=tmp_path, **options)
    assert set(seeds) == {0, *held_out_seeds("val", 2)}
    assert tuned.runs[0].gaps[-1] < 1e-2 * plain.runs[0].gaps[-1]
    assert "diagonal=" in dv.gap_table(tuned)
    assert "What tuning chose" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_command_tunes_the_twin_and_the_rivals(run, tmp_path):
    settings = "problem=pwls data=phantoms data.size=32 scan.size=16 solvers=[guarded-ct] output=a"
    run(
        "evaluate",
        *settings.split(),
        "evaluation={tune:true,slices:1,iterations:15,target_gap:0.1}",
    )
    results = Results.load(tmp_path / "a/results.json")
    [settings], [twins] = results.settings.values(), results.twins.values()
    assert {twins["guarded-ct"], "os_lalm"} <= set(settings["tuned"])
    assert settings["tuned"]["guarded-ct"]["settings"] == ""
    assert "twin" in dv.gap_table(results, 0.1)
