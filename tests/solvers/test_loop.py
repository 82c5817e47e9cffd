import pytest
import torch
from helpers import small_problem

import deviopt as dv
from deviopt.tomography.projectors.planar.cpu import CpuProjector

LEARNED = [
    (dv.DeviationGradient, "huber_tv"),
    (dv.DeviationForwardBackward, "wavelet"),
    (dv.GuardedSmooth, "huber_tv"),
    (dv.GuardedWavelet, "wavelet"),
]
CLASSICAL = [dv.GradientDescent, dv.Nesterov, dv.POGM, dv.LBFGS, dv.MemoryGradient]


@pytest.mark.cpu_only
@pytest.mark.parametrize(("make", "kind"), LEARNED + [(make, "huber_tv") for make in CLASSICAL])
def test_an_iteration_costs_two_projections_history_included(make, kind, monkeypatch):
    problem, solver, made = small_problem(kind), make(), []
    dv.solve(problem, solver, 1)
    for name in ("project", "backproject"):
        real = getattr(CpuProjector, name)
        monkeypatch.setattr(CpuProjector, name, lambda *a, real=real: made.append(1) or real(*a))
    result = dv.solve(problem, solver, 4)
    if make is dv.DeviationForwardBackward:  # it never needs Ax, so F(x) costs one more each time
        assert (result.operator_calls.tolist(), len(made)) == ([1, 1, 3, 5, 7], 11)
    else:
        assert (result.operator_calls.tolist(), len(made)) == ([0, 2, 4, 6, 8], 8)


@pytest.mark.parametrize(("make", "kind"), LEARNED)
def test_recomputation_changes_no_gradient_and_stores_less(make, kind):
    problem, solver, outcomes = small_problem(kind, dtype=torch.float32), make(), []
    for recompute in (False, True):
        stored = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, s=stored: s.append(t.numel()) or t, lambda t: t
        ):
            result = dv.solve(
                problem, solver, 3, history=False, differentiable=True, recompute=recompute
            )
        gradients = torch.autograd.grad(result.objective[-1], list(solver.parameters()))
        outcomes.append((torch.cat([g.flatten() for g in gradients]), sum(stored)))
    assert outcomes[0][0].norm() > 0
    torch.testing.assert_close(outcomes[0][0], outcomes[1][0])
    assert outcomes[1][1] < outcomes[0][1] / 10


def test_each_sample_stops_on_its_own():
    problem = small_problem("huber_tv", batch=(3,))
    together = dv.solve(problem, dv.Nesterov(), 500, tolerance=1e-3)
    alone = [
        dv.solve(
            dv.huber_tv_problem(problem.operator, y, 0.003), dv.Nesterov(), 500, tolerance=1e-3
        )
        for y in problem.y
    ]
    assert len({len(run.objective) for run in alone}) > 1
    assert len(together.objective) == len(together.operator_calls) < 500
    torch.testing.assert_close(together.x, torch.stack([run.x for run in alone]))
    torch.testing.assert_close(together.objective[-1], problem.objective(together.x))


def test_starts():
    problem, image = small_problem("huber_tv", batch=(2,)), torch.rand(16, 16)
    assert torch.equal(dv.solve(problem, dv.ISTA(), 0, x0=image).x[1], image.double())
    from_fbp = dv.solve(problem, dv.ISTA(), 0, x0="fbp")
    assert (from_fbp.objective < problem.objective(problem.zeros()) / 10).all()
    assert from_fbp.operator_calls.tolist() == [2]
    with pytest.raises(dv.InputError, match="x0 has shape"):
        dv.solve(problem, dv.ISTA(), x0=torch.rand(3, 16, 16))


@pytest.mark.parametrize("make", [dv.GradientDescent, dv.Nesterov, dv.LBFGS, dv.DeviationGradient])
def test_a_misfit_says_what_is_missing_and_what_fits(make):
    with pytest.raises(dv.InputError, match=r"L1 of Wavelet is non-smooth.*fit: .*FISTA"):
        dv.solve(small_problem("wavelet"), make())


@pytest.mark.parametrize("name", dv.shipped_solvers())
def test_shipped_solvers_ignore_the_scale_of_the_data_and_of_the_operator(name):
    solver, scanner, runs = dv.load_solver(name), dv.Scanner(45), []
    y = scanner.measure(torch.tensor(dv.ellipse_phantom(45, 0)), seed=0)
    for a, s in ((1, 1), (300, 1000)):
        A, weight = a * scanner.operator, 0.001 * a**2 * s
        problem = dv.huber_tv_problem(A, a * s * y, weight, 0.01 * s)
        if "wavelet" in name:
            problem = dv.wavelet_problem(A, a * s * y, weight)
        runs.append(dv.solve(problem, solver, 4).objective / (a * s) ** 2)
    torch.testing.assert_close(*runs, rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", ["huber-tv", "wavelet"])
@pytest.mark.parametrize("scan", [{}, {"beam": "fan"}, {"views": 24}, {"arc": 90}])
def test_guarded_solvers_beat_acceleration_and_their_untrained_twins_on_other_scans(kind, scan):
    scanner = dv.Scanner(48, **scan)
    y = scanner.measure(torch.tensor(dv.ellipse_phantom(48, 1)), seed=0)
    problem = (dv.wavelet_problem if kind == "wavelet" else dv.huber_tv_problem)(
        scanner.operator, y
    )
    ours = dv.solve(problem, solver := dv.load_solver(f"guarded-{kind}-512"), 20)
    rival = dv.solve(problem, dv.FISTA(), int(ours.operator_calls[-1]) // 2)
    assert ours.objective[-1] < rival.objective[-1]
    twin = dv.solve(problem, type(solver)(**solver.settings), 2)  # later on they draw level
    assert ours.objective[2] - ours.objective[-1] < 0.95 * (twin.objective[2] - ours.objective[-1])


def test_the_papers_solver_for_weighted_ct_beats_fista_within_its_horizon():
    scanner = dv.WeightedScanner(64)
    data = scanner.measure(torch.tensor(dv.ellipse_phantom(128, 0)), 0)
    problem = dv.pwls_problem(scanner.operator, *data, dv.HuberTV(16.0))
    ours, fista = (
        dv.solve(problem, s, 15) for s in (dv.load_solver("deviation-ct-128"), dv.FISTA())
    )
    assert ours.objective[-1] < fista.objective[-1] / 2


# These have tests of their own.
WEIGHTED = {"guarded-ct", "guarded-ct-3d", "deviation-ct-128"}
WEIGHTED |= {name for name in dv.shipped_solvers() if name.startswith("subsets")}


@pytest.mark.parametrize("name", sorted({*dv.shipped_solvers()} - WEIGHTED))
def test_shipped_weights_beat_untrained_ones(name):
    makers = {"wavelet": dv.wavelet_problem, "dual-tv": dv.tv_problem, "huber": dv.huber_tv_problem}
    kinds = [make for key, make in makers.items() if key in name]
    problem = (dv.CTFamily(*kinds, size=48) if kinds else dv.PETFamily(size=48))(0)
    solver, n = dv.load_solver(name), 3 if "guarded" in name else 10
    optimum = dv.ReferenceRun(200 if kinds else 40).value(problem)
    trained, untrained = (
        dv.solve(problem, one, n).objective[-1] - optimum
        for one in (solver, type(solver)(**solver.settings))
    )
    assert trained < untrained / 2
