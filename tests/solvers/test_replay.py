"""Replayed steps against launched ones, on the pretended device."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import MagicMock

import pytest
import torch
from catalogue import PROBLEMS, inputs, solver_named
from device_runs import RUNS
from pretend_gpu import DEVICE, pretend_gpu

import deviopt as dv
from deviopt.evaluation.race import as_new
from deviopt.runtime import graphs

pytestmark = pytest.mark.cpu_only


def posed(name):
    return PROBLEMS[name]({key: value.to(DEVICE) for key, value in inputs((2,)).items()})


def replays_in(traffic):
    return sum(count for cause, count in traffic.launches.items() if cause.startswith("replay"))


def assert_same(ours, theirs):
    for part in ("x", "objective", "operator_calls"):
        assert torch.equal(getattr(ours, part).cpu(), getattr(theirs, part).cpu()), part
    assert {k: v.tolist() for k, v in ours.diagnostics.items()} == {
        k: v.tolist() for k, v in theirs.diagnostics.items()
    }


@pytest.mark.parametrize(
    ("solver", "problem", "iterations"),
    [
        ("guarded quasi-newton", "box", 55),  # with longer searches, a refresh, and rest at the end
        ("guarded quasi-newton", "q-ggmrf", 18),
        ("os-lalm", "box", 7),
        ("deviation gradient", "huber-tv", 7),
        ("deviation forward-backward", "wavelet", 7),
    ],
)
def test_a_replayed_run_is_the_launched_one(solver, problem, iterations):
    with pretend_gpu() as traffic:
        problem, solver = posed(problem), solver_named(solver)
        launched = dv.solve(problem, solver, iterations, replay=False)
        assert replays_in(traffic) == 0
        first = dv.solve(problem, solver, 6)
        assert_same(dv.solve(problem, solver, iterations - 6, resume=first), launched)
    assert replays_in(traffic) >= max(iterations // 4, 4)


def test_a_replayed_step_of_guarded_ct_is_a_few_launches_and_one_wait():
    (pose, solver), seen = RUNS["weighted"](16), []
    with pretend_gpu() as traffic:
        dv.solve(
            pose(DEVICE), solver, 16, history=False, callback=lambda *_: seen.append(traffic.copy())
        )
    for step in seen[14] - seen[13], seen[15] - seen[14]:
        assert replays_in(step) == step.waits.total() == 1
        assert step.launches.total() <= 12


@pytest.mark.parametrize("name", ["deviation gradient", "deviation forward-backward"])
def test_replayed_gradients_are_the_launched_ones_to_the_second_order(name):
    def gradients(replay):
        x0 = inputs((2,))["x0"].to(DEVICE).requires_grad_()
        loss = dv.solve(
            problem, solver, 6, x0=x0, differentiable=True, replay=replay
        ).objective.sum()
        first = torch.autograd.grad(loss, [x0, *solver.parameters()], retain_graph=True)
        [slope] = torch.autograd.grad(loss, x0, create_graph=True)
        return [g.cpu() for g in (*first, *torch.autograd.grad(slope.square().sum(), x0))]

    with pretend_gpu() as traffic:
        problem, solver = posed("huber-tv"), solver_named(name).to(DEVICE)
        torch.testing.assert_close(gradients(True), gradients(False))
    assert replays_in(traffic) >= 7


def test_a_users_own_part_is_never_replayed():
    class Counted(dv.Huber):
        calls = 0

        def gradient(self, z):
            Counted.calls += 1
            return super().gradient(z)

    with pretend_gpu() as traffic:
        dv.solve(dv.Problem(posed("huber-tv").data, Counted()), dv.DeviationGradient(), 7)
        dv.solve(posed("huber-tv"), dv.DeviationGradient(network=torch.nn.Conv2d(4, 1, 1)), 7)
    assert (Counted.calls, replays_in(traffic)) == (7, 0)


def test_a_step_that_has_to_wait_is_launched_as_usual(monkeypatch):
    with pretend_gpu() as traffic:
        problem, solver = posed("tv"), dv.DeviationForwardBackward()
        monkeypatch.setattr(type(*problem.nonsmooth), "can_replay", True)  # but its prox iterates
        assert_same(dv.solve(problem, solver, 6), dv.solve(problem, solver, 6, replay=False))
    assert replays_in(traffic) == 0


def test_recordings_go_when_operators_forget_their_tables():
    with pretend_gpu() as traffic:
        problem = posed("huber-tv")
        dv.solve(problem, dv.DeviationGradient(), 7, callback=lambda *_: not as_new(problem))
    assert replays_in(traffic) == 0


def test_a_graph_says_when_its_guess_was_wrong():
    def halved_if_positive(tensors):
        return [tensors[0] / 2, tensors[0]] if graphs.usually(tensors[0] > 0) else []

    with pretend_gpu():
        x = torch.tensor([2.0, 4.0], device=DEVICE)
        graph = graphs.Graph(halved_if_positive, [x])
        (half, same), (third, _) = graph([x]), graph([3 * x])
        assert (half.tolist(), third.tolist(), same is x) == ([1, 2], [3, 6], True)
        assert graph([x - 3]) is None


@pytest.mark.parametrize("is_global", [False, True])
def test_a_hook_on_a_module_sees_every_step(is_global):
    seen, solver = [], dv.DeviationGradient()
    register = torch.nn.modules.module.register_module_forward_hook
    with (
        (register if is_global else solver.network.register_forward_hook)(
            lambda module, *_: seen.append(module)
        ),
        pretend_gpu(),
    ):
        dv.solve(posed("huber-tv"), solver, 8)
    assert seen.count(solver.network) == 8


def test_nothing_is_replayed_while_anomalies_are_looked_for():
    with pretend_gpu() as traffic, torch.autograd.set_detect_anomaly(True):
        run = dv.solve(posed("huber-tv"), dv.DeviationGradient(), 7, differentiable=True)
        run.objective.sum().backward()
    assert replays_in(traffic) == 0


@pytest.mark.parametrize(
    "wait",
    [
        lambda x: x * x.sum().item(),
        lambda x: x[x > 0],
        lambda x: x.nonzero(),
        lambda x: x.cpu(),
        lambda x: x + torch.ones(2).to(x.device),
        lambda x: x + x.new_tensor([1, 2]),
        lambda x: x[torch.tensor([1, 0])],
    ],
)
def test_a_recording_refuses_a_wait_before_it_happens(wait):
    with pretend_gpu(), pytest.raises(graphs.WaitError):
        graphs.Graph(lambda tensors: [wait(*tensors)], [torch.ones(2, device=DEVICE)])


def test_a_recording_leaves_other_threads_free_to_wait(monkeypatch):
    cuda = MagicMock()
    monkeypatch.setattr(torch, "cuda", cuda)
    monkeypatch.setattr(graphs, "_workplace", lambda _: (MagicMock(), MagicMock()))
    there, found = torch.ones(2, device="meta"), []

    def step(tensors):
        with pytest.raises(graphs.WaitError):
            there.to("cpu")
        with ThreadPoolExecutor(1) as pool:
            found.append(pool.submit(there.to, "cpu").exception())
        return tensors

    graphs.Graph(step, [there])
    assert isinstance(*found, NotImplementedError)  # it got as far as the device, which is blank
    assert cuda.CUDAGraph().capture_end.called
    assert not cuda.set_sync_debug_mode.called


def subsets_run(name="subsets", size=16):
    """Its networks are in float64, since only launched ones round to TF32 on this device."""
    pose, solver = RUNS[name](size)
    return pose, solver.double()


@pytest.mark.parametrize("name", ["subsets", "learned subsets of a cone", "subsets of counts"])
def test_replayed_epochs_are_the_launched_ones(name):
    pose, solver = subsets_run(name)
    with pretend_gpu() as traffic:
        problem = pose(DEVICE)
        assert_same(*(dv.solve(problem, solver, 14, replay=replay) for replay in (True, False)))
    assert replays_in(traffic) >= 8


@pytest.mark.parametrize("replay", [True, False])
@pytest.mark.parametrize("name", ["subsets", "learned subsets of a cone", "subsets of counts"])
def test_a_usual_epoch_waits_only_for_the_stop(name, replay):
    (pose, solver), seen = subsets_run(name), []
    for stop, looks in ({}, 0), ({"accuracy": 1e-9}, 1):
        with pretend_gpu() as traffic, warnings.catch_warnings(action="ignore"):
            note = lambda *_, traffic=traffic: seen.append(traffic.copy())  # noqa: E731
            dv.solve(pose(DEVICE), solver, 8, history=False, callback=note, replay=replay, **stop)
        for epoch in seen[-1] - seen[-2], seen[-2] - seen[-3]:  # without a design, and with one
            assert (epoch.waits.total(), epoch.uploads.total()) == (looks, 0)


def test_recordings_serve_later_problems_but_only_of_their_own_kind():
    scanner, solver = dv.WeightedScanner(16), subsets_run()[1]

    def posed(seed, weight=30.0):
        y, counts = scanner.measure(torch.tensor(dv.ellipse_phantom(32, seed)), seed)
        return dv.pwls_problem(
            scanner.operator, y.to(DEVICE), counts.to(DEVICE), dv.HuberTV(weight)
        )

    def replays_of(problem, solver):
        before = replays_in(traffic)
        assert_same(*(dv.solve(problem, solver, 4, replay=replay) for replay in (True, False)))
        return replays_in(traffic) - before

    with pretend_gpu() as traffic:
        as_new(posed(0))
        assert [replays_of(posed(seed), solver) for seed in range(3)] == [1, 4, 4]
        other = subsets_run()[1]
        other.design.constants.last.bias.data += 0.1
        assert replays_of(posed(3), other) == 4
        assert replays_of(posed(0, weight=50.0), solver) == 1
        other.factors["step"] = 0.5
        assert replays_of(posed(0), other) == 1


def test_two_runs_can_take_turns_at_the_same_recordings():
    scanner, solver = dv.WeightedScanner(16), subsets_run()[1]
    with pretend_gpu():
        scans = (scanner.measure(torch.tensor(dv.ellipse_phantom(32, n)), n) for n in (0, 1))
        one, other = (dv.pwls_problem(scanner.operator, y.to(DEVICE), 9.0) for y, _ in scans)
        ours = dv.solve(one, solver, 7, callback=lambda *_: not dv.solve(other, solver, 2))
        assert_same(ours, dv.solve(one, solver, 7, replay=False))
