"""Small problems of each composite kind, with optima from formulations that share only A."""

from functools import cache

import cvxpy
import numpy as np
import scipy.optimize
import torch
from helpers import dense, small_problem

import deviopt as dv

N = 8
GUIDE = dv.emission_phantom(N, 1)[2].astype(float)
KAPPA = np.random.default_rng(0).uniform(0.5, 1.5, (N, N))


def differences(image):
    down = cvxpy.vstack([cvxpy.diff(image, axis=0), np.zeros((1, image.shape[1]))])
    across = cvxpy.hstack([cvxpy.diff(image, axis=1), np.zeros((image.shape[0], 1))])
    return [cvxpy.vec(d, order="C") for d in (down, across)]


def isotropic(*components):
    return cvxpy.sum(cvxpy.norm(cvxpy.vstack(components), 2, axis=0))


def guided(down, across, eta=0.01):
    edges = np.array([np.diff(GUIDE, axis=a, append=GUIDE.take([-1], a)).ravel() for a in (0, 1)])
    squares = (edges**2).sum(0)
    xi = edges / np.sqrt(squares + eta**2 * squares.max())
    along = cvxpy.multiply(xi[0], down) + cvxpy.multiply(xi[1], across)
    return down - cvxpy.multiply(xi[0], along), across - cvxpy.multiply(xi[1], along)


def relative_differences(x, beta, gamma, epsilon, kappa):
    """The prior as the double sum that defines it."""
    total = 0
    for j in np.ndindex(x.shape):
        for k in np.ndindex(x.shape):
            if j != k and np.abs(np.subtract(j, k)).max() == 1:
                d, weight = x[j] - x[k], kappa[j] * kappa[k] / np.hypot(*np.subtract(j, k))
                total += weight * d**2 / (x[j] + x[k] + gamma * abs(d) + epsilon)
    return beta / 2 * total


@cache
def ct(kind):
    base, image = small_problem("tikhonov", size=N), cvxpy.Variable((N, N))
    A, y, d = base.operator, base.y, differences(image)
    residual = dense(A) @ cvxpy.vec(image, order="C") - y.flatten().numpy()
    fit, data, constraints = cvxpy.sum_squares(residual), dv.Term(dv.LeastSquares(y), A), []
    if kind == "tv":
        problem, objective = dv.tv_problem(A, y, 0.01), fit + 0.01 * isotropic(*d)
    elif kind == "anisotropic":
        problem = dv.tv_problem(A, y, 0.01, isotropic=False, nonnegative=True)
        objective, constraints = fit + 0.01 * cvxpy.norm1(cvxpy.hstack(d)), [image >= 0]
    elif kind == "constrained":
        radius = 0.08 * float(y.norm())
        problem, objective = dv.constrained_tv_problem(A, y, radius), isotropic(*d)
        constraints = [cvxpy.norm(residual) <= radius]
    elif kind == "mixed":
        parts = dv.TotalVariation(0.01), dv.Tikhonov(0.02, differences=False), dv.Box(0, 0.9)
        problem, constraints = dv.Problem(data, *parts), [image >= 0, image <= 0.9]
        objective = fit + 0.01 * isotropic(*d) + 0.02 * cvxpy.sum_squares(image)
    elif kind == "l1 ball":
        problem, objective = dv.Problem(data, dv.L1Ball(15.0)), fit
        constraints = [cvxpy.norm1(cvxpy.vec(image, order="C")) <= 15]
    else:
        assert kind == "coupled"
        other, y2 = cvxpy.Variable((N, N)), small_problem("tikhonov", 1, size=N).y
        problem = dv.tv_problem(dv.Channels(A, 2), torch.stack([y, y2]), 0.01, coupled=True)
        second = dense(A) @ cvxpy.vec(other, order="C") - y2.flatten().numpy()
        objective = fit + cvxpy.sum_squares(second) + 0.01 * isotropic(*d, *differences(other))
    return problem, cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(cvxpy.CLARABEL)


@cache
def emission_data(gated=False):
    scanner = dv.PetScanner(N, 12, field_of_view=64, counts=3e4)
    images = torch.tensor(dv.emission_phantom(N, 1)).double()
    A, (counts, background) = scanner.system(images), scanner.measure(images, 0)
    if gated:
        A = dv.Gated([A @ dv.warp(torch.full((2, N, N), shift)) for shift in (0.0, 0.4, -0.7)])
        counts = torch.poisson(A(scanner.truth(images)) + background, torch.manual_seed(0))
    return A, counts, background


def likelihood_floor(problem):
    """F of a perfect fit. Gaps are relative to F* less this, since the constant would hide them."""
    return float((problem.y - torch.xlogy(problem.y, problem.y)).sum())


@cache
def pet(kind):
    A, counts, background = emission_data(kind == "gated")
    matrix, c, b = (
        dense(A),
        counts.flatten().numpy(),
        background.expand_as(counts).flatten().numpy(),
    )
    if kind == "rdp":
        prior = dv.RelativeDifference(0.01, 2.0, 1.0, torch.tensor(KAPPA))

        def value_and_gradient(flat):
            x = torch.tensor(flat, requires_grad=True)
            mean = torch.tensor(matrix) @ x + torch.tensor(b)
            value = (mean - torch.tensor(c) * mean.log()).sum() + prior(x.view(N, N))
            return value.item(), torch.autograd.grad(value, x)[0].numpy()

        optimum = scipy.optimize.minimize(
            value_and_gradient,
            np.full(N * N, 500.0),
            jac=True,
            bounds=[(0, None)] * N * N,
            options={"ftol": 1e-16, "gtol": 1e-10},
        ).fun
        return dv.pet_problem(A, counts, background, prior, pixel_size=8), optimum
    image = cvxpy.Variable((N, N), nonneg=True)
    objective = cvxpy.sum(cvxpy.kl_div(c, 1000 * matrix @ cvxpy.vec(image, order="C") + b))
    prior, guide = None if kind == "likelihood" else dv.TotalVariation(0.005), None
    if kind == "guided":
        objective, guide = objective + 5 * isotropic(*guided(*differences(image))), GUIDE
    elif prior:
        objective += 5 * isotropic(*differences(image))
    problem = dv.pet_problem(A, counts, background, prior, guide=guide, pixel_size=8)
    divergence = cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    return problem, divergence + likelihood_floor(problem)
