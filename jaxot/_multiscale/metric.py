"""A convex power of the distance, on the host, and how far its computed values can be off."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxot._multiscale.arrays import EPS, TINY, Floats, Indices, squared_norms

_BLOCK = 2**14  # pairs whose gaps stay in the cache


class Metric(NamedTuple):
    """The cost `|x - y| ** p`, for p >= 1. On an axis that wraps, a gap goes the short way."""

    p: float
    period: Floats | None  # (d, 1), with inf for an axis that does not wrap

    def periods(self, d: int) -> Floats:
        return np.full((d, 1), np.inf) if self.period is None else self.period

    def gaps(self, x: Floats, y: Floats) -> Floats:
        gaps = x - y
        if self.period is not None:
            turns = np.rint(gaps * (1 / self.period))
            gaps -= np.where(self.period < np.inf, self.period, 0) * turns
        return gaps

    def power(self, squares: Floats) -> Floats:
        """The costs at these squared distances."""
        return squares if self.p == 2 else squares ** (self.p / 2)

    def steepness(self, squares: Floats) -> Floats | float:
        """What multiplies a gap to give the cost's gradient. At the cusp, 0 is a subgradient."""
        if self.p == 2:
            return 2
        return self.p * self.power(squares) / np.where(squares > 0, squares, 1)

    def slopes(self, gaps: Floats) -> Floats:
        """The cost's gradient at these gaps."""
        return self.steepness(squared_norms(gaps)) * gaps

    def costs(self, x: Floats, i: Indices, y: Floats, j: Indices) -> Floats:
        costs = np.empty(len(i))
        for start in range(0, len(i), _BLOCK):
            block = slice(start, start + _BLOCK)
            gaps = self.gaps(x.take(i[block], 1), y.take(j[block], 1))
            costs[block] = self.power(squared_norms(gaps))
        return costs

    def largest_cost(self, x: Floats, y: Floats) -> float:
        """No cost between these points is larger, up to its `error`."""
        widest = np.maximum(x.max(1) - y.min(1), y.max(1) - x.min(1))[:, None]
        return float(self.power(squared_norms(np.minimum(widest, self.periods(len(x)) / 2)))[0])

    def folded(self, x: Floats) -> Floats:
        """The same places, between 0 and the period. A negative coordinate is rounded, once."""
        if self.period is None:
            return x
        folded = x.copy()
        np.mod(x, self.period, out=folded, where=self.period < np.inf)
        return folded

    def folded_exactly(self, x: Floats) -> Floats:
        """The same places, within half a period of 0, which takes no rounding."""
        period = self.periods(len(x))
        x = np.fmod(x, period)
        return x - np.where(x >= period / 2, period, 0) + np.where(x < -period / 2, period, 0)

    def shifts(self, d: int) -> Floats:
        """A cost between folded points is the least plain cost after one of these shifts."""
        periods = self.periods(d).ravel()
        choices = [(0, -period, period) if period < np.inf else (0,) for period in periods]
        return np.array(list(itertools.product(*choices)), float)

    def error(self, costs: Floats, position_error: float) -> Floats:
        """How far the true costs can be from these computed ones. It rises with the cost.

        A distance `r` that is off by `s` has a cost that is off by `p * s * (r + s) ** (p - 1)`.
        """
        # Both points may be misplaced, and a gap below sqrt(TINY) has no square.
        s = 2 * position_error + 2 * math.sqrt(TINY)
        if self.period is not None:
            # Two folds, a shift, a difference and the choice of the short way: EPS of it each.
            s += 5 * EPS * math.hypot(*self.period[self.period < np.inf])
        # A sum of three squares is off by 2.5 EPS, and the power multiplies that by p / 2.
        # A vectorised power may add 4 EPS of its own.
        relative = (2 * self.p + 4) * EPS
        misplaced = self.p * s * (costs ** (1 / self.p) + s) ** (self.p - 1)
        return relative * costs + (1 + 2 * relative) * misplaced + TINY
