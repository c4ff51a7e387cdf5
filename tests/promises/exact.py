"""Tiny transport problems in exact arithmetic, on the caller's own numbers. Nothing uses jaxot.

A float is a fraction, so sums and products of floats are exact in Python's integers. A root is cut
off 200 bits below the inputs' last, and is exact whenever it is a float.
"""

import math
from collections import deque
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_ROOT_BITS = 200


class Costs(NamedTuple):
    """The matrix `counts * unit`. `counts` holds Python integers, and inf for a forbidden pair."""

    counts: np.ndarray
    unit: Fraction


def _each(function, *arrays):
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _integers(*arrays):
    """The arrays as multiples of one unit, and that unit. An inf stays."""
    arrays = [np.asarray(x, np.float64) for x in arrays]
    distinct = {float(value) for x in arrays for value in np.unique(x)} - {math.inf}
    ratios = {value: value.as_integer_ratio() for value in distinct}
    scale = max((below for _, below in ratios.values()), default=1)
    counts = {value: above * (scale // below) for value, (above, below) in ratios.items()}
    counts[math.inf] = math.inf
    return [_each(counts.__getitem__, x) for x in arrays], Fraction(1, scale)


def _rows(x):
    return np.reshape(x, (len(x), -1))


def matrix(C):
    (counts,), unit = _integers(C)
    return Costs(counts, unit)


def distances(x, y, p=2, period=None, radius=None):
    """`min(|x - y|, radius) ** p`, for p a multiple of 1/2."""
    x, y = _rows(x), _rows(y)
    period = np.broadcast_to(np.inf if period is None else period, x.shape[1:])
    (x, y, period, radius), unit = _integers(x, y, period, np.inf if radius is None else radius)
    gaps = x[:, None] - y[None]
    for axis in np.flatnonzero(period < math.inf):
        around = gaps[..., axis] % period[axis]
        gaps[..., axis] = np.minimum(around, period[axis] - around)
    squares = _each(lambda square: min(square, radius**2), (gaps * gaps).sum(-1))
    # The cost is the fourth root of (squares * unit ** 2) ** k, and the unit is 2 ** -bits.
    k, bits = round(2 * p), unit.denominator.bit_length() - 1
    assert k == 2 * p
    if k % 4 == 0:
        return Costs(squares ** (k // 4), unit ** (k // 2))
    result_bits = bits * k + _ROOT_BITS
    shift = 4 * result_bits - 2 * bits * k
    roots = _each(lambda square: math.isqrt(math.isqrt(square**k << shift)), squares)
    return Costs(roots, Fraction(1, 2**result_bits))


def city_block(x, y):
    (x, y), unit = _integers(_rows(x), _rows(y))
    return Costs(abs(x[:, None] - y[None]).sum(-1), unit)


def cosine(x, y):
    (x, y), _ = _integers(x, y)

    def cost(inner, squares):
        size = math.isqrt((inner**2 << 2 * _ROOT_BITS) // squares)
        return 2**_ROOT_BITS - (size if inner > 0 else -size)

    squares = np.outer((x * x).sum(1), (y * y).sum(1))
    return Costs(_each(cost, x @ y.T, squares), Fraction(1, 2**_ROOT_BITS))


def optimum(costs, a=None, b=None, mass=None):
    """The least cost as a fraction, or inf if no plan exists. Without `mass`, `b` is rescaled."""
    a, b = (
        [Fraction(1, size)] * size if x is None else [Fraction(float(weight)) for weight in x]
        for x, size in zip((a, b), costs.counts.shape, strict=True)
    )
    if mass is None:
        mass, ratio = sum(a), sum(a) / sum(b)
        b = [weight * ratio for weight in b]
    mass = Fraction(mass if isinstance(mass, Fraction) else float(mass))
    scale = math.lcm(*(x.denominator for x in (*a, *b, mass)))
    supply, demand = ([int(x * scale) for x in side] for side in (a, b))
    total = _cheapest_flow(costs.counts.tolist(), supply, demand, int(mass * scale))
    return math.inf if total is None else total * costs.unit / scale


def _cheapest_flow(C, supply, demand, mass):
    """Successive shortest paths: each step sends what it can along the cheapest way left."""
    received = [{} for _ in demand]  # by each column, from each row
    total = 0
    while mass:
        lengths, from_row, from_col = _shortest_paths(C, supply, received)
        ends = [j for j in lengths if demand[j]]
        if not ends:
            return None
        end = min(ends, key=lengths.get)
        added, removed = [(from_row[end], end)], []
        while (start := added[-1][0]) in from_col:
            j = from_col[start]
            removed.append((start, j))
            added.append((from_row[j], j))
        amount = min(mass, supply[start], demand[end], *(received[j][i] for i, j in removed))
        for i, j in added:
            received[j][i] = received[j].get(i, 0) + amount
        for i, j in removed:
            received[j][i] -= amount
        supply[start] -= amount
        demand[end] -= amount
        mass -= amount
        total += amount * lengths[end]
    return total


def _shortest_paths(C, supply, received):
    """Bellman-Ford from the rows with supply left. A path may undo flow, at minus its cost."""
    to_rows = {i: 0 for i, left in enumerate(supply) if left}
    to_cols, from_row, from_col, queue = {}, {}, {}, deque(to_rows)
    while queue:
        i = queue.popleft()
        for j, cost in enumerate(C[i]):
            if cost == math.inf or (j in to_cols and to_rows[i] + cost >= to_cols[j]):
                continue
            to_cols[j], from_row[j] = to_rows[i] + cost, i
            for k, flow in received[j].items():
                if flow and (k not in to_rows or to_cols[j] - C[k][j] < to_rows[k]):
                    to_rows[k], from_col[k] = to_cols[j] - C[k][j], j
                    if k not in queue:
                        queue.append(k)
    return to_cols, from_row, from_col
