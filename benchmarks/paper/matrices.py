"""The baselines over bistochastic matrices, in which entry (i, k) is item i's share of rank k."""

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from stream_ranker.expohedron import Mix

from .harness import Floats

_DUST = 1e-9


def linear_program(relevance: Floats, point: Floats, exposure: Floats) -> Floats:
    """Singh and Joachims: the most useful matrix that gives each item its exposure in `point`.

    HiGHS crosses over to a vertex, with about 3n entries. That makes `birkhoff` far cheaper than
    it is on a dense matrix.
    """
    n = len(point)
    each, ones = sparse.eye(n), np.ones((1, n))
    sums = [sparse.kron(each, ones), sparse.kron(ones, each), sparse.kron(each, exposure[None])]
    result = optimize.linprog(
        -np.outer(relevance, exposure).ravel(),
        A_eq=sparse.vstack(sums),
        b_eq=np.concatenate([np.ones(2 * n), point]),
        method="highs-ipm",  # At n = 100 it takes under half the time of the simplex method.
    )
    if not result.success:
        raise RuntimeError(f"the linear program failed: {result.message}")
    return result.x.reshape(n, n)


def quadratic_program(relevance: Floats, target: Floats, exposure: Floats, alpha: float) -> Floats:
    """The matrix that solves equation 13, by Clarabel."""
    matrix = cp.Variable((len(target), len(target)), nonneg=True)
    point = matrix @ exposure
    goal = alpha * relevance @ point - (1 - alpha) * cp.sum_squares(point - target)
    problem = cp.Problem(cp.Maximize(goal), [matrix.sum(0) == 1, matrix.sum(1) == 1])
    problem.solve(cp.CLARABEL)
    if matrix.value is None:
        raise RuntimeError(f"the quadratic program failed: {problem.status}")
    return matrix.value


def birkhoff(matrix: Floats) -> Mix:
    """The Birkhoff-von Neumann decomposition: subtract heavy permutations until none is left."""
    rest, weights, rankings = matrix.T.copy(), [], []
    while True:
        ranks, items = optimize.linear_sum_assignment(np.where(rest > _DUST, -rest, len(rest)))
        weight = rest[ranks, items].min()
        if weight <= _DUST:
            return Mix(np.array(weights) / sum(weights), np.array(rankings, np.int32))
        rest[ranks, items] -= weight
        weights.append(weight)
        rankings.append(items)
