"""How do I race the usual baselines on my own problems?

deviopt train experiment=baselines family=lasso.family
"""

import torch

import deviopt as dv

READINGS, UNKNOWNS = 100, 200
matrix = torch.randn(READINGS, UNKNOWNS, generator=torch.Generator().manual_seed(0))
A = dv.MatrixOperator(matrix / matrix.norm(dim=0))


def family(seed):
    """A tenth of the unknowns are not zero. All problems share the matrix."""
    truth = torch.randn(UNKNOWNS) * (torch.rand(UNKNOWNS) < 0.1)
    y = A(truth) + 0.01 * torch.randn(READINGS)
    return dv.Problem(dv.Term(dv.LeastSquares(y), A), dv.L1(0.05)), truth
