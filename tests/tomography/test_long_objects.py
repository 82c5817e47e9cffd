"""Which voxels a cone beam sees, the problem without the others, and the starts of a volume."""

import numpy as np
import pytest
import torch
from helpers import dense, relative_error
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.problems.coarse import coarsened
from deviopt.solvers.learned.subsets.scales import Scales
from deviopt.solvers.learned.subsets.split import Split
from deviopt.solvers.starts import best_start

CPU = torch.device("cpu")


def cone(shape=(20, 12, 12), views=24, arc=360, rows=12, bins=12, distance=30, **more):
    angles = np.arange(views) * np.deg2rad(arc) / views
    distances = {"source_distance": distance, "detector_distance": distance / 2}
    return dv.RayTransform(dv.ConeBeam(shape, angles, rows, bins, **distances, **more))


@given(
    arc=st.sampled_from([200, 360]),
    distance=st.floats(14, 60),
    offsets=st.tuples(st.floats(-4, 4), st.floats(-5, 5)),
    rise=st.sampled_from([0, 0.3]),
    thickness=st.sampled_from([0.5, 1, 2]),
)
def test_every_voxel_that_a_ray_meets_is_kept_and_few_others(
    arc, distance, offsets, rise, thickness
):
    more = {"offsets": offsets, "heights": rise * np.arange(24), "pixel_size": (thickness, 1, 1)}
    A = cone((round(36 / thickness), 12, 12), arc=arc, distance=distance, **more)
    is_met = A.adjoint(torch.ones(A.output_shape)) > 0
    is_kept = A.visibility(CPU).to_some.mask(len(is_met))
    assert not (is_met & ~is_kept).any()
    assert is_kept.sum() < 1.25 * is_met.sum()


def test_all_views_see_the_voxels_that_are_said_to_be_seen_by_all():
    A = cone(bins=20, offsets=(1.0, 0.0))
    is_seen = A.visibility(CPU).to_all.mask(20)
    views = (A.subset([view]) for view in range(24))
    counts = sum(one.adjoint(torch.ones(one.output_shape)) > 0 for one in views)
    assert (counts[is_seen] == 24).all()
    assert is_seen.sum() > 0.75 * (counts == 24).sum()


def test_the_start_of_a_long_rod_does_not_fade_at_its_ends():
    A, axis = cone((40, 24, 24), 48, rows=26, bins=36, distance=60), torch.arange(24) - 11.5
    rod = (torch.hypot(axis[:, None], axis) < 9).float().expand(40, -1, -1)
    problem = dv.pwls_problem(A, A(rod))
    start, fdk = (
        dv.solve(problem, iterations=0, solver="subsets-ct-3d").x,
        dv.fbp(A, problem.y, "hann"),
    )
    assert relative_error(start, rod) < 0.25 < 0.5 < relative_error(fdk, rod)
    torch.testing.assert_close(start[15:25], fdk[15:25].relu())


PRIORS = {
    "huber": dv.HuberTV(0.7, 0.2),
    "tv": dv.TotalVariation(0.7),
    "tikhonov": dv.Tikhonov(0.7),
    "q-ggmrf": dv.QGGMRF(0.7, 0.3),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_within_a_support_drops_the_differences_that_leave_it(name):
    shape = dv.VolumeShape((3, 4, 5), (2, 1, 1))
    whole, support, x = PRIORS[name].on(shape), torch.rand(shape) > 0.3, torch.rand(shape).double()
    matrix = dense(whole.operator)
    matrix[abs(matrix) @ ~support.flatten().numpy() > 0] = 0
    term = whole.within(support)
    np.testing.assert_allclose(dense(term.operator), matrix)
    dv.check_operator(term.operator)
    assert float(term(x + 5 * ~support)) == pytest.approx(float(term(x)))


@pytest.mark.parametrize("name", ["huber", "tv", "q-ggmrf"])
def test_its_kernels_and_slabs_agree_with_the_plain_term(name, monkeypatch):
    monkeypatch.setattr("deviopt.problems.priors._SLAB", 2000)
    shape = dv.VolumeShape((9, 40, 50), (2, 1, 1))
    term, x = PRIORS[name].on(shape).within(torch.rand(shape) > 0.2), torch.rand(2, *shape)
    plain = dv.Term(term.function, term.operator)
    for method in ["__call__", *["gradient", "surrogate_diagonal"] * term.is_smooth]:
        assert relative_error(*(getattr(one, method)(x) for one in (term, plain))) < 1e-5


@pytest.mark.parametrize("name", PRIORS)
def test_subsets_and_pdhg_agree_on_a_long_object(name):
    scanner = dv.ConeScanner(
        8, 12, distance=1.2, photons=200, attenuation=2, sees_corners=False, is_long=True
    )
    make = lambda A, y, w: dv.pwls_problem(A, y.double(), w.double(), PRIORS[name])  # noqa: E731
    problem = scanner.pose(make, torch.rand(4, 4, 4), 0)
    assert not problem.support.all()
    other = dv.PDHG() if name == "tv" else dv.LBFGSB()
    ours, theirs = (dv.solve(problem, one, n) for one, n in (("subsets-ct-3d", 300), (other, 2000)))
    assert float(ours.objective[-1]) == pytest.approx(float(theirs.objective[-1]), rel=1e-4)


SCANS = {
    "odd cone": lambda: cone((21, 25, 23), 101, rows=33, bins=39, distance=70, offsets=(1.0, 2.0)),
    "helix": lambda: cone((24, 24, 24), 200, 720, 14, 38, 70, heights=np.arange(-100, 100) / 5),
    "few views": lambda: cone((24, 24, 24), 9, rows=34, bins=38, distance=70),
    "fan": lambda: dv.RayTransform(
        dv.FanBeam(33, np.arange(99) / 15, 51, source_distance=90, detector_distance=9)
    ),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("name", SCANS)
def test_a_smooth_image_has_the_same_terms_on_the_coarser_grid(name, prior):
    def bump(shape):
        axes = ((torch.arange(n) + 0.5) / n - 0.45 for n in shape)
        return (-sum(a**2 for a in torch.meshgrid(*axes, indexing="ij")) / 0.05).exp()

    A = 0.3 * SCANS[name]()
    y, weights = A(x := bump(A.input_shape)), torch.rand(A.output_shape) + 1
    coarse = coarsened(fine := dv.pwls_problem(A, y, weights, PRIORS[prior]))
    same = bump(coarse.shape)
    assert relative_error(coarse.operator(same), coarse.y) < 0.04
    assert float(coarse.priors[0](same)) == pytest.approx(float(fine.priors[0](x)), rel=0.1)
    assert float(coarse.data(0 * same)) == pytest.approx(float(fine.data(0 * x)), rel=0.06)


def test_a_coarse_start_costs_its_share_and_is_about_as_near_as_fdk():
    A = cone((32, 32, 32), 12, rows=46, bins=50, distance=90)
    problem = dv.pwls_problem(
        A, A(torch.tensor(dv.ellipsoid_phantom(32, 2))), prior=dv.HuberTV(1.0)
    )
    best = dv.solve(problem, "subsets-ct-3d", 60).x
    coarse, fdk = (dv.solve(problem, "subsets-ct-3d", 0, x0=start) for start in ("coarse", "fbp"))
    assert relative_error(coarse.x, best) < 1.2 * relative_error(fdk.x, best)
    assert float(coarse.operator_calls[0] - fdk.operator_calls[0] + 1) == pytest.approx(
        4.2, abs=0.5
    )
    assert [best_start(problem, (9, n, n)) for n in (128, 256)] == ["fbp", "coarse"]


def test_a_coarse_start_says_what_it_needs():
    problem = dv.huber_tv_problem(dv.GaussianBlur(8, 2.0), torch.ones(8, 8))
    with pytest.raises(dv.InputError, match="parallel, fan or cone beam"):
        dv.solve(problem, dv.FISTA(), 1, x0="coarse")


@pytest.mark.parametrize("distance", [64, 1000])
def test_the_filter_allows_for_all_views_of_a_subset_adding_up_in_what_is_flat(distance):
    A = cone((40, 40, 40), views=120, rows=40, bins=40, distance=distance, bin_width=1.5)
    problem = dv.Problem(dv.Term(dv.LeastSquares(torch.ones(A.output_shape)), A))
    scales = Scales.of(problem, problem.zeros(), split := Split.of(problem, None))
    assert 0.8 < scales.overlap[0] / (A.views / split.number) < 1.6


def test_the_quick_first_epochs_after_a_coarse_start_do_not_pass_for_convergence():
    A = cone((24, 24, 24), 36, rows=24, bins=24, distance=72, bin_width=1.5)
    y = A(torch.tensor(dv.ellipsoid_phantom(24, 2)))
    problem = dv.pwls_problem(A, y, prior=dv.HuberTV(1.0))
    best = dv.solve(problem, "subsets-ct-3d", 100).x
    result = dv.solve(problem, "subsets-ct-3d", x0="coarse", accuracy=0.02)
    assert result.iterations >= 8
    assert relative_error(result.x, best) < 0.02
