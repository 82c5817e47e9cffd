"""The manual's tables, and the store of measurements that they are written from."""

import numpy as np
import pytest
import torch
from helpers import ROOT

import deviopt as dv
from deviopt.evaluation.race import Case, Outcome


@pytest.fixture(autouse=True)
def _benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


def test_every_table_shows_the_stored_measurements():
    import tables

    texts = [page.read_text(encoding="utf-8") for page in tables.pages()]
    assert any(map(tables.BLOCK.search, texts))
    for text in texts:
        assert tables.rewritten(text, []) == text, "Run python benchmarks/tables.py"


def test_a_store_resumes_where_it_was_interrupted(tmp_path):
    from store import Store

    measured = []

    def square(key):
        measured.append(key)
        if measured == [1, 2]:
            raise KeyboardInterrupt
        return key**2

    with pytest.raises(KeyboardInterrupt):
        Store(tmp_path, tmp_path)("squares", [1, 2, 3], square)
    with pytest.raises(dv.InputError, match="lacks 2"):
        Store(tmp_path, tmp_path, may_measure=False)("squares", [1, 2, 3], square)
    assert Store(tmp_path, tmp_path)("squares", [1, 2, 3], square) == {1: 1, 2: 4, 3: 9}
    assert measured == [1, 2, 2, 3]
    assert Store(tmp_path, tmp_path, renews=True)("squares", [1], lambda _: 7) == {1: 7}


def denoising(weight=1.0):
    """Its minimiser and F* are known in closed form."""
    y = torch.arange(1.0, 17, dtype=torch.float64).view(4, 4)
    fit = dv.Term(dv.LeastSquares(y), dv.Identity((4, 4)))
    return dv.Problem(fit, dv.LeastSquares(weight=weight)), y / (1 + weight)


def test_a_contest_tunes_on_validation_alone(tmp_path):
    from contest import OURS, RIVAL, Contest, contest_rows, entrant
    from store import Store

    (problem, minimiser), asked = denoising(), []

    def course(split, index):
        asked.append(split)
        return Case(0, problem).to_gap(float(problem.objective(minimiser)), 1e-6)

    roles = {OURS: [entrant("LBFGS")], RIVAL: lambda _: [entrant("PDHG", gamma=81.0)]}
    contest = Contest("race", "small", course, roles, 2000, [None], validation=[0], tests=range(2))
    store = Store(tmp_path, tmp_path)
    assert contest.chosen(store)[RIVAL].settings["gamma"] <= 3
    assert set(asked) == {"val"}
    rows = list(contest_rows(store, contest))
    assert asked.count("test") == 2
    assert rows == list(contest_rows(Store(tmp_path, tmp_path, may_measure=False), contest))


def test_a_gain_over_a_solver_that_gave_up_is_only_a_bound():
    from races import gain

    quick, slow, lost = Outcome(10, 1, 0.5), Outcome(40, 2, 1), Outcome(80, 4, 7)
    assert gain([slow, slow], [quick, slow], "calls") == "1.60× (least 1.00)"
    assert gain([lost], [quick], "seconds") == "over 4.00×"
    assert gain([quick], [lost], "seconds") == "under 0.25×"
    assert gain([lost], [lost], "calls") == "unknown"


def test_a_finding_holds_only_beyond_the_spread():
    from findings import verdict

    assert verdict(np.array([1.5, 3.0])) == "holds"
    assert verdict(np.array([0.2, 0.9])) == "does not hold"
    assert verdict(np.array([0.9, 30.0])) == "hidden by the spread"
    assert verdict(np.array([1.1, 1.2]), scatter=1.3) == "hidden by the spread"


def test_the_optimum_is_as_accurate_as_asked(tmp_path, monkeypatch):
    import optima

    monkeypatch.setattr(optima, "CACHE", tmp_path)
    problem, minimiser = denoising()
    exact, slow = float(problem.objective(minimiser)), dv.PDHG(gamma=30.0)
    assert float(dv.solve(problem, slow, 8).objective.min()) > 1.01 * exact
    assert optima.optimum("small", problem, [slow], 1e-6) == pytest.approx(exact, rel=1e-6)
