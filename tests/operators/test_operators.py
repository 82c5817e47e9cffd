"""The catalogue of operators drives the adjoint, norm, batch and gradient tests."""

import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import torch
from helpers import dense
from hypothesis import given, strategies as st
from operator_catalogue import (
    COILS,
    COMPLEX,
    MOTION,
    OPERATORS,
    RANDOM,
    RAY,
    SHAPE,
    WARP,
    D,
    W,
)

import deviopt as dv
from deviopt.operators import matrix as matrix_module

every_operator = pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)


@every_operator
@given(seed=st.integers(0, 2**31), batch=st.lists(st.integers(1, 3), max_size=2))
def test_the_adjoint_is_exact(A, seed, batch):
    torch.manual_seed(seed)
    x, y = (torch.randn(*batch, *s, dtype=torch.float64) for s in (A.input_shape, A.output_shape))
    assert abs((A(x) * y).sum() - (x * A.adjoint(y)).sum()) <= 1e-12 * A(x).norm() * y.norm()


@pytest.mark.parametrize("A", (OPERATORS | COMPLEX).values(), ids=OPERATORS | COMPLEX)
def test_complex_inputs_get_the_conjugate_transpose_and_its_gradient(A):
    x, y = (torch.randn(2, *s, dtype=torch.complex128) for s in (A.input_shape, A.output_shape))
    np.testing.assert_allclose(A(x).flatten(1), x.flatten(1).numpy() @ dense(A).T, atol=1e-10)
    expected = y.flatten(1).numpy() @ dense(A).conj()
    np.testing.assert_allclose(A.adjoint(y).flatten(1), expected, atol=1e-10)
    torch.testing.assert_close(torch.autograd.grad(A(x.requires_grad_()), x, y)[0], A.adjoint(y))
    assert np.linalg.norm(dense(A), 2) <= A.norm() * (1 + 1e-10)
    assert A(x.to(torch.complex64)).dtype == torch.complex64


@every_operator
def test_the_norm_is_an_upper_bound(A):
    exact = np.linalg.norm(dense(A), 2)
    assert isinstance(A.norm(), float)
    assert exact <= A.norm() * (1 + 1e-10)
    if isinstance(A.unscaled()[1], dv.RayTransform | dv.MatrixOperator):
        assert A.norm() <= (1.03 if len(A.input_shape) == 3 else 1.001) * exact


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


@pytest.mark.parametrize(("views", "count"), [(135, 2), (181, 4), (180, 6)])
def test_every_subset_spans_the_whole_arc(views, count):
    A = dv.RayTransform(dv.ParallelBeam(8, (np.arange(views) + 0.5) * np.pi / views, 12))
    for part in A.partition(count):
        assert np.diff(part.views, append=part.views[0] + views).max() <= 3 * count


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


def test_a_large_signed_matrix_gets_a_tight_bound():
    matrix = np.random.default_rng(1).normal(size=(2100, 2100))
    exact = scipy.sparse.linalg.svds(matrix, 1, return_singular_vectors=False, random_state=0)[0]
    assert exact <= dv.MatrixOperator(matrix).norm() <= 1.0101 * exact


@given(size=st.integers(1, 3000), power=st.sampled_from([0.01, 1, 30]))
def test_an_estimated_norm_is_within_its_margin_for_any_spectrum(size, power):
    values = torch.linspace(1, 0, size).double() ** power
    assert 1 <= dv.as_operator(values.mul, values.mul, (size,)).norm() <= 1.0101


@pytest.mark.parametrize(("border", "mode"), [("zeros", "constant"), ("circular", "wrap")])
def test_convolution_matches_scipy(border, mode):
    for shape, size in (((7, 6), (3, 4)), ((9,), (9,)), ((4, 5, 6), (2, 3, 5))):
        x, kernel = RANDOM.normal(size=shape), RANDOM.normal(size=size)
        ours = dv.Convolution(shape, kernel, border)(torch.tensor(x))
        np.testing.assert_allclose(ours, scipy.ndimage.convolve(x, kernel, mode=mode), atol=1e-12)


def test_the_coils_see_the_centred_fourier_transform():
    x, mask = RANDOM.normal(size=SHAPE), RANDOM.random(SHAPE) < 0.5
    down, across = (np.arange(n) - n // 2 for n in SHAPE)
    left, right = (np.exp(-2j * np.pi * np.outer(k, k) / len(k)) for k in (down, across))
    expected = mask * (left @ (COILS.numpy() * x) @ right) / 42**0.5
    A = dv.MultiCoilFourier(COILS, mask)
    np.testing.assert_allclose(A(torch.tensor(x)), expected, atol=1e-12)
    np.testing.assert_allclose(
        A.subset(np.array([2, 0]))(torch.tensor(x)), expected[[2, 0]], atol=1e-12
    )


PATTERN = torch.tensor(RANDOM.random((9, 42)) < 0.3).nonzero().T
LEARNABLE = {  # each makes an operator from 42 positive numbers
    "sparse": lambda t: dv.MatrixOperator(
        torch.sparse_coo_tensor(PATTERN, t.flatten()[PATTERN[1]], (9, 42), check_invariants=True),
        SHAPE,
    ),
    "large, signed": lambda t: dv.MatrixOperator(torch.outer(t[0], t.flatten()).cos(), SHAPE),
    "large, positive": lambda t: dv.MatrixOperator(torch.outer(t[0], t.flatten()).exp(), SHAPE),
    "kernel": lambda t: dv.Convolution(SHAPE, t[:3, :3] - 1),
    "coils": lambda t: dv.MultiCoilFourier(COILS * t),
    "factors": lambda t: dv.Weighted(t, dv.GaussianBlur(SHAPE, 2.0)),
    "factor": lambda t: t.mean() * W,
    "motion": lambda t: dv.warp(torch.stack([t, -t])),
    "guide": lambda t: dv.GuidedDifferences(SHAPE, t),
    "closure": lambda t: dv.as_operator(lambda x: (t * x).cumsum(0), input_shape=SHAPE),
}


@pytest.mark.parametrize("name", LEARNABLE)
def test_gradients_reach_what_an_operator_is_made_of(name, monkeypatch):
    monkeypatch.setattr(matrix_module, "_LARGEST_GRAM", 4 if "large" in name else 2048)

    def run(numbers):
        A = LEARNABLE[name](numbers)
        y = torch.linspace(0, 1, np.prod(A.output_shape)).double().view(A.output_shape)
        return dv.solve(dv.tikhonov_problem(A, y), dv.FISTA(), 3, differentiable=True).x

    numbers = (torch.rand(SHAPE).double() + 0.5).requires_grad_()
    assert torch.autograd.gradcheck(run, numbers, fast_mode=True, rtol=1e-4, atol=1e-7)


def test_forward_mode_works_through_vmap_without_a_graph():
    x = torch.rand(2, *SHAPE)
    with torch.no_grad():
        torch.testing.assert_close(torch.func.jvp(torch.vmap(RAY), (x,), (x,))[1], RAY(x))
