"""A convex power of the distance, on the host. Points are the columns of a float64 array."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxot.costs._rules import wrapped

EPS = float(np.finfo(float).eps)


class Metric(NamedTuple):
    p: float
    period: np.ndarray | None  # (d, 1), with inf for an axis that does not wrap

    def gaps(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return x - y if self.period is None else wrapped(np, x - y, self.period)

    def price(self, squares: Any) -> Any:
        return squares if self.p == 2 else squares ** (self.p / 2)

    def steepness(self, squares: np.ndarray) -> Any:
        """What multiplies a gap to give the cost's gradient. At the cusp, 0 is a subgradient."""
        if self.p == 2:
            return 2
        return self.p * self.price(squares) / np.where(squares > 0, squares, 1)

    def slopes(self, gaps: np.ndarray) -> np.ndarray:
        return self.steepness((gaps * gaps).sum(0)) * gaps

    def costs(self, x: np.ndarray, i: np.ndarray, y: np.ndarray, j: np.ndarray) -> np.ndarray:
        costs = np.empty(len(i))
        for start in range(0, len(i), 2**14):  # in blocks that stay in the cache
            block = slice(start, start + 2**14)
            gaps = self.gaps(x.take(i[block], 1), y.take(j[block], 1))
            costs[block] = self.price((gaps * gaps).sum(0))
        return costs

    def folded(self, x: np.ndarray) -> np.ndarray:
        """The same places, within one period of 0."""
        if self.period is None:
            return x
        return np.mod(x, self.period, out=x.copy(), where=self.period < np.inf)

    @property
    def wrapping_error(self) -> float:
        """How much the rounding of a fold or a shift can change a cost."""
        periods = np.zeros(0) if self.period is None else self.period[self.period < np.inf]
        return 4 * EPS * self.p * self.price(np.sum(periods**2))

    def shifts(self, d: int) -> np.ndarray:
        """A cost between folded points is the least plain cost after one of these shifts."""
        periods = np.full(d, np.inf) if self.period is None else self.period.ravel()
        choices = [(0, -period, period) if period < np.inf else (0,) for period in periods]
        return np.array(list(itertools.product(*choices)), float)
