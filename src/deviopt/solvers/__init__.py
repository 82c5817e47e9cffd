"""The one loop, and the solvers that it drives."""

from deviopt.solvers.base import ProjectedState, Solver, State
from deviopt.solvers.choice import recommend
from deviopt.solvers.fallback import Fallback
from deviopt.solvers.gradient.accelerated import FISTA, Nesterov, SubbandFISTA
from deviopt.solvers.gradient.descent import ISTA, GradientDescent
from deviopt.solvers.gradient.lbfgs import LBFGS
from deviopt.solvers.gradient.lbfgsb import LBFGSB
from deviopt.solvers.gradient.memory_gradient import ConjugateGradient, MemoryGradient
from deviopt.solvers.gradient.pogm import POGM
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.deviations.forward_backward import DeviationForwardBackward
from deviopt.solvers.learned.deviations.gradient import DeviationGradient
from deviopt.solvers.learned.deviations.primal_dual import DeviationPrimalDual
from deviopt.solvers.learned.guarded.guard import Guarded, Proposer
from deviopt.solvers.learned.guarded.momentum import MomentumProposer
from deviopt.solvers.learned.guarded.quasi_newton import GuardedQuasiNewton
from deviopt.solvers.learned.guarded.smooth import GuardedSmooth
from deviopt.solvers.learned.guarded.wavelet import GuardedWavelet
from deviopt.solvers.learned.primal_dual.adaptive import AdaptivePrimalDual
from deviopt.solvers.learned.storage import load_solver, save_solver, shipped_solvers
from deviopt.solvers.learned.subsets.solver import GuardedSubsets
from deviopt.solvers.loop import solve
from deviopt.solvers.primal_dual.mocca import MOCCA
from deviopt.solvers.primal_dual.pdhg import PDHG, CondatVu
from deviopt.solvers.result import Result
from deviopt.solvers.stochastic.em import MLEM, OSEM, UnregularisedOSEM
from deviopt.solvers.stochastic.ordered import OSLALM, OSMomentum
from deviopt.solvers.stochastic.spdhg import SPDHG
from deviopt.solvers.stochastic.svrg import BSREM, SVRG
