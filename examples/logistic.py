"""How do I use my own loss, on vectors?    python logistic.py [steps]"""

import copy
import sys

import torch
from torch import nn

import deviopt as dv

PEOPLE, FEATURES = 1000, 30
UNITS = torch.logspace(-1.5, 0, FEATURES)  # each feature has its own scale, in every data set


class Logistic(dv.Function):
    """Σ log(1 + exp(−label·z)), for labels of ±1. Autograd supplies the gradient."""

    lipschitz = 0.25  # the largest second derivative of a summand

    def __init__(self, labels):
        self.labels = labels

    def summands(self, z):
        return nn.functional.softplus(-self.labels * z)


def family(seed):
    features, truth = torch.randn(PEOPLE, FEATURES) * UNITS, 0.3 * torch.randn(FEATURES) / UNITS
    labels = 2 * torch.bernoulli(torch.sigmoid(features @ truth)) - 1
    fit = dv.Term(Logistic(labels), dv.MatrixOperator(features))
    return dv.Problem(fit, dv.LeastSquares(weight=0.01)), truth


class Steps(nn.Module):
    """A learned step length for each feature. Untrained, each is the plain step 1/L."""

    def __init__(self):
        super().__init__()
        self.logarithms = nn.Parameter(torch.zeros(FEATURES))

    def forward(self, x, gradient):
        return x - self.logarithms.exp() * gradient / (Logistic.lipschitz * PEOPLE)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 600
    solver = dv.Guarded(Steps())
    untrained = copy.deepcopy(solver)
    dv.train(
        solver, family, steps, unroll=6, learning_rate=0.1, loss=dv.LogGap(2), pool=steps // 10
    )

    results = dv.evaluate({"untrained": untrained, "trained": solver}, family, iterations=100)
    print(dv.gap_table(results))
    dv.plot_results(results).savefig("logistic.png")
