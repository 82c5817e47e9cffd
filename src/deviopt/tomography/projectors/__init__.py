"""The ray transform in two and three dimensions, on the CPU and the GPU, and its inversion."""

from deviopt.tomography.projectors.fbp import fbp
from deviopt.tomography.projectors.planar.geometry import FanBeam, Geometry, ParallelBeam
from deviopt.tomography.projectors.transform import RayTransform
from deviopt.tomography.projectors.uneven import curved_detector, ring_detector
from deviopt.tomography.projectors.volume.cone import ConeBeam, laminography
from deviopt.tomography.projectors.volume.geometry import (
    ConeVectors,
    ParallelVectors,
    Rays,
    VolumeGeometry,
)
from deviopt.tomography.projectors.volume.ring import CylindricalPET
