"""The host's array types, and reductions over them. Points are the columns of a (d, n) array."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)


def dot(x: Floats, y: Floats) -> float:
    # `x @ y` would wake the threads of BLAS, which then spin on the cores that XLA needs.
    return float(np.einsum("i,i", x, y))


def total(values: Floats) -> float:
    """The sum, rounded once. So it depends on neither the order nor any zeros."""
    return math.fsum(np.ascontiguousarray(values).data)


def squared_norms(vectors: Floats) -> Floats:
    squares: Floats = (vectors * vectors).sum(0)
    return squares


def sum_by(groups: Indices, values: Floats, size: int = 0) -> Floats:
    """The sum of the values in each group."""
    return np.bincount(groups, values, size).astype(np.float64, copy=False)


def least_by(groups: Indices, values: Floats, size: int, ceiling: float = np.inf) -> Floats:
    """The least value in each group, or the `ceiling` if that is lower."""
    least = np.full(size, ceiling, np.float64)
    np.minimum.at(least, groups, values)
    return least


class Least(NamedTuple):
    values: Floats
    partners: Indices


def best_by(groups: Indices, values: Floats, partners: Indices, size: int) -> Least:
    """The least value in each group, and a partner that has it. An empty group has inf and 0."""
    least, best = least_by(groups, values, size), np.zeros(size, np.intp)
    winners = np.flatnonzero(values == least.take(groups))
    best[groups.take(winners)] = partners.take(winners)
    return Least(least, best)


def split_mass(mass: Floats) -> tuple[Floats, Floats]:
    """`mass` as multiples of EPS, whose sums below 2 are exact, plus remainders below EPS."""
    multiples = np.rint(mass / EPS) * EPS
    return multiples, mass - multiples
