"""Linear maps, each with an exact adjoint and an upper bound on its norm."""

from deviopt.operators.adapters import as_operator
from deviopt.operators.base import Identity, LinearOperator, Stack
from deviopt.operators.blur import GaussianBlur
from deviopt.operators.channels import Channels, Gated, Mix, mix_channels
from deviopt.operators.checks import check_operator
from deviopt.operators.convolution import Convolution
from deviopt.operators.differences import FiniteDifferences, GuidedDifferences
from deviopt.operators.fourier import MultiCoilFourier
from deviopt.operators.grid import VolumeShape
from deviopt.operators.matrix import MatrixOperator
from deviopt.operators.neighbours import NeighbourDifferences
from deviopt.operators.ray.fbp import fbp
from deviopt.operators.ray.geometry import FanBeam, Geometry, ParallelBeam
from deviopt.operators.ray.transform import RayTransform
from deviopt.operators.ray3d.cone import ConeBeam, laminography
from deviopt.operators.ray3d.geometry import ConeVectors, ParallelVectors, Rays, VolumeGeometry
from deviopt.operators.ray3d.ring import CylindricalPET
from deviopt.operators.warping import warp
from deviopt.operators.wavelet import Wavelet
from deviopt.operators.weighted import Weighted

__all__ = [
    "Channels",
    "ConeBeam",
    "ConeVectors",
    "Convolution",
    "CylindricalPET",
    "FanBeam",
    "FiniteDifferences",
    "Gated",
    "GaussianBlur",
    "Geometry",
    "GuidedDifferences",
    "Identity",
    "LinearOperator",
    "MatrixOperator",
    "Mix",
    "MultiCoilFourier",
    "NeighbourDifferences",
    "ParallelBeam",
    "ParallelVectors",
    "RayTransform",
    "Rays",
    "Stack",
    "VolumeGeometry",
    "VolumeShape",
    "Wavelet",
    "Weighted",
    "as_operator",
    "check_operator",
    "fbp",
    "laminography",
    "mix_channels",
    "warp",
]
