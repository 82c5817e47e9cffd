import pytest
import torch

from deviopt.runtime.allocation import VECTOR_BYTES, empty


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", [(3, 5), (3, 1001, 1003)])
def test_an_empty_tensor_is_aligned_and_can_join_a_graph(shape, dtype):
    x = torch.ones(shape, dtype=dtype, requires_grad=True)
    twin = empty(shape, x).copy_(x)
    twin.real.sum().backward()
    assert twin.data_ptr() % VECTOR_BYTES == 0
    assert torch.equal(twin, x)
    assert torch.equal(x.grad, x)
