"""Filtered backprojection."""

from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators import Channels, LinearOperator
from deviopt.tomography.projectors.planar.geometry import Geometry
from deviopt.tomography.projectors.transform import RayTransform, filtered_backprojection
from deviopt.tomography.projectors.volume.cone import ConeBeam
from deviopt.tomography.projectors.volume.geometry import VolumeGeometry


def fbp(
    A: LinearOperator | Geometry | VolumeGeometry, y: Tensor, filter_name: str = "ramp"
) -> Tensor:
    """Invert `y = A(x)` for a ray transform, a multiple of one, or a geometry.

    For a `ConeBeam` this is FDK, which on a helix is only a rough start for a solver. Views may be
    unevenly spaced. A fan or cone of less than a turn gets Parker's weights, and is complete from
    180° plus the fan's angle. The detector must see the whole object, or over a full turn half.
    """
    if isinstance(A, ConeBeam):  # its transform's tables would be large
        return filtered_backprojection(A, y, filter_name)
    operator = RayTransform(A) if isinstance(A, Geometry | VolumeGeometry) else A
    factor, transform = operator.unscaled()
    if isinstance(transform, Channels):
        return fbp(transform.operator, y, filter_name) / factor
    if not isinstance(transform, RayTransform):
        raise InputError(f"FBP needs a ray transform, not a {type(transform).__name__}.")
    if not isinstance(geometry := transform.geometry, Geometry | ConeBeam):
        raise InputError(f"FDK needs a ConeBeam, not {type(geometry).__name__}. Use a solver.")
    return filtered_backprojection(geometry, y, filter_name) / factor
