"""Awkward inputs, shared by the tests of the mathematics."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from stream_ranker.expohedron import dcg, measured, rbp

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

RELEVANCE = {
    "uniform": lambda rng, n: rng.random(n),
    "grades": lambda rng, n: rng.choice([0, 0.01, 0.1, 1], n),
    "zeros": lambda rng, n: np.zeros(n),
    "equal": lambda rng, n: np.full(n, 0.7),
    "one relevant": lambda rng, n: rng.permutation(np.eye(1, n)[0]),
    "near-ties": lambda rng, n: 0.5 + 1e-9 * rng.permutation(n),
    "near-tied clusters": lambda rng, n: rng.choice([0.2, 0.9], n) + 1e-9 * rng.permutation(n),
    "last bit": lambda rng, n: 0.5 + np.spacing(0.5) * rng.integers(0, 3, n),
    "skewed": lambda rng, n: rng.random(n) ** 20,
    "every magnitude": lambda rng, n: 10.0 ** rng.uniform(-323, 0, n),
    "tiny": lambda rng, n: 1e-300 * rng.random(n),
}

EXPOSURE = {
    "dcg": dcg,
    "dcg at 10": lambda n: dcg(n, 10),
    "dcg at 1": lambda n: dcg(n, 1),
    "rbp 0.5": lambda n: rbp(n, 0.5),
    "rbp 0.99": lambda n: rbp(n, 0.99),
    "steps": lambda n: measured([3, 3, 2, 2, 2, 0.5], n),
    "flat": np.ones,
}


def relevance_of(kind, n, seed=0):
    return RELEVANCE[kind](np.random.default_rng([seed, n]), n)


def vectors(n, low=0.0, high=1.0):
    number = st.floats(low, high) | st.sampled_from([0.0, 0.5, 0.5 + 1e-9, 1.0])
    return st.lists(number, min_size=n, max_size=n).map(np.array)


@st.composite
def queries(draw, max_items=14):
    """Relevance, and an exposure model of the same length."""
    n = draw(st.integers(1, max_items))
    depth = draw(st.integers(1, n + 2))
    weights = np.sort(np.append(draw(vectors(n)), 1.0))[::-1]
    models = [
        dcg(n, depth),
        rbp(n, draw(st.floats(0.01, 0.99)), depth),
        measured(weights, n, depth),
    ]
    return draw(vectors(n)), draw(st.sampled_from(models))
