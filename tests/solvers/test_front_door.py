"""`solve` with nothing but a problem: the choice, the stop, and what is shown."""

import io
import pickle
import warnings
from functools import partial

import matplotlib
import pytest
import torch
from catalogue import PROBLEMS, inputs
from helpers import ROOT, cvxpy_optimum, relative_error, small_problem
from hydra.utils import instantiate
from hypothesis import given, strategies
from omegaconf import OmegaConf

import deviopt as dv
from deviopt.solvers.base import all_presets
from deviopt.solvers.choice import preset_named, solver_of
from deviopt.solvers.stochastic.parts import PiecewiseSteps
from deviopt.solvers.stopping import Trail


def quadratic(curvatures, dtype=torch.float64):
    """Its minimiser is all ones."""
    roots = torch.as_tensor(curvatures, dtype=dtype).sqrt()
    return dv.Problem(dv.Term(dv.LeastSquares(roots), dv.MatrixOperator(roots.diag())))


@pytest.mark.parametrize("kind", ["huber_tv", "wavelet", "tikhonov", "nonnegative"])
def test_with_no_solver_it_comes_as_close_to_cvxpy_as_it_says(kind, capsys):
    result = dv.solve(problem := small_problem(kind))
    assert result.solver == dv.recommend(problem)[0].name in capsys.readouterr().out
    assert result.converged
    assert relative_error(result.x, cvxpy_optimum(kind, problem)[1]) < 3e-3


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_recommended_solver_runs(name):
    problem = PROBLEMS[name](inputs())
    ranking = dv.recommend(problem)
    assert ranking
    for one in ranking:
        assert dv.solve(problem, one.name, 2).x.isfinite().all()


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/solver/*.yaml")), ids=lambda p: p.stem)
def test_a_solvers_config_only_repeats_the_defaults_of_its_class(path):
    solver = instantiate(OmegaConf.load(path), _convert_="all")
    assert solver.settings == type(solver)(**solver.given_parts).settings
    assert preset_named(path.stem) is None


def test_no_two_presets_share_a_place_or_a_name():
    places = [preset.place for _, preset in all_presets() if preset.place]
    assert len(places) == len(set(places))
    for kind, preset in all_presets():
        first_kind, first = preset_named(preset.name)
        assert (first_kind, first.settings) == (kind, preset.settings)


def test_a_solver_that_would_not_fit_in_memory_is_passed_over():
    A = dv.ConeScanner(32).operator
    problem = dv.pwls_problem(A, torch.zeros(A.output_shape))
    first, second, *_ = dv.recommend(problem)
    leaner = dv.recommend(problem, memory=second.gigabytes - 1e-3)
    assert (first.name, second.name, leaner[0].name) == (
        "subsets-ct-3d",
        "guarded-ct-3d",
        "subsets-ct-3d",
    )
    assert max(one.gigabytes for one in leaner) < second.gigabytes


def test_a_misfit_names_the_best_solver():
    problem = small_problem("nonnegative")
    best = dv.recommend(problem)[0]
    with pytest.raises(dv.InputError, match=f"The best is {best.name},"):
        dv.solve(problem, "lbfgs")
    with pytest.raises(dv.InputError, match=r"The names are .*fista"):
        dv.solve(problem, "fister")


@given(strategies.floats(0.5, 2.3), strategies.sampled_from(["gd", "nesterov", "lbfgs", "pdhg"]))
def test_converged_means_within_three_times_the_accuracy(decades, solver):
    result = dv.solve(quadratic(torch.logspace(0, -decades, 30)), solver, accuracy=1e-3)
    assert result.converged
    assert relative_error(result.x, torch.ones(30)) < 3e-3


def test_short_steps_meet_a_tolerance_but_not_an_accuracy():
    problem = quadratic([1, 1e-5])
    early = dv.solve(problem, dv.ISTA(), tolerance=1e-4)
    assert early.stopped
    assert not early.converged
    with pytest.warns(dv.NotConvergedWarning, match="after 300 iterations"):
        assert not dv.solve(problem, dv.ISTA(), 300, accuracy=1e-2).converged


class Idle(dv.Solver):
    is_listed = False

    def init(self, problem, x0):
        return dv.State(x0)

    def step(self, problem, state):
        return state


@pytest.mark.parametrize("solver", [Idle(), dv.OSLALM(8)], ids=["idle", "circling"])
def test_coming_to_rest_elsewhere_is_not_convergence(solver):
    with pytest.warns(dv.NotConvergedWarning):
        result = dv.solve(small_problem("nonnegative"), solver, x0="fbp", accuracy=1e-2)
    assert not result.converged
    assert result.iterations < 1000


def test_a_start_at_the_minimiser_converges():
    result = dv.solve(quadratic([1, 0.1], torch.float32), "lbfgs", x0=torch.ones(2), accuracy=1e-3)
    assert result.converged


@pytest.mark.parametrize(("name", "size"), [("primal-dual-tv-128", 1), ("primal-dual-tv-128", 3)])
def test_hostile_weights_do_not_fake_convergence(name, size):
    scanner, solver = dv.Scanner(16), dv.load_solver(name)
    problem = dv.tv_problem(scanner.operator, small_problem("huber_tv", dtype=torch.float32).y)
    best = dv.solve(problem, dv.PDHG(diagonal=True), 2000, history=False).x
    torch.manual_seed(0)
    for weights in solver.parameters():
        weights.data += size * torch.randn_like(weights)
    with warnings.catch_warnings(action="ignore", category=dv.NotConvergedWarning):
        result = dv.solve(problem, solver, 150, x0="fbp", accuracy=1e-3)
    assert relative_error(result.x, best) < 3 * result.error


def test_the_estimate_follows_a_steady_fall_at_every_iteration():
    problem = quadratic([1.0, 0.2])
    for n in range(11, 32):
        result = dv.solve(problem, dv.GradientDescent(), n)
        assert 0.5 < result.error / relative_error(result.x, torch.ones_like(result.x)) < 20


def test_the_sketch_of_a_large_image_keeps_the_norm_of_each_part():
    x = torch.eye(3).repeat_interleave(500, 1)[..., None].repeat(1, 1, 1500)  # a third in each
    problem = dv.huber_tv_problem(dv.Identity((1500, 1500)), x)
    [(_, sketch)] = Trail.begun(problem, x).marks
    torch.testing.assert_close(sketch.norm(dim=-1), problem.norm(x), rtol=0.05, atol=0)


def test_one_lucky_short_step_is_not_convergence():
    class Erratic(Idle):
        moves = iter([0.04, 0.06, 0.003, 0.01, 0.001])

        def step(self, problem, state):
            return dv.State(state.x + next(self.moves))

    assert dv.solve(quadratic([1.0]), Erratic(), 5, x0=torch.tensor([0.8])).error > 0.03


@pytest.mark.parametrize("make", [dv.huber_tv_problem, partial(dv.tv_problem, nonnegative=True)])
def test_blank_data_converge_at_once(make):
    A = dv.Scanner(16).operator
    result = dv.solve(make(A, torch.zeros(A.output_shape)))
    assert result.converged
    assert result.iterations <= 16


def test_each_sample_stops_as_it_would_alone_and_a_resumed_run_as_an_unbroken_one():
    both = small_problem("huber_tv", batch=(2,))
    together = dv.solve(both, dv.LBFGS(), accuracy=1e-3)
    for y, x, error in zip(both.y, together.x, together.error, strict=True):
        problem = dv.huber_tv_problem(both.operator, y, 0.003)
        first = dv.solve(problem, dv.LBFGS(), 13)
        alone = dv.solve(problem, resume=first, accuracy=1e-3)
        torch.testing.assert_close((alone.x, alone.error), (x, error))


def test_things_print_in_a_few_lines():
    problem = small_problem("wavelet", batch=(2,))
    result = dv.solve(problem, "fista", 5)
    shown = [
        problem,
        result,
        pickle.loads(pickle.dumps(result)),
        *(solver_of(*p) for p in all_presets() if p[1].place),
    ]
    assert all(len(repr(item)) < 400 and " at 0x" not in repr(item) for item in shown)
    assert "L1 of Wavelet" in repr(problem)
    assert "5 iterations" in repr(result)


def test_the_progress_bar_shows_the_objective(capsys):
    result = dv.solve(small_problem("huber_tv"), "lbfgs", 5, progress=True)
    assert f"F = {float(result.objective[-1]):.7g}" in capsys.readouterr().err


@pytest.mark.parametrize(("shape", "batch"), [((5,), (2,)), ((3, 4), ()), ((3, 2, 2), (2,))])
def test_the_plot_shows_the_first_sample(shape, batch):
    matplotlib.use("Agg")
    y = torch.randn(batch + shape)
    result = dv.solve(dv.Problem(dv.Term(dv.LeastSquares(y), dv.Identity(shape))), "gd", 3)
    (figure := result.plot()).savefig(io.BytesIO())
    left, x = figure.axes[0], result.x[0] if batch else result.x
    drawn = left.lines[0].get_ydata() if len(shape) == 1 else left.images[0].get_array()
    assert relative_error(drawn, x[1] if len(shape) == 3 else x) == 0


def test_a_schedule_of_falling_steps_is_not_convergence():
    problem = PROBLEMS["pet, prior"](inputs())
    falling = PiecewiseSteps([0.3 / 3**k for k in range(8)], range(2, 16, 2))
    best = dv.solve(problem, "svrg_long_steps", 300).x
    result = dv.solve(problem, dv.SVRG(step_rule=falling, subsets=2), 8)
    assert 1e-2 < relative_error(result.x, best) < 3 * result.error


def test_a_region_is_judged_by_itself():
    problem, solver = quadratic([1, 0.5, 1e-3]), dv.GradientDescent()
    part = dv.solve(problem, solver, accuracy=1e-3, region=(slice(2),))
    assert part.converged
    assert (part.x[:2] - 1).norm() < 2e-3 < 0.5 < 1 - part.x[2]
    whole = dv.solve(problem, solver, accuracy=1e-2, resume=part)
    assert (whole.x - 1).norm() < 5e-2


@pytest.mark.parametrize("region", [slice(2), (slice(0),), (1,), (slice(1), slice(1))])
def test_a_region_must_leave_a_part(region):
    with pytest.raises(dv.InputError, match="region must be a mask or slices"):
        dv.solve(quadratic([1, 2]), accuracy=1e-3, region=region)
