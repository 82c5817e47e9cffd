"""Methods that work on subsets of the views, and the parts that SVRG is put together from."""

from deviopt.solvers.stochastic.parts import (
    DecayingSteps,
    EmissionPreconditioner,
    Estimate,
    Estimator,
    FiniteSum,
    PiecewiseSteps,
    Sampler,
    Shuffled,
    SnapshotEstimator,
    StepRule,
    SubsetEstimator,
)
