from . import torch_radon as torch_radon
from .errors import (
    InputError as InputError,
    NoGuaranteeWarning as NoGuaranteeWarning,
    NotConvergedWarning as NotConvergedWarning,
)
from .evaluation.driver import evaluate as evaluate
from .evaluation.overview import gap_table as gap_table, plot_results as plot_results
from .evaluation.reference import ReferenceRun as ReferenceRun
from .functions import (
    L1 as L1,
    Box as Box,
    Function as Function,
    GeneralisedGaussian as GeneralisedGaussian,
    GroupL1 as GroupL1,
    Huber as Huber,
    KullbackLeibler as KullbackLeibler,
    L1Ball as L1Ball,
    L2Ball as L2Ball,
    LeastSquares as LeastSquares,
    LogL1 as LogL1,
    NonNegativity as NonNegativity,
    RelativeDifference as RelativeDifference,
)
from .imaging.family import ImagingFamily as ImagingFamily
from .io.images.reader import open_images as open_images, read_images as read_images
from .io.images.volumes import read_volume as read_volume
from .operators import (
    Channels as Channels,
    Convolution as Convolution,
    Decimation as Decimation,
    FilterBank as FilterBank,
    FiniteDifferences as FiniteDifferences,
    Gated as Gated,
    GaussianBlur as GaussianBlur,
    GuidedDifferences as GuidedDifferences,
    Identity as Identity,
    LinearOperator as LinearOperator,
    MatrixOperator as MatrixOperator,
    Mix as Mix,
    MultiCoilFourier as MultiCoilFourier,
    NeighbourDifferences as NeighbourDifferences,
    SelectChannels as SelectChannels,
    Stack as Stack,
    VolumeShape as VolumeShape,
    Wavelet as Wavelet,
    Weighted as Weighted,
    as_operator as as_operator,
    check_operator as check_operator,
    warp as warp,
)
from .problems import (
    QGGMRF as QGGMRF,
    HuberTV as HuberTV,
    Point as Point,
    Prior as Prior,
    Problem as Problem,
    Term as Term,
    Tikhonov as Tikhonov,
    TotalVariation as TotalVariation,
    composite_problem as composite_problem,
)
from .problems.family import Family as Family
from .problems.mixture import MixedFamily as MixedFamily
from .problems.ridge import (
    RidgePrior as RidgePrior,
    load_prior as load_prior,
    save_prior as save_prior,
)
from .runtime.devices import set_up_on as set_up_on
from .runtime.memory import reuse_memory as reuse_memory
from .solvers import (
    BSREM as BSREM,
    FISTA as FISTA,
    ISTA as ISTA,
    LBFGS as LBFGS,
    LBFGSB as LBFGSB,
    MLEM as MLEM,
    MOCCA as MOCCA,
    OSEM as OSEM,
    OSLALM as OSLALM,
    PDHG as PDHG,
    POGM as POGM,
    SPDHG as SPDHG,
    SVRG as SVRG,
    AdaptivePrimalDual as AdaptivePrimalDual,
    CondatVu as CondatVu,
    ConjugateGradient as ConjugateGradient,
    DeviationForwardBackward as DeviationForwardBackward,
    DeviationGradient as DeviationGradient,
    DeviationPrimalDual as DeviationPrimalDual,
    Fallback as Fallback,
    GradientDescent as GradientDescent,
    Guarded as Guarded,
    GuardedQuasiNewton as GuardedQuasiNewton,
    GuardedSmooth as GuardedSmooth,
    GuardedSubsets as GuardedSubsets,
    GuardedWavelet as GuardedWavelet,
    LearnedSolver as LearnedSolver,
    MemoryGradient as MemoryGradient,
    MomentumProposer as MomentumProposer,
    Nesterov as Nesterov,
    OSMomentum as OSMomentum,
    ProjectedState as ProjectedState,
    Proposer as Proposer,
    Result as Result,
    Solver as Solver,
    State as State,
    SubbandFISTA as SubbandFISTA,
    UnregularisedOSEM as UnregularisedOSEM,
    load_solver as load_solver,
    recommend as recommend,
    save_solver as save_solver,
    shipped_solvers as shipped_solvers,
    solve as solve,
)
from .solvers.learned.guarded.baselines.anderson import AndersonProposer as AndersonProposer
from .solvers.learned.guarded.baselines.barzilai_borwein import (
    BarzilaiBorweinProposer as BarzilaiBorweinProposer,
)
from .solvers.learned.guarded.baselines.kernels import KernelProposer as KernelProposer
from .solvers.learned.guarded.baselines.lstm import LSTMProposer as LSTMProposer
from .solvers.learned.guarded.baselines.warm_start import WarmStartProposer as WarmStartProposer
from .solvers.learned.guarded.state import GuardedState as GuardedState
from .solvers.weights import choose_weight as choose_weight
from .tomography.ct.family import (
    ConeBeamFamily as ConeBeamFamily,
    WeightedCTFamily as WeightedCTFamily,
)
from .tomography.ct.paper_scanner import CTFamily as CTFamily, Scanner as Scanner
from .tomography.ct.problems import (
    constrained_tv_problem as constrained_tv_problem,
    huber_tv_problem as huber_tv_problem,
    log_tv_problem as log_tv_problem,
    tikhonov_problem as tikhonov_problem,
    tv_problem as tv_problem,
    wavelet_problem as wavelet_problem,
)
from .tomography.ct.scanner import ConeScanner as ConeScanner, WeightedScanner as WeightedScanner
from .tomography.ct.weighted import pwls_problem as pwls_problem
from .tomography.measured.pipeline import reconstruct as reconstruct
from .tomography.measured.scan import MeasuredScan as MeasuredScan
from .tomography.pet.family import RandomPETFamily as RandomPETFamily
from .tomography.pet.problem import (
    emission_operator as emission_operator,
    pet_problem as pet_problem,
)
from .tomography.pet.scanner import PETFamily as PETFamily, PetScanner as PetScanner
from .tomography.projectors import (
    ConeBeam as ConeBeam,
    ConeVectors as ConeVectors,
    CylindricalPET as CylindricalPET,
    FanBeam as FanBeam,
    Geometry as Geometry,
    ParallelBeam as ParallelBeam,
    ParallelVectors as ParallelVectors,
    Rays as Rays,
    RayTransform as RayTransform,
    VolumeGeometry as VolumeGeometry,
    curved_detector as curved_detector,
    fbp as fbp,
    laminography as laminography,
    ring_detector as ring_detector,
)
from .tomography.simulation.phantoms import (
    ellipse_phantom as ellipse_phantom,
    ellipsoid_phantom as ellipsoid_phantom,
    emission_phantom as emission_phantom,
    head_phantom as head_phantom,
)
from .tomography.spectral.likelihoods import (
    SpectralLogSquares as SpectralLogSquares,
    SpectralModel as SpectralModel,
    SpectralPoisson as SpectralPoisson,
)
from .tomography.spectral.problem import spectral_problem as spectral_problem
from .tomography.spectral.scanner import (
    SpectralFamily as SpectralFamily,
    SpectralScanner as SpectralScanner,
)
from .tomography.spectral.xray_tables import spectral_model as spectral_model
from .training.losses import FinalObjective as FinalObjective, LogGap as LogGap, LogRate as LogRate
from .workflow import train as train, train_prior as train_prior

__version__: str
