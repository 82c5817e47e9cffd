"""Each adapter against its real library, and the checks."""

import sys
from importlib.util import find_spec
from unittest.mock import MagicMock

import astra
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from helpers import dense, relative_error, small_problem

import deviopt as dv

pytestmark = pytest.mark.filterwarnings("error::deviopt.NoGuaranteeWarning")
RANDOM = np.random.default_rng(0)
IMAGE = RANDOM.random((8, 8))


def assert_stands_for(A, x, expected):
    """The library's own values, an exact transpose, a tight norm, and the right gradient."""
    assert tuple(expected.shape) == A.output_shape
    x = torch.as_tensor(x).clone().requires_grad_()
    assert relative_error(A(torch.stack([0 * x, x]))[1].detach(), expected) < 1e-5
    matrix = dense(A)
    assert relative_error(dense(A.T), matrix.conj().T) < 1e-5
    assert 1 - 1e-5 <= A.norm() / np.linalg.norm(matrix, 2) <= 1.0101
    [gradient] = torch.autograd.grad(A(x).abs().square().sum() / 2, x)
    normal = matrix.conj().T @ matrix @ x.detach().flatten().numpy()
    assert relative_error(gradient.flatten(), normal if x.is_complex() else normal.real) < 1e-5
    dv.check_operator(A)


@pytest.mark.parametrize(
    "wrap", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_scipy(wrap, factor):
    matrix = factor * RANDOM.normal(size=(6, 64))
    A = dv.as_operator(wrap(matrix), input_shape=(8, 8), output_shape=(2, 3))
    assert_stands_for(A, factor * IMAGE, (matrix @ (factor * IMAGE).ravel()).reshape(2, 3))
    assert dv.as_operator(wrap(matrix)).input_shape == (64,)


@pytest.mark.parametrize("wrap", [int, astra.OpTomo])
def test_astra(wrap):
    rays = astra.create_proj_geom("fanflat", 1.5, 12, np.linspace(0, 6, 7), 30, 10)
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(8, 8))
    assert_stands_for(
        dv.as_operator(wrap(projector)), IMAGE, astra.create_sino(IMAGE, projector)[1]
    )


def test_odl_whose_own_adjoint_is_weighted():
    import odl
    from odl.applications import tomo

    space = odl.uniform_discr([-3, -2], [3, 2], (8, 8), dtype="float32")
    square = odl.uniform_discr([-3, -3], [3, 3], (8, 8), dtype="float32")
    rays = tomo.RayTransform(square, tomo.parallel_beam_geometry(square, 5), impl="astra_cpu")
    expected = rays(square.element(IMAGE.astype("f4"))).data
    assert_stands_for(dv.as_operator(rays), IMAGE, expected)
    parts = odl.Gradient(space)(space.element(IMAGE.astype("f4")))
    assert_stands_for(dv.as_operator(odl.Gradient(space)), IMAGE, np.stack([p.data for p in parts]))
    edged = odl.uniform_discr([-3, -2], [3, 2], (8, 8), nodes_on_bdry=True)
    assert_stands_for(dv.as_operator(odl.ScalingOperator(edged, 3.0)), IMAGE, 3 * IMAGE)
    uneven = odl.rn((8, 8), weighting=IMAGE + 1)
    inner = odl.InnerProductOperator(uneven.one())
    ramp = odl.rn(3).element([1.0, 2, 3]) * inner
    assert_stands_for(dv.as_operator(ramp), IMAGE, (IMAGE * (IMAGE + 1)).sum() * np.arange(1, 4))
    with pytest.raises(dv.InputError, match="not linear"):
        dv.as_operator(odl.PowerOperator(space, 2))


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["numpy", "pytorch"])
def test_odl_with_parts_of_unequal_shapes(impl):
    import odl

    space = odl.uniform_discr([-3, -2], [3, 2], (8, 8), impl=impl)
    rises = [np.diff(IMAGE, axis=a, append=0) / side for a, side in enumerate(space.cell_sides)]
    assert_stands_for(dv.as_operator(odl.Gradient(space)), IMAGE, np.stack(rises))
    both = odl.BroadcastOperator(odl.ScalingOperator(space, 3.0), odl.Gradient(space))
    assert_stands_for(dv.as_operator(both), IMAGE, np.stack([3 * IMAGE, *rises]).ravel())
    summed = dv.as_operator(
        odl.ReductionOperator(odl.IdentityOperator(space), odl.Divergence(range=space))
    )
    assert summed.input_shape == (3 * 64,)
    dv.check_operator(summed)


def test_odl_with_parts_of_unequal_weights():
    import odl
    from odl.applications import tomo

    space = odl.uniform_discr([-3, -3], [3, 3], (8, 8), dtype="float32")
    rays = tomo.RayTransform(space, tomo.parallel_beam_geometry(space, 5), impl="astra_cpu")
    expected = [rays(space.element(IMAGE.astype("f4"))).data.ravel(), IMAGE.ravel()]
    A = dv.as_operator(odl.BroadcastOperator(rays, odl.IdentityOperator(space)))
    assert_stands_for(A, IMAGE, np.concatenate(expected))


@pytest.fixture
def physics(monkeypatch):
    if not find_spec("torchvision"):  # deepinv imports it, but none of these operators calls it
        parts = ["", ".datasets", ".datasets.folder", ".datasets.utils", ".utils", ".transforms"]
        for part in [*parts, ".transforms.functional"]:
            monkeypatch.setitem(sys.modules, f"torchvision{part}", MagicMock(__spec__=None))
    return pytest.importorskip("deepinv").physics


def test_deepinv(physics):
    x = torch.tensor(IMAGE).float()
    blur = physics.Blur(torch.rand(1, 1, 3, 3), padding="valid")
    assert_stands_for(dv.as_operator(blur, input_shape=(8, 8)), x, blur.A(x[None, None])[0, 0])
    pair, mri = torch.stack([x, x.T]), physics.MRI((torch.rand(8, 8) < 0.5).float())
    assert_stands_for(dv.as_operator(mri, input_shape=(2, 8, 8)), pair, mri.A(pair[None])[0])
    rays = physics.Tomography(angles=5, img_width=8, normalize=False)
    assert_stands_for(
        dv.as_operator(rays, input_shape=(1, 8, 8)), x[None], rays.A(x[None, None])[0]
    )
    with pytest.raises(dv.InputError, match="input_shape"):
        dv.as_operator(blur)


def test_functions_get_the_arrays_and_the_precision_that_they_take():
    matrix, kept = RANDOM.normal(size=(5, 8)), np.empty((5, 8))
    single = torch.tensor(matrix).float()

    def into_one_buffer(x):
        x *= 2
        return np.matmul(matrix / 2, x, out=kept)

    for functions in (
        (lambda x: matrix @ x, lambda y: matrix.T @ y),
        (into_one_buffer, lambda y: np.dot(matrix.T, y)),
        (lambda x: single @ x, lambda y: single.T @ y),
        (lambda x: single @ x, None),
        (lambda x: torch.from_numpy(matrix @ x.numpy()), lambda y: matrix.T @ y),
    ):
        assert_stands_for(dv.as_operator(*functions, input_shape=(8, 8)), IMAGE, matrix @ IMAGE)


@pytest.mark.cpu_only
def test_an_operator_in_numpy_gives_the_right_training_gradient():
    problem, solver = small_problem("huber_tv", size=8), dv.DeviationGradient().double()
    matrix, shape = dense(problem.operator), problem.operator.output_shape

    class InNumpy(dv.LinearOperator):
        input_shape, output_shape, norm = (8, 8), shape, lambda _: 1.0

        def _apply(self, x):
            return torch.tensor(matrix @ x.detach().numpy().ravel()).view(shape)

        def _adjoint(self, y):
            return torch.tensor(matrix.T @ y.detach().numpy().ravel()).view(8, 8)

    runs = [
        dv.solve(dv.huber_tv_problem(A, problem.y), solver, 4, differentiable=True)
        for A in (InNumpy(), problem.operator)
    ]
    gradients = [torch.autograd.grad(run.objective[-1], [*solver.parameters()]) for run in runs]
    torch.testing.assert_close(*gradients)


def test_a_wrong_adjoint_or_norm_is_named_at_any_size():
    with pytest.warns(dv.NoGuaranteeWarning, match="adjoint is not exact.*voids"):
        A = dv.as_operator(lambda x: x, lambda y: y + 1e-3 * y.roll(1, 0), input_shape=512)
    with pytest.raises(dv.InputError, match=r"mismatch of 0\.00[01]"):
        dv.check_operator(A)
    with pytest.warns(dv.NoGuaranteeWarning, match="conjugates"):
        dv.as_operator(lambda x: 1j * x, lambda y: 1j * y, input_shape=4)
    with pytest.warns(dv.NoGuaranteeWarning, match="it is 1.9, but the norm is at least 2"):
        A = dv.as_operator(lambda x: 2 * x, input_shape=4, norm=1.9)
    with pytest.raises(dv.InputError, match="norm bound is too low"):
        dv.check_operator(A)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((torch.relu, None, 4), "not linear"),
        ((lambda x: x + 1, None, 4), "not linear"),
        ((lambda x: x / 0, None, 4), "NaN or infinity"),
        ((np.fft.fft2, None, 4), "pass the adjoint too"),
        ((lambda x: x[1:], lambda y: y, 4), "adjoint returns shape"),
        ((lambda x: x @ torch.eye(3), None, 4), "fails on one sample of shape"),
        ((torch.neg, (4, 4)), "Write input_shape"),
        ((torch.neg,), "input_shape"),
        (("A",), "cannot become an operator"),
        ((10**6,), "ASTRA projector"),
        ((scipy.sparse.linalg.aslinearoperator(np.eye(3)), None, 4), "does not fit"),
    ],
)
def test_what_is_no_operator_is_refused(arguments, cause):
    with pytest.raises(dv.InputError, match=cause):
        dv.as_operator(*arguments)
