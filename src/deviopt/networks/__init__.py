"""Plain networks that know nothing of solvers."""

from deviopt.networks.coarse import CoarseNet
from deviopt.networks.convnet import ConvNet
