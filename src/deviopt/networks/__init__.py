"""Plain networks that know nothing of solvers."""

from deviopt.networks.convnet import ConvNet

__all__ = ["ConvNet"]
