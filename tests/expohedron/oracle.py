"""Answers found without the library: a QP solver, SciPy, and exact rational arithmetic."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
from scipy.optimize import isotonic_regression


def solve_qp(relevance, target, exposure, alpha):
    """Equation 13 over bistochastic matrices, which assumes nothing about the expohedron."""
    n = len(target)
    matrix = cp.Variable((n, n), nonneg=True)
    point = matrix @ exposure
    goal = alpha / (1 - alpha) * relevance @ point - cp.sum_squares(point - target)
    _solve(cp.Problem(cp.Maximize(goal), [matrix.sum(0) == 1, matrix.sum(1) == 1]))
    return matrix.value @ exposure


def _solve(problem):
    # An operator-splitting solver reaches the boundary; interior points stop about 1e-6 short.
    problem.solve(cp.SCS, eps_abs=1e-12, eps_rel=1e-12, max_iters=200_000)
    assert problem.status == cp.OPTIMAL


def project_by_scipy(vector, exposure):
    order = np.argsort(-vector)
    point = np.empty(len(vector))
    point[order] = vector[order] - isotonic_regression(vector[order] - exposure, increasing=False).x
    return point


def project_exactly(target, pull, relevance, exposure):
    """The projection of target + pull · relevance with no rounding, however large the pull."""
    vector = [
        Fraction(t) + Fraction(pull) * Fraction(r) for t, r in zip(target, relevance, strict=True)
    ]
    order = sorted(range(len(vector)), key=vector.__getitem__, reverse=True)
    pools = []
    for item, height in zip(order, exposure, strict=True):
        total, size = vector[item] - Fraction(height), 1
        while pools and pools[-1][0] * size < total * pools[-1][1]:
            above = pools.pop()
            total, size = total + above[0], size + above[1]
        pools.append((total, size))
    levels = [level for total, size in pools for level in [total / size] * size]
    point = np.empty(len(vector))
    point[order] = [float(vector[item] - level) for item, level in zip(order, levels, strict=True)]
    return point


def breach(point, exposure):
    """How far `point` is from being majorized by `exposure`."""
    excess = np.cumsum(np.sort(point)[::-1] - exposure)
    return max(excess.max(), abs(excess[-1]))


def optimality_gap(point, vector, exposure):
    """Zero if the feasible `point` is the projection of `vector`: no vertex lies further on."""
    direction = vector - point
    return np.sort(direction)[::-1] @ exposure - direction @ point
