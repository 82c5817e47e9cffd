from . import torch_radon as torch_radon
from .data.images import open_images as open_images, read_images as read_images
from .data.measured import MeasuredScan as MeasuredScan
from .data.phantoms import ellipse_phantom as ellipse_phantom
from .data.simulation import Scanner as Scanner
from .errors import InputError as InputError, NoGuaranteeWarning as NoGuaranteeWarning
from .functions import (
    L1 as L1,
    Function as Function,
    Huber as Huber,
    LeastSquares as LeastSquares,
    NonNegativity as NonNegativity,
)
from .memory import reuse_memory as reuse_memory
from .operators import (
    FanBeam as FanBeam,
    FiniteDifferences as FiniteDifferences,
    Geometry as Geometry,
    Identity as Identity,
    LinearOperator as LinearOperator,
    MatrixOperator as MatrixOperator,
    ParallelBeam as ParallelBeam,
    RayTransform as RayTransform,
    Stack as Stack,
    Wavelet as Wavelet,
    fbp as fbp,
)
from .problems import (
    Point as Point,
    Problem as Problem,
    Term as Term,
    huber_tv_problem as huber_tv_problem,
    tikhonov_problem as tikhonov_problem,
    wavelet_problem as wavelet_problem,
)
from .reconstruction.pipeline import reconstruct as reconstruct
from .solvers import (
    FISTA as FISTA,
    ISTA as ISTA,
    LBFGS as LBFGS,
    POGM as POGM,
    ConjugateGradient as ConjugateGradient,
    DeviationForwardBackward as DeviationForwardBackward,
    DeviationGradient as DeviationGradient,
    GradientDescent as GradientDescent,
    Guarded as Guarded,
    GuardedSmooth as GuardedSmooth,
    GuardedWavelet as GuardedWavelet,
    LearnedSolver as LearnedSolver,
    MemoryGradient as MemoryGradient,
    Nesterov as Nesterov,
    ProjectedState as ProjectedState,
    Proposer as Proposer,
    Result as Result,
    Solver as Solver,
    State as State,
    SubbandFISTA as SubbandFISTA,
    load_solver as load_solver,
    save_solver as save_solver,
    shipped_solvers as shipped_solvers,
    solve as solve,
)

__version__: str
