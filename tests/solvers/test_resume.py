import pickle

import pytest
import torch
from catalogue import PROBLEMS, SOLVERS, inputs, pairs, solver_named

import deviopt as dv

# Each solver on the first and the last kind of problem that it fits.
FITTING = {name: [problem for other, problem in pairs() if other == name] for name in SOLVERS}
CASES = sorted({(name, problems[i]) for name, problems in FITTING.items() for i in (0, -1)})


def assert_identical(first, second):
    for name in ("x", "objective", "operator_calls", "diagnostics", "stopped"):
        torch.testing.assert_close(getattr(first, name), getattr(second, name), atol=0, rtol=0)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_ten_and_ten_more_are_twenty_bit_for_bit(name, kind):
    problem = PROBLEMS[kind]({key: value.float() for key, value in inputs(batch=(2,)).items()})
    solver = solver_named(name, torch.float32)
    half, whole = dv.solve(problem, solver, 10), dv.solve(problem, solver, 20)
    for _ in range(2):  # going on from a result leaves it as it was
        assert_identical(more := dv.solve(problem, solver, 10, resume=half), whole)
    assert torch.equal(more.seconds[:11], half.seconds)
    assert (more.seconds.diff() > 0).all()


def test_samples_that_have_stopped_stay_so_until_the_tolerance_changes():
    problem, solver = PROBLEMS["tikhonov"](inputs(batch=(3,))), dv.Nesterov()
    whole = dv.solve(problem, solver, 200, tolerance=1e-3)
    part = dv.solve(problem, solver, len(whole.objective) - 2, tolerance=1e-3)
    assert 0 < part.stopped.sum() < 3
    assert_identical(dv.solve(problem, solver, 200, tolerance=1e-3, resume=part), whole)
    further = dv.solve(problem, solver, 5, resume=whole)
    assert torch.equal(further.x, dv.solve(problem, solver, len(further.objective) - 1).x)


def test_gradients_pass_through_both_runs():
    values = inputs()
    weight, solver = values["weight"].requires_grad_(), dv.PDHG()
    problem = PROBLEMS["tv"](values)
    half = dv.solve(problem, solver, 6, differentiable=True)
    runs = [
        dv.solve(problem, solver, 6, differentiable=True, resume=half),
        dv.solve(problem, solver, 12, differentiable=True),
    ]
    torch.testing.assert_close(*(torch.autograd.grad(run.x.sum(), weight) for run in runs))
    with pytest.warns(UserWarning, match="was not differentiable"):
        dv.solve(problem, solver, 1, differentiable=True, resume=dv.solve(problem, solver, 1))


@pytest.mark.cpu_only
def test_only_the_same_run_can_be_resumed():
    values = inputs()
    problem, solver = PROBLEMS["huber-tv"](values), dv.FISTA()
    result = dv.solve(problem, solver, 3)
    again = dv.solve(PROBLEMS["huber-tv"](values), dv.FISTA(), 3, resume=result)
    assert_identical(again, dv.solve(problem, solver, 6))
    for cause, arguments in [
        ("the solver that made", {"solver": dv.FISTA(restart=True)}),
        ("the problem that", {"problem": PROBLEMS["huber-tv"](values | {"weight": 0.03})}),
        ("Leave x0 out", {"x0": "zero"}),
        ("in this process", {"resume": pickle.loads(pickle.dumps(result))}),
    ]:
        with pytest.raises(dv.InputError, match=cause):
            dv.solve(**{"problem": problem, "solver": solver, "resume": result} | arguments)
    result.x.clamp_(max=1)
    with pytest.raises(dv.InputError, match="changed in place"):
        dv.solve(problem, solver, resume=result)


def test_a_callback_sees_every_step_and_can_stop_the_run():
    problem, solver, seen = PROBLEMS["huber-tv"](inputs()), dv.LBFGS(), {}

    def callback(n, state):
        seen[n] = state.x
        return n == 4

    stopped = dv.solve(problem, solver, 100, callback=callback)
    assert_identical(stopped, dv.solve(problem, solver, 4))
    more = dv.solve(problem, solver, 2, callback=callback, resume=stopped)
    assert list(seen) == [1, 2, 3, 4, 5, 6]
    assert torch.equal(seen[6], more.x)
