"""Each operator's metric against the dense A·Aᵀ."""

import numpy as np
import pytest
import torch

import deviopt as dv
from deviopt.operators.metric import FLOOR, AlongDetector


def matrix_of(A, dtype=torch.complex128):
    size = int(np.prod(A.input_shape))
    return (
        A(torch.eye(size, dtype=dtype).view(size, *A.input_shape)).flatten(1).T.to(torch.complex128)
    )


@pytest.mark.parametrize("mask", [(5, 6), (6,), (3, 5, 6)])
def test_the_gains_of_mri_are_what_each_reading_shares_with_all(mask):
    A = dv.MultiCoilFourier(torch.randn(3, 5, 6, dtype=torch.complex128), torch.rand(mask) > 0.4)
    gram = (matrix := matrix_of(A)) @ matrix.mH
    expected = (gram.abs().square().sum(1) / gram.diagonal().real).nan_to_num(0)
    found = A.metric().values.flatten()
    torch.testing.assert_close(found / found.max(), expected / expected.max(), atol=1e-6, rtol=0)


def test_the_gains_of_a_circular_blur_are_its_squared_spectrum():
    kernel = torch.tensor([1.0, 2, 1])[:, None] * torch.tensor([1.0, 2, 1]) / 16
    metric = (3 * dv.Convolution(64, kernel, "circular")).metric()
    found, expected = (
        metric.values / metric.values.max(),
        torch.fft.fft2(kernel, (64, 64)).abs() ** 2,
    )
    assert metric.axes == 2
    assert ((found + FLOOR) / (expected + FLOOR)).log().abs().max() < 0.4


def test_a_mask_has_its_gains_by_entry():
    mask = (torch.rand(16, 16) > 0.5).float()
    metric = dv.as_operator(lambda x: mask * x, input_shape=(16, 16)).metric()
    assert metric.axes == 0
    assert torch.equal(metric.values > 0, mask > 0)


RAYS = dv.RayTransform(dv.ParallelBeam(8, np.arange(6) / 2))
BLUR = dv.GaussianBlur(8, 2.0)


@pytest.mark.parametrize(
    ("A", "has_subsets"),
    [
        (2 * RAYS, True),
        (dv.Channels(RAYS @ BLUR, 2), True),
        (dv.MatrixOperator(torch.rand(12, 64), (8, 8), (3, 4)), True),
        (dv.Weighted(torch.rand(8, 8), BLUR), False),
        (dv.Decimation(8, 2) @ BLUR, False),
    ],
)
def test_only_an_operator_whose_subsets_are_cheap_is_split(A, has_subsets):
    assert isinstance(A.metric(), AlongDetector) == has_subsets
