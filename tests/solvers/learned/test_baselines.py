"""The well-known proposers, under the guard."""

import numpy as np
import pytest
import torch
from helpers import TINY, cvxpy_optimum, small_problem

import deviopt as dv
from deviopt.evaluation.results import Results

PROPOSERS = {
    "barzilai-borwein": dv.BarzilaiBorweinProposer,
    "long": lambda: dv.BarzilaiBorweinProposer(long=True),
    "anderson": dv.AndersonProposer,
    "kernels": lambda: dv.KernelProposer(4, 3),
    "warm start": lambda: dv.WarmStartProposer(width=4),
    "lstm": lambda: dv.LSTMProposer(4),
}
BLUR = dv.Convolution((12, 12), torch.ones(3, 3) / 9)
QUIET = {"progress": False, "unroll": 4, "recompute": False, "validation_problems": 0}


def disturbed(name):
    torch.manual_seed(0)
    solver = dv.Guarded(PROPOSERS[name]())
    for values in solver.state_dict().values():
        values += 0.02 * torch.randn_like(values)
    return solver


def deblurring(seed):
    return dv.huber_tv_problem(BLUR, BLUR(torch.tensor(dv.ellipse_phantom(12, seed))), 0.002)


def quadratic(size=6):
    matrix = torch.randn(size, size, dtype=torch.float64) / 4 + torch.eye(size)
    y = torch.randn(size, dtype=torch.float64)
    return dv.Problem(dv.Term(dv.LeastSquares(y), dv.MatrixOperator(matrix))), matrix, y


@pytest.mark.parametrize("kind", ["nonnegative", "wavelet"])
@pytest.mark.parametrize("name", PROPOSERS)
def test_each_nears_cvxpys_optimum_and_never_raises_f(name, kind):
    problem = small_problem(kind, size=8)
    objective = dv.solve(problem, disturbed(name), 400).objective
    assert (objective.diff() <= 1e-12).all()
    assert float(objective[-1]) == pytest.approx(cvxpy_optimum(kind, problem)[0], rel=2e-3)


@pytest.mark.parametrize("name", PROPOSERS)
def test_complex_samples_do_not_affect_each_other(name):
    A = dv.MatrixOperator(torch.randn(9, 7, dtype=torch.complex128))
    y, solver = torch.randn(2, 9, dtype=torch.complex128), disturbed(name).double()

    def solved(data):
        return dv.solve(dv.Problem(dv.Term(dv.LeastSquares(data), A), dv.L1(0.3)), solver, 8).x

    torch.testing.assert_close(solved(y)[1], solved(y[1]))


def test_barzilai_and_borweins_step_is_their_formula():
    problem, matrix, _ = quadratic()
    first, second = (
        dv.solve(problem, dv.Guarded(dv.BarzilaiBorweinProposer()), n).x for n in (1, 2)
    )
    change = 2 * matrix.T @ matrix @ first
    step = first @ change / (change @ change)
    torch.testing.assert_close(second, first - step * problem.gradient(problem.point(first)))


def test_anderson_all_but_solves_a_quadratic_in_as_many_steps_as_it_has_unknowns():
    problem, matrix, y = quadratic()
    solvers = dv.Guarded(dv.AndersonProposer(6)), dv.Nesterov()
    ours, theirs = ((dv.solve(problem, s, 9).x - matrix.inverse() @ y).norm() for s in solvers)
    assert ours < theirs / 20


def test_the_first_kernel_is_the_least_squares_solution():
    problem, matrix, y = quadratic(9)
    solver = dv.train(dv.Guarded(dv.KernelProposer(1, 3)), lambda _: problem, **QUIET)
    plain = dv.solve(problem, dv.GradientDescent(), 1).x.numpy()
    shifted = np.stack([np.pad(plain, 1)[i : i + 9] for i in range(3)], 1)
    kernel = np.linalg.lstsq(matrix.numpy() @ shifted, y.numpy() - matrix.numpy() @ plain)[0]
    np.testing.assert_allclose(solver.proposer.rows[0, 3:6], kernel, rtol=1e-3)


@pytest.mark.parametrize("name", ["kernels", "warm start", "lstm"])
def test_each_learns_and_is_stored(name, tmp_path):
    solver = dv.Guarded(PROPOSERS[name]())
    dv.save_solver(dv.train(solver, deblurring, 29, learning_rate=0.02, **QUIET), tmp_path / "a")
    loaded = dv.load_solver(tmp_path / "a")
    ours, twins = (
        dv.solve(deblurring(0), s, 4).objective[-1] for s in (loaded, loaded.untrained())
    )
    assert ours < 0.95 * twins


@pytest.mark.slow
def test_one_command_races_them_all(run, tmp_path):
    printed = run("train", "experiment=baselines", *TINY, "batches.pool=2", "output=a")
    [roles] = Results.load(tmp_path / "a/results.json").roles.values()
    assert roles["anderson"] == roles["barzilai_borwein"] == "classical"
    assert [*roles.values()].count("trained") == 4
    assert "solver=greedy_kernels" in printed
