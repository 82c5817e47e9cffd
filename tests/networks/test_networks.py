import pytest
import torch
from torch.nn import functional

from deviopt.networks import CoarseNet, ConvNet


def textbook(network, x):
    for layer, (norm, conv) in enumerate(zip(network.norms, network.convolutions, strict=True)):
        x = functional.instance_norm(x, weight=norm.weight, bias=norm.bias, eps=1e-6)
        x = functional.leaky_relu(x, 0.2) if layer else x
        x = functional.conv2d(x, conv.weight, conv.bias, padding=1)
    return x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_fast_network_is_the_textbook_one(dtype):
    network, x = ConvNet(4).to(dtype), torch.randn(2, 4, 37, 30, dtype=dtype, requires_grad=True)
    for parameter in network.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    outputs, probe = (network(x), textbook(network, x)), torch.randn(2, 1, 37, 30)
    gradients = [
        torch.autograd.grad((o * probe).sum(), [x, *network.parameters()]) for o in outputs
    ]
    torch.testing.assert_close(*outputs, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(*gradients, atol=2e-3, rtol=1e-3)


def test_the_coarse_network_takes_odd_sizes_and_starts_at_zero():
    assert torch.equal(CoarseNet(3, 2)(torch.rand(1, 3, 7, 10)), torch.zeros(1, 2, 7, 10))
