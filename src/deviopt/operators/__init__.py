"""Linear maps, each with an exact adjoint and an upper bound on its norm."""

from deviopt.operators.base import Identity, LinearOperator, Stack
from deviopt.operators.differences import FiniteDifferences
from deviopt.operators.matrix import MatrixOperator
from deviopt.operators.ray.fbp import fbp
from deviopt.operators.ray.geometry import FanBeam, Geometry, ParallelBeam
from deviopt.operators.ray.transform import RayTransform
from deviopt.operators.wavelet import Wavelet

__all__ = [
    "FanBeam",
    "FiniteDifferences",
    "Geometry",
    "Identity",
    "LinearOperator",
    "MatrixOperator",
    "ParallelBeam",
    "RayTransform",
    "Stack",
    "Wavelet",
    "fbp",
]
