"""GuardedSubsets against CVXPY and SciPy, with hostile networks, and fused against plain."""

from functools import cache

import cvxpy
import instances
import numpy as np
import pytest
import scipy.optimize
import torch
from device_runs import cone, emission, weighted
from helpers import dense, relative_error
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.solvers.learned.subsets import fused
from deviopt.solvers.learned.subsets.design import stabilised
from deviopt.solvers.learned.subsets.guard import MOST_FAILURES, Watch
from deviopt.solvers.learned.subsets.scales import Scales
from deviopt.solvers.learned.subsets.split import Split
from deviopt.solvers.learned.subsets.update import Maps
from deviopt.tomography.ct.scanner import usual_prior

SHAPES = {"image": (8, 8), "volume": (3, 5, 5)}
WEIGHT, DELTA = 0.3, 0.1


def rays(kind):
    if kind == "image":
        return dv.RayTransform(
            dv.FanBeam(8, np.arange(18) / 3, source_distance=20, detector_distance=9)
        )
    distances = {"source_distance": 15, "detector_distance": 6, "pixel_size": (2, 1, 1)}
    return dv.RayTransform(dv.ConeBeam(SHAPES[kind], np.arange(12) / 2, **distances))


@cache
def least_squares(kind, prior):
    """With weights, a mask, both bounds and a support. CVXPY or SciPy shares only A with it."""
    A, random, shape = rays(kind), np.random.default_rng(0), SHAPES[kind]
    matrix, size = dense(A), np.prod(shape)
    y = matrix @ random.choice([0, 1.0], size) + random.normal(0, 0.3, len(matrix))
    weights, mask = random.uniform(0.05, 2, y.shape), random.random(y.shape) > 0.1
    support, x = random.random(shape) > 0.1, cvxpy.Variable(size, nonneg=True)
    basis, sides = np.eye(size).reshape(size, *shape), (2, 1, 1)[-len(shape) :]
    steps = [
        (np.diff(basis, axis=a, append=basis.take([-1], a)) / side).reshape(size, size).T @ x
        for a, side in enumerate(sides, 1)
    ]
    ours, theirs = {
        "none": (None, 0),
        "tikhonov": (dv.Tikhonov(WEIGHT), cvxpy.sum_squares(cvxpy.hstack(steps))),
        "huber": (
            dv.HuberTV(WEIGHT, DELTA),
            cvxpy.sum(cvxpy.huber(cvxpy.hstack(steps), DELTA)) / (2 * DELTA),
        ),
        "tv": (dv.TotalVariation(WEIGHT), instances.isotropic(*steps)),
        "anisotropic": (
            dv.TotalVariation(WEIGHT, isotropic=False),
            cvxpy.norm1(cvxpy.hstack(steps)),
        ),
        "q-ggmrf": (dv.QGGMRF(WEIGHT, 0.3), None),
    }[prior]
    data = (torch.tensor(values).view(A.output_shape) for values in (y, weights, mask))
    given = dict(zip(("y", "weights", "mask"), data, strict=True), support=torch.tensor(support))
    problem = dv.pwls_problem(A, **given, prior=ours, bounds=(0.0, 0.95))
    roots, tops = np.sqrt(weights * mask), 0.95 * support.ravel()
    if theirs is None:
        return problem, with_scipy(roots[:, None] * matrix, roots * y, tops, shape, sides)
    objective = cvxpy.sum_squares(cvxpy.multiply(roots, matrix @ x - y)) + WEIGHT * theirs
    return problem, cvxpy.Problem(cvxpy.Minimize(objective), [x <= tops]).solve(cvxpy.CLARABEL)


def with_scipy(matrix, y, tops, shape, sides, sigma=0.3, p=1.2):
    """q-GGMRF from its definition."""
    places = np.indices(shape).reshape(len(shape), -1).T
    j, k = np.nonzero(np.triu(abs(places[:, None] - places).max(-1) == 1))
    around = (np.indices((3,) * len(shape)).reshape(len(shape), -1).T - 1) * sides
    total = sum(1 / np.linalg.norm(step) for step in around if step.any())
    nearness = 1 / np.linalg.norm((places[j] - places[k]) * sides, axis=1) / total

    def value(x):
        size = abs(x[j] - x[k]) / sigma
        prior = nearness @ (size**2 / p / (1 + size ** (2 - p)))
        return np.square(matrix @ x - y).sum() + WEIGHT * prior

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxfun": 10**6}
    bounds = [(0, top) for top in tops]
    return scipy.optimize.minimize(value, 0 * tops, bounds=bounds, options=options).fun


def reaches(problem, optimum, solver, floor=0.0, gap=1e-6, most=3000):
    result = dv.solve(problem, solver, most, target=optimum + gap * (optimum - floor))
    assert float(problem.objective(result.x) - floor) == pytest.approx(
        optimum - floor, rel=1.5 * gap
    )
    return result


def own(state):
    return state.groups.whole.state.own


def hostile(size, **settings):
    solver = dv.GuardedSubsets(**settings)
    for weights in solver.parameters():
        weights.data += size * torch.randn_like(weights)
    return solver


@pytest.mark.parametrize("prior", ["none", "tikhonov", "huber", "tv", "anisotropic", "q-ggmrf"])
@pytest.mark.parametrize("kind", SHAPES)
def test_it_reaches_the_optimum_of_least_squares(kind, prior, monkeypatch):
    monkeypatch.setattr(dv.GuardedSubsets, "patience_in", lambda *_: None)
    result = reaches(*least_squares(kind, prior), dv.load_solver("subsets-ct"))
    assert prior == "none" or not result.diagnostics["handed_over"].any()


@pytest.mark.parametrize("kind", ["likelihood", "rdp", "tv", "guided", "gated"])
def test_it_reaches_the_optimum_of_counts(kind):
    problem, optimum = instances.pet(kind)
    floor = instances.likelihood_floor(problem)
    result = reaches(problem, optimum, dv.load_solver("subsets-pet"), floor, 1e-5)
    before = result.objective[1:][~result.diagnostics["handed_over"]]
    assert before.min() - optimum < 1e-4 * (optimum - floor)


TAKEN_OVER = {  # by the solver that ends the run
    "GuardedQuasiNewton": lambda: least_squares("image", "huber"),
    "FISTA": lambda: least_squares("volume", "q-ggmrf"),
    "ScaledGradientProjection": lambda: instances.pet("rdp"),
    "SPDHG on an image": lambda: least_squares("image", "tv"),
    "SPDHG on a volume": lambda: least_squares("volume", "huber"),
    "SPDHG on counts": lambda: instances.pet("tv"),
}


@pytest.mark.parametrize("size", [0.5, 1e3, np.nan])
@pytest.mark.parametrize("name", TAKEN_OVER)
def test_it_converges_with_any_network(name, size):
    problem, optimum = TAKEN_OVER[name]()
    floor = instances.likelihood_floor(problem) if problem.is_emission else 0.0
    result = reaches(problem, optimum, hostile(size, learned=150), floor, 1e-4, most=5000)
    assert result.objective.isfinite().all()
    if np.isnan(size):
        assert result.diagnostics["rejected"].sum() == MOST_FAILURES
        successor = type(result.run.state.groups.whole.state.solver).__name__
        assert name.startswith(successor.replace("SafeEpochs", "SPDHG"))


def test_steps_that_are_too_long_are_shortened_until_it_converges_by_itself():
    result = reaches(*least_squares("volume", "huber"), dv.GuardedSubsets(step=4.0))
    assert result.diagnostics["rejected"].any()
    assert not result.diagnostics["handed_over"].any()


def test_a_sample_that_blows_up_leaves_the_others_alone():
    problem, solver = least_squares("image", "tv")[0], dv.GuardedSubsets()
    fit, spoil = problem.data.function, torch.tensor([1.0, 1.0])
    pair = dv.pwls_problem(
        problem.operator, fit.target.expand(2, -1, -1), fit.weight, dv.TotalVariation(WEIGHT)
    )
    solver.design.constants.register_forward_hook(lambda _, __, out: out * spoil[:, None])
    expected, spoil[1] = dv.solve(pair, solver, 4), torch.nan
    result = dv.solve(pair, solver, 4)
    assert result.diagnostics["rejected"][:, 1].all()
    assert not result.diagnostics["rejected"][:, 0].any()
    torch.testing.assert_close(result.x[0], expected.x[0])
    assert torch.equal(result.x[1], dv.solve(pair, solver, 0).x[1])


def test_a_slow_run_on_an_image_goes_to_the_quasi_newton_solver():
    result = dv.solve(weighted(dv.HuberTV(), 32, arc=60)("cpu"), dv.GuardedSubsets(), accuracy=1e-3)
    assert result.converged
    assert result.diagnostics["handed_over"][-1]
    assert result.diagnostics["rejected"].sum() < MOST_FAILURES


@pytest.mark.parametrize(
    ("rate", "failures"), [(0.5, 0), (0.9, 0), (-0.5, 0), (-0.95, 3), (1.5, 2)]
)
def test_the_watch_fails_moves_that_swing_or_grow(rate, failures):
    watch = Watch.begun(torch.ones(5), torch.ones(()))
    for epoch in range(1, 10):
        watch = watch.after(rate**epoch * torch.ones(5), torch.zeros(()), torch.tensor(100.0))
    assert watch.failures == failures


@pytest.mark.parametrize(("update", "failures"), [(1e-3, 0), (1e-2, 1)])
def test_updates_that_cancel_within_an_epoch_are_a_failure(update, failures):
    watch = Watch.begun(torch.ones(1), torch.ones(()))
    assert (
        watch.after(torch.tensor([1e-3]), torch.tensor(update), torch.ones(())).failures == failures
    )


@pytest.mark.parametrize(("jolt", "is_undone"), [(0.01, False), (0.2, True)])
def test_a_small_jolt_near_the_minimiser_keeps_the_dual_variables(jolt, is_undone):
    watch = Watch.begun(torch.ones(1), torch.ones(()))
    for move in (1e-4, jolt):
        watch = watch.after(torch.tensor([move]), torch.zeros(()), torch.ones(()))
    assert (watch.failures, watch.has_blown_up) == (1, is_undone)


@pytest.mark.parametrize(("size", "idle"), [(500, 59), (50, 59), (5, 0)])
def test_a_creep_above_rounding_is_slow_but_no_failure(size, idle):
    watch, move = (
        Watch.begun(torch.ones(1), torch.ones(())),
        torch.tensor([size * torch.finfo().eps]),
    )
    for _ in range(60):
        watch = watch.after(move, move.norm() / 5, torch.tensor(1.0))
    assert (watch.failures, watch.idle) == (0, idle)


@pytest.mark.parametrize("size", range(40, 48))
def test_the_lowest_frequency_gets_the_gain_of_a_flat_image(size):
    A, flat = (
        dv.RayTransform(dv.ParallelBeam(size, np.arange(40) * np.pi / 40)),
        torch.ones(size, size),
    )
    problem = dv.pwls_problem(A, A(flat), torch.ones(A.output_shape), None)
    scales = Scales.of(problem, flat, Split(1))
    gain = A.adjoint(A(flat)).square().sum() / A(flat).square().sum() * scales.bases[0]
    assert float(scales.gain * scales.overlap[0] / gain) == pytest.approx(1.1, abs=0.25)


@given(*[st.floats(0.01, 0.95)] * 5, st.floats(0.5, 3))
def test_stabilised_maps_let_no_wave_grow(root, b, s, beta, along_z, thickness):
    shape = dv.VolumeShape((3, 4, 4), (thickness, 1, 1))
    given = Maps(*torch.tensor([root, b, s, beta], dtype=torch.float64))
    root, b, s, beta = map(float, stabilised(given, along_z, shape.spacing))
    D, I, none = dense(dv.FiniteDifferences(shape)), np.eye(48), np.zeros((48, 48))
    metric = root**2 * (I + b * D.T * np.repeat([along_z, 1, 1], 48) @ D)
    pull = s * D.T @ D
    move = [-2 * metric @ pull, beta * I, -metric]
    update = np.block([[I + move[0], *move[1:]], move, [pull, none, I]])  # of x, its move and Dᵀp
    assert abs(np.linalg.eigvals(update)).max() < 1 + 1e-5


def test_the_trained_maps_of_a_volume_are_stabilised():
    scanner, seen = dv.ConeScanner(24), []
    y, counts = scanner.measure(torch.tensor(dv.ellipsoid_phantom(24, 3)), seed=0)
    problem = dv.pwls_problem(scanner.operator, y, counts, usual_prior("huber_tv", scanner))
    dv.solve(problem, "subsets-ct", 3, callback=lambda _, state: seen.append(own(state).steps))
    maps, along_z = seen[-1].maps, seen[-1].sharpening_along_z
    spacing = problem.shape.spacing
    torch.testing.assert_close(stabilised(maps, along_z, spacing), maps)


def whole_turn(views, size=32, closed=False, **detector):
    """Of a rod that is taller than the detector sees."""
    angles = np.linspace(0, 2 * np.pi, views, endpoint=closed)
    distances = {"source_distance": 3 * size, "detector_distance": 0}
    A = dv.RayTransform(dv.ConeBeam(size, angles, **distances, **detector))
    y = A(torch.tensor(dv.ellipse_phantom(size, 0)).expand(size, -1, -1))
    return dv.pwls_problem(A, y, torch.ones_like(y), dv.HuberTV(0.5, 0.002))


@pytest.mark.parametrize(("views", "closed"), [(48, False), (49, True), (120, False), (721, True)])
def test_no_subset_holds_two_views_along_the_same_lines(views, closed):
    problem = whole_turn(views, 4, closed)
    degrees = np.degrees(problem.operator.geometry.angles).round(6) % 180
    split = Split.of(problem, None)
    dealt, sizes = split.views(problem.operator), [t.operator.views for t in split.terms(problem)]
    assert sorted(np.concatenate(dealt)) == [*range(views)]
    assert [len(set(degrees[part])) for part in dealt] == sizes
    assert Split.of(problem, 8).number == 8


@pytest.mark.parametrize(("views", "is_grouped"), [(240, True), (120, False), (241, False)])
def test_a_whole_turn_keeps_its_mirror_images_together_if_there_are_enough(views, is_grouped):
    scanner = dv.WeightedScanner(32, views, arc=360, beam="fan")
    y, counts = scanner.measure(torch.tensor(dv.ellipse_phantom(64, 0)), seed=0)
    problem = dv.pwls_problem(scanner.operator, y, counts, dv.HuberTV(32.0))
    split = Split.of(problem, None)
    groups = [term.operator.view_groups() for term in split.terms(problem)]
    assert ({len(group) for part in groups for group in part} == {8}) == is_grouped
    assert (split.caution < 1) == is_grouped
    ours = dv.solve(problem, "subsets-ct", accuracy=1e-4).x
    theirs = dv.solve(problem, dv.LBFGSB(scaling=1), accuracy=1e-4).x
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()


def test_a_whole_turn_that_repeats_its_first_view_keeps_them_together_too():
    angles = np.linspace(0, 2 * np.pi, 721)
    A = dv.RayTransform(dv.FanBeam(8, angles, source_distance=20, detector_distance=20))
    y = torch.ones(A.output_shape)
    assert not Split.of(dv.pwls_problem(A, y, y, dv.HuberTV(1.0)), None).is_plain


def test_voxels_that_no_ray_meets_do_not_swing():
    problem = whole_turn(45, rows=16, bins=48)
    assert not problem.operator.adjoint(torch.ones_like(problem.y))[:4].any()
    first = dv.solve(problem, "subsets-ct", 8, x0=dv.fbp(problem.operator, problem.y, "hann"))
    move = (dv.solve(problem, "subsets-ct", 1, resume=first).x - first.x)[:4]
    assert move.diff(dim=-1).norm() < 0.5 * move.norm()  # a chequerboard's ratio is 2
    assert not first.diagnostics["rejected"].any()


def test_both_precisions_take_the_same_path():
    scanner = dv.WeightedScanner(32)
    data = scanner.measure(torch.tensor(dv.ellipse_phantom(64, 0)), 0)
    single, double = (
        dv.solve(dv.pwls_problem(scanner.operator, *given, dv.HuberTV(60.0)), "subsets-ct", 3).x
        for given in (data, [one.double() for one in data])
    )
    assert relative_error(single.double(), double) < 1e-4


SCANS = {
    "huber": lambda: weighted(dv.HuberTV(), 21, beam="fan")("cpu"),
    "tv": lambda: weighted(dv.TotalVariation(9.0), 21)("cpu"),
    "q-ggmrf": lambda: weighted(dv.QGGMRF(), 21)("cpu"),
    "cone": lambda: cone(24)("cpu"),
    "bounds": lambda: least_squares("volume", "tv")[0],
    "anisotropic": lambda: least_squares("volume", "anisotropic")[0],
    "blur": lambda: dv.ImagingFamily(["blur"], [21], ["tv"])(0),
    "deconvolution": lambda: dv.ImagingFamily(["counts"], [21], ["tv"])(0),
    "long": lambda: dv.ConeBeamFamily(shapes=[(12, 8)], turns=[0], distances=[1.2], long=1)(0),
    "no prior": lambda: least_squares("image", "none")[0],
    "channels": lambda: dv.huber_tv_problem(
        dv.Channels(rays("image"), 2), torch.rand(3, 2, *rays("image").output_shape)
    ),
    "guided": lambda: emission(dv.TotalVariation(0.01), 16, is_guided=True)("cpu"),
    "relative": lambda: emission(dv.RelativeDifference(0.01), 16)("cpu"),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_kernels_agree_with_plain_pytorch(name, kernels_used):
    problem, solver = SCANS[name](), hostile(0.02)
    plain = dv.solve(problem, solver, 3, differentiable=True)
    assert "updates" not in kernels_used
    result = dv.solve(problem, solver, 3)
    assert {"updates", "dual moves"} <= kernels_used
    assert relative_error(result.x, plain.x.detach()) < 1e3 * torch.finfo(problem.dtype).eps
    torch.testing.assert_close(result.objective[-1], problem.objective(result.x), rtol=1e-6, atol=0)


@pytest.mark.cpu_only
@pytest.mark.parametrize("prior", [dv.TotalVariation(0.05), dv.HuberTV(0.05), dv.QGGMRF()])
def test_the_kernels_take_complex_unknowns_too(prior, kernels_used):
    A = dv.MultiCoilFourier(torch.randn(3, 19, 21, dtype=torch.complex128), torch.rand(21) < 0.6)
    y, solver = A(torch.randn(2, 19, 21, dtype=torch.complex128)), hostile(0.02)
    problem = dv.Problem(dv.Term(dv.LeastSquares(y), A), prior)
    plain = dv.solve(problem, solver, 3, differentiable=True)
    assert "updates" not in kernels_used
    assert relative_error(dv.solve(problem, solver, 3).x, plain.x.detach()) < 1e-12
    assert "updates" in kernels_used


def test_maps_in_half_precision_change_the_path_but_not_its_end(monkeypatch):
    problem, solver = SCANS["cone"](), dv.load_solver("subsets-ct")
    early, late = (dv.solve(problem, solver, n, history=False).x for n in (2, 150))
    monkeypatch.setattr(fused, "_LARGE", 1)
    monkeypatch.setattr("deviopt.solvers.learned.subsets.design._SLAB", 300)
    assert 1e-6 < relative_error(dv.solve(problem, solver, 2).x, early) < 1e-2
    assert relative_error(dv.solve(problem, solver, 150, history=False).x, late) < 3e-5


@pytest.mark.cpu_only
def test_working_in_place_spoils_no_result_and_no_state():
    problem, solver = SCANS["tv"](), dv.GuardedSubsets()
    kept, first = [], dv.solve(problem, solver, 3)
    whole = dv.solve(problem, solver, 9, callback=lambda _, state: kept.append(state.x))
    assert torch.equal(kept[2], first.x)
    for _ in range(2):
        assert torch.equal(dv.solve(problem, solver, 6, resume=first).x, whole.x)
        with torch.no_grad():
            assert torch.equal(solver.step(problem, first.run.state).x, kept[3])


@given(scale=st.floats(1e-3, 1e3), size=st.floats(1e-2, 1e2))
def test_units_do_not_matter(scale, size):
    scanner = dv.WeightedScanner(16)
    y, counts = scanner.measure(torch.tensor(dv.ellipse_phantom(32, 0)).double(), 0)

    def solved(scale, size):
        prior = dv.HuberTV(40 * scale / size, 0.01 * size)
        problem = dv.pwls_problem(scanner.operator / size, y, scale * counts, prior)
        return dv.solve(problem, dv.load_solver("subsets-ct"), 4, history=False).x / size

    assert relative_error(solved(scale, size), solved(1, 1)) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_data_in_half_precision_are_widened(dtype):
    A = rays("image")
    y = A(torch.rand(8, 8)).to(dtype)
    half, whole = (dv.Problem(dv.Term(dv.LeastSquares(v, 1e5), A)) for v in (y, y.float()))
    assert torch.equal(*(dv.solve(p, dv.GuardedSubsets(), 2).x for p in (half, whole)))


def test_an_epoch_costs_one_pair():
    calls = dv.solve(SCANS["cone"](), dv.GuardedSubsets(), 3).operator_calls
    assert calls.diff().tolist() == pytest.approx([2, 2, 2])


def test_blank_data_give_a_blank_image():
    A = rays("image")
    for problem in (
        dv.pwls_problem(A, torch.zeros(A.output_shape)),
        dv.pet_problem(A, torch.zeros(A.output_shape), 1.0),
    ):
        assert dv.solve(problem, dv.GuardedSubsets(), 30).x.abs().max() < 1e-6


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ([dv.HuberTV(), dv.Tikhonov()], "at most one prior"),
        ([dv.Term(dv.L1(), dv.Wavelet(8, "haar", 1))], "smooth or a total variation"),
        ([dv.Term(dv.LogL1(1.0, 1.0), dv.FiniteDifferences(8))], "a convex prior"),
    ],
)
def test_it_says_what_it_cannot_take(priors, cause):
    problem = dv.Problem(least_squares("image", "none")[0].data, *priors)
    with pytest.raises(dv.InputError, match=cause):
        dv.solve(problem, dv.GuardedSubsets())


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("subsets-ct", dv.WeightedCTFamily(sizes=[64], view_shares=[1], arcs=[180], metal=0)),
        (
            "subsets-ct-3d",
            dv.ConeBeamFamily(shapes=[(16, 32)], view_shares=[1.4], arcs=[360], turns=[0]),
        ),
        ("subsets-pet", dv.RandomPETFamily(shapes=[(1, 64)], priors=["relative"])),
    ],
)
def test_the_shipped_weights_beat_their_twin(name, family):
    problem, solver = (
        family.held_out("val", 1)[0](torch.device("cpu")).problem,
        dv.load_solver(name),
    )
    best = dv.solve(problem, solver, 100, history=False).x
    ours, twins = (
        relative_error(dv.solve(problem, s, 8).x, best) for s in (solver, solver.untrained())
    )
    assert ours < 0.7 * twins


@pytest.mark.slow
def test_training_on_a_mixture_by_distance_brings_it_closer():
    family = dv.MixedFamily(
        [dv.WeightedCTFamily(sizes=[16], metal=0), dv.ConeBeamFamily(shapes=[(4, 12)], turns=[0])]
    )
    solver, loss = dv.GuardedSubsets(2, step=0.3), dv.LogRate(2, 1e-8, 2, of_distance=True)
    reference, problems = (
        dv.ReferenceRun(100, solver=dv.GuardedSubsets(2)),
        [family(n) for n in range(4)],
    )
    assert {len(problem.shape) for problem in problems} == {2, 3}

    def errors():
        return np.prod(
            [relative_error(dv.solve(p, solver, 2).x, reference.minimiser(p)) for p in problems]
        )

    before = errors()
    dv.train(
        solver,
        family,
        25,
        unroll=2,
        learning_rate=0.02,
        loss=loss,
        pool=4,
        reference=reference,
        progress=False,
    )
    assert errors() < 0.8**4 * before


@pytest.mark.parametrize("kind", ["blur", "super-resolution", "counts", "mri"])
def test_it_takes_any_operator_as_one_block_and_the_shipped_weights_are_chosen(kind):
    problem = dv.ImagingFamily([kind], [32], ["tv"], (0.02, 0.02), (1, 1))(1)
    best = dv.solve(problem, dv.PDHG(), 2500, x0=problem.starts[0], history=False).x
    result = dv.solve(problem)
    assert (result.solver, bool(result.converged)) == ("subsets-imaging", True)
    assert relative_error(result.x, best) < 3e-3
    assert result.operator_calls.diff()[0] == 16
    safe = dv.solve(problem, hostile(np.nan), 150, history=False).x
    assert relative_error(safe, best) < 0.03


def test_the_mode_of_the_module_does_not_change_the_run():
    problem, solver = SCANS["huber"](), dv.load_solver("subsets-ct")
    assert torch.equal(
        dv.solve(problem, solver.train(), 3).x, dv.solve(problem, solver.eval(), 3).x
    )
    assert not torch.equal(dv.solve(problem, solver.trainee(), 3).x, dv.solve(problem, solver, 3).x)


@pytest.mark.slow
def test_training_needs_no_argument_but_the_family():
    def family(seed):
        """Pixels are missing, which the shipped weights have never seen."""
        mask = (torch.rand(24, 24) > 0.6).float()
        y = mask * torch.tensor(dv.ellipse_phantom(24, seed))
        return dv.tv_problem(dv.Weighted(mask, dv.Identity(24)), y, 0.02)

    solver = dv.train("auto", family, 120, progress=False)
    assert "of_distance=True" in solver.trained_for["loss"]
    problem = family(0)
    best = dv.solve(problem, dv.PDHG(), 3000, history=False).x
    ours, before = (
        relative_error(dv.solve(problem, s, 6).x, best) for s in (solver, "subsets-imaging")
    )
    assert ours < 0.8 * before


def test_an_epoch_that_is_undone_does_not_meet_a_tolerance():
    problem = least_squares("image", "tv")[0]
    with pytest.warns(dv.NotConvergedWarning):
        result = dv.solve(problem, hostile(np.nan), 6, tolerance=1e-6)
    assert (result.iterations, bool(result.stopped)) == (6, False)
