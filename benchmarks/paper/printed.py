"""Algorithms 1 to 3 as the paper prints them, in NumPy, with the remedies of its appendices."""

import numpy as np

from stream_ranker.expohedron import Mix

from .harness import Floats, Rankings

_PRECISION = 1e-12  # of a bisection
_TIGHT = 1e-9  # a prefix this close to its bound identifies a face


def target(merit: Floats, exposure: Floats) -> Floats:
    """The meritocratic target of section 7.1, shifted into the expohedron by equation 12."""
    uniform = np.full(len(merit), exposure.mean())
    direction = merit * exposure.sum() / merit.sum() - uniform
    room = np.cumsum(exposure - uniform)[:-1]
    speed = np.cumsum(np.sort(direction)[::-1])[:-1]
    return uniform + np.min(room[speed > 0] / speed[speed > 0], initial=1.0) * direction


def decompose(point: Floats, exposure: Floats) -> Mix:
    """Algorithm 1: walk from a vertex through the point to the boundary, found by bisection."""
    bounds = np.cumsum(exposure[::-1]) - _PRECISION
    weights, rankings, mass = [], [], 1.0
    for _ in range(len(point)):
        ranking = np.argsort(-point)
        point = _onto_face(point, ranking, exposure)
        vertex = np.empty(len(point))
        vertex[ranking] = exposure
        rankings.append(ranking)
        if np.abs(point - vertex).max() < _TIGHT:
            break
        stretch = _stretch_to_boundary(vertex, point - vertex, bounds)
        point = vertex + stretch * (point - vertex)
        weights.append(mass * (1 - 1 / stretch))
        mass /= stretch
    return Mix(np.array([*weights, mass][: len(rankings)]), np.array(rankings, np.int32))


def _stretch_to_boundary(vertex: Floats, direction: Floats, bounds: Floats) -> float:
    def is_inside(stretch: float) -> bool:
        return bool((np.sort(vertex + stretch * direction).cumsum() >= bounds).all())

    low, high = 1.0, 2.0
    while is_inside(high):
        low, high = high, 2 * high
    while high - low > _PRECISION * low:
        middle = (low + high) / 2
        low, high = (middle, high) if is_inside(middle) else (low, middle)
    return low


def _onto_face(point: Floats, ranking: Rankings, exposure: Floats) -> Floats:
    """Appendix A: project onto the face, so that the error of a bisection does not grow."""
    surplus = exposure - point[ranking]
    projected = point.copy()
    projected[ranking] += _block_means(surplus, np.cumsum(surplus) < _TIGHT)
    return projected


def _block_means(values: Floats, ends_block: np.ndarray) -> Floats:
    block = np.cumsum(ends_block) - ends_block
    return (np.bincount(block, values) / np.bincount(block))[block]


def pareto_front(relevance: Floats, start: Floats, exposure: Floats) -> Floats:
    """Algorithm 2: the breakpoints, one a row, to within the paper's 1e-6 of the best utility.

    Lines 14 to 16 project the direction onto the new face; here that is done by block means.
    """
    order = np.argsort(-relevance, kind="stable")
    relevance, points = relevance[order], [start[order]]
    while relevance @ (exposure - points[-1]) > 1e-6 and len(points) < len(order):
        room = np.cumsum(exposure - points[-1])
        direction = relevance - _block_means(relevance, room < _TIGHT)
        speed = np.cumsum(direction)
        closing = (room >= _TIGHT) & (speed > 0)
        points.append(points[-1] + np.min(room[closing] / speed[closing]) * direction)
    return np.array(points)[:, np.argsort(order)]


def balanced_word(weights: Floats, count: int, warm_up: int = 300) -> Rankings:
    """Algorithm 3, after the warm-up of Appendix B."""
    phases, word = np.zeros(len(weights)), np.empty(warm_up + count, np.int32)
    with np.errstate(divide="ignore"):
        strides = 1 / weights
    for position in range(len(word)):
        word[position] = letter = phases.argmin()
        phases[letter] += strides[letter]
    return word[warm_up:]
