"""The one loop, and the solvers that it drives."""

from deviopt.solvers.base import ProjectedState, Solver, State
from deviopt.solvers.classical.accelerated import FISTA, Nesterov, SubbandFISTA
from deviopt.solvers.classical.em import MLEM, OSEM, UnregularisedOSEM
from deviopt.solvers.classical.gradient import ISTA, GradientDescent
from deviopt.solvers.classical.lbfgs import LBFGS
from deviopt.solvers.classical.memory_gradient import ConjugateGradient, MemoryGradient
from deviopt.solvers.classical.mocca import MOCCA
from deviopt.solvers.classical.pdhg import PDHG, CondatVu
from deviopt.solvers.classical.pogm import POGM
from deviopt.solvers.classical.spdhg import SPDHG
from deviopt.solvers.classical.svrg import BSREM, SVRG
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.deviation_forward_backward import DeviationForwardBackward
from deviopt.solvers.learned.deviation_gradient import DeviationGradient
from deviopt.solvers.learned.deviation_primal_dual import DeviationPrimalDual
from deviopt.solvers.learned.guard import Guarded, Proposer
from deviopt.solvers.learned.guarded_smooth import GuardedSmooth
from deviopt.solvers.learned.guarded_wavelet import GuardedWavelet
from deviopt.solvers.loop import Result, solve
from deviopt.solvers.storage import load_solver, save_solver, shipped_solvers

__all__ = [
    "BSREM",
    "FISTA",
    "ISTA",
    "LBFGS",
    "MLEM",
    "MOCCA",
    "OSEM",
    "PDHG",
    "POGM",
    "SPDHG",
    "SVRG",
    "CondatVu",
    "ConjugateGradient",
    "DeviationForwardBackward",
    "DeviationGradient",
    "DeviationPrimalDual",
    "GradientDescent",
    "Guarded",
    "GuardedSmooth",
    "GuardedWavelet",
    "LearnedSolver",
    "MemoryGradient",
    "Nesterov",
    "ProjectedState",
    "Proposer",
    "Result",
    "Solver",
    "State",
    "SubbandFISTA",
    "UnregularisedOSEM",
    "load_solver",
    "save_solver",
    "shipped_solvers",
    "solve",
]
