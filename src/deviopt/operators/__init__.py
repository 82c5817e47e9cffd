"""Linear maps, each with an exact adjoint and an upper bound on its norm."""

from deviopt.operators.adapters import as_operator
from deviopt.operators.base import Identity, LinearOperator, Stack
from deviopt.operators.blur import GaussianBlur
from deviopt.operators.channels import Channels, Gated, Mix, SelectChannels, mix_channels
from deviopt.operators.checks import check_operator
from deviopt.operators.convolution import Convolution
from deviopt.operators.decimation import Decimation
from deviopt.operators.differences import FiniteDifferences, GuidedDifferences
from deviopt.operators.filters import FilterBank
from deviopt.operators.fourier import MultiCoilFourier
from deviopt.operators.grid import VolumeShape
from deviopt.operators.matrix import MatrixOperator
from deviopt.operators.neighbours import NeighbourDifferences
from deviopt.operators.warping import warp
from deviopt.operators.wavelet import Wavelet
from deviopt.operators.weighted import Weighted
