"""One list of operators drives the adjoint, norm, batch and gradient tests."""

import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.sparse
import torch
from helpers import dense
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.operators import matrix as matrix_module

RANDOM = np.random.default_rng(0)
SHAPE = (7, 6)
ANGLES = RANDOM.uniform(-7, 7, 5)
EVEN = np.arange(16) * np.pi / 8
D, W = dv.FiniteDifferences(SHAPE), dv.Wavelet(SHAPE, levels=2)
RAY = dv.RayTransform(dv.ParallelBeam(SHAPE, ANGLES, 9, 0.8, detector_offset=0.3))
MOTION = RANDOM.normal(size=(2, *SHAPE))
WARP = dv.warp(torch.tensor(MOTION))
OPERATORS = {
    "identity": dv.Identity(SHAPE),
    "differences": D,
    "wavelet": W,
    "dense": dv.MatrixOperator(RANDOM.normal(size=(5, 42)), input_shape=SHAPE),
    "sparse": dv.MatrixOperator(scipy.sparse.random(50, 42, 0.2, random_state=0), SHAPE, (5, 10)),
    "parallel": RAY,
    "parallel, symmetric": dv.RayTransform(dv.ParallelBeam(6, EVEN, 8)),
    "parallel, narrow detector": dv.RayTransform(dv.ParallelBeam(7, [0.0], 2)),
    "fan": dv.RayTransform(dv.FanBeam(6, EVEN, 9, source_distance=9, detector_distance=4)),
    "subset": RAY.subset([3, 0]),
    "normalized": RAY.normalized(),
    "sum": W - 2.5 * dv.Identity(SHAPE),
    "composition": D @ W.T,
    "stack": dv.Stack(RAY, D, -W),
    "guided differences": dv.GuidedDifferences(SHAPE, torch.tensor(RANDOM.normal(size=SHAPE))),
    "blur": dv.GaussianBlur(SHAPE, 2.0),
    "warp": WARP,
    "weighted": dv.Weighted(torch.tensor(RANDOM.uniform(size=(5, 9))), RAY),
    "channels": dv.Channels(RAY, 2),
    "mix": dv.Mix(torch.tensor(RANDOM.normal(size=(3, 2))), SHAPE),
    "gates": dv.Gated([RAY, RAY @ WARP]),
    "gates by views": dv.Gated([RAY, RAY @ WARP], by="views"),
}
every_operator = pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)


@every_operator
@given(seed=st.integers(0, 2**31), batch=st.lists(st.integers(1, 3), max_size=2))
def test_the_adjoint_is_exact(A, seed, batch):
    torch.manual_seed(seed)
    x, y = (torch.randn(*batch, *s, dtype=torch.float64) for s in (A.input_shape, A.output_shape))
    assert abs((A(x) * y).sum() - (x * A.adjoint(y)).sum()) <= 1e-12 * A(x).norm() * y.norm()


@every_operator
def test_the_norm_is_an_upper_bound(A):
    exact = np.linalg.norm(dense(A), 2)
    assert isinstance(A.norm(), float)
    assert exact <= A.norm() * (1 + 1e-10)
    if isinstance(A.unscaled()[1], dv.RayTransform | dv.MatrixOperator):
        assert A.norm() <= 1.001 * exact


@every_operator
def test_first_and_second_derivatives(A):
    for apply, shape in ((A, A.input_shape), (A.adjoint, A.output_shape)):
        x = torch.randn(shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(apply, x, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(lambda x: apply(x) ** 2, x, fast_mode=True)  # noqa: B023


@every_operator
def test_float32_batches_match_single_float64_samples(A):
    x = torch.randn(7, 3, *A.input_shape)
    assert A(x).dtype == A.adjoint(A(x)).dtype == torch.float32
    torch.testing.assert_close(A(x)[6, 2], A(x[6, 2].double()).float(), atol=1e-5, rtol=1e-5)


@every_operator
def test_a_wrong_shape_is_named(A):
    with pytest.raises(dv.InputError, match=r"shape \(3, 11\)"):
        A(torch.zeros(3, 11))


@every_operator
def test_subsets_are_the_operators_own_views_each_once(A):
    x, parts = torch.randn(A.input_shape, dtype=torch.float64), A.partition(min(2, A.views))
    assert sorted(np.concatenate([part.views for part in parts])) == list(range(A.views))
    for part in parts:
        torch.testing.assert_close(part.operator(x), part.select(A(x)))
        np.testing.assert_allclose(dense(part.operator.T), dense(part.operator).T, atol=1e-12)


@pytest.mark.parametrize("name", [name for name, A in OPERATORS.items() if A.absolute()])
def test_the_absolute_operator_bounds_every_entry(name):
    assert (dense(OPERATORS[name].absolute()) >= abs(dense(OPERATORS[name])) - 1e-12).all()


def test_subsets_keep_the_views_that_share_their_rays():
    A = dv.RayTransform(dv.ParallelBeam(8, (np.arange(96) + 0.5) * np.pi / 48))
    assert [[len(group) for group in part.operator.view_groups()] for part in A.partition(4)] == [
        [8, 8, 8]
    ] * 4


def test_blur_and_warp_match_scipy():
    x = RANDOM.normal(size=SHAPE)
    blurred = scipy.ndimage.gaussian_filter(x, 2 / 2.35482, mode="constant", truncate=5)
    np.testing.assert_allclose(OPERATORS["blur"](torch.tensor(x)), blurred, atol=1e-5)
    moved = scipy.ndimage.map_coordinates(
        x, np.indices(SHAPE) + MOTION, order=1, mode="grid-constant"
    )
    np.testing.assert_allclose(WARP(torch.tensor(x)), moved, atol=1e-12)


def test_algebra_matches_matrices():
    d, w = dense(D), dense(W)
    np.testing.assert_allclose(dense(3 * D @ (W + W.T) / 2), 1.5 * d @ (w + w.T), atol=1e-12)
    np.testing.assert_allclose(dense(dv.Stack(D, W)), np.vstack([d, w]))
    with pytest.raises(dv.InputError, match="Cannot compose"):
        W @ D


def test_differences_match_numpy():
    x = RANDOM.normal(size=SHAPE)
    expected = [np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])]
    np.testing.assert_allclose(D(torch.tensor(x)), expected)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(("shape", "name"), [((32, 64), "sym5"), ((256, 32), "db2")])
def test_wavelets_match_pywavelets(shape, name):
    x = RANDOM.normal(size=shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x, name, "periodization", 5))
    np.testing.assert_allclose(dv.Wavelet(shape, name, 5)(torch.tensor(x)), expected, atol=1e-12)


@given(height=st.integers(1, 45), width=st.integers(1, 45))
def test_wavelets_are_orthogonal_at_any_size(height, width):
    transform, x = dv.Wavelet((height, width)), torch.randn(height, width, dtype=torch.float64)
    torch.testing.assert_close(transform.adjoint(transform(x)), x, atol=1e-10, rtol=0)


def test_a_large_signed_matrix_still_gets_an_upper_bound(monkeypatch):
    monkeypatch.setattr(matrix_module, "_LARGEST_GRAM", 4)
    matrix = RANDOM.normal(size=(20, 30))
    assert dv.MatrixOperator(matrix).norm() >= np.linalg.norm(matrix, 2)
