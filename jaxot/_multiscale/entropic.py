"""An entropic problem on a list of pairs, in units of reg."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


def dot(x: np.ndarray, y: np.ndarray) -> float:
    # `x @ y` would wake the threads of BLAS, which then spin on the cores that XLA needs.
    return float(np.einsum("i,i", x, y))


class Entropic(NamedTuple):
    """Its plans are `a[i] * b[j] * exp(f[i] + g[j] + logs)`. The pairs are sorted by row."""

    i: np.ndarray
    j: np.ndarray
    logs: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def mass(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        logs = (f + np.log(self.a)).take(self.i)
        logs += (g + np.log(self.b)).take(self.j)
        logs += self.logs
        return np.exp(logs.clip(-300, 50, logs), logs)

    def matrix(self, mass: np.ndarray) -> sp.csr_array:
        starts = np.searchsorted(self.i, np.arange(len(self.a) + 1))
        return sp.csr_array((mass, self.j, starts), (len(self.a), len(self.b)))

    def step_length(self, mass: np.ndarray, df: np.ndarray, dg: np.ndarray, ascent: float) -> float:
        """The first of 1, 1/2, ... at which the dual objective keeps a tenth of its `ascent`."""
        move = df.take(self.i) + dg.take(self.j)
        for length in 0.5 ** np.arange(30):
            # What the objective loses is the exponential's excess over its tangent.
            if dot(mass, np.expm1(np.minimum(move, 350)) - move) <= 0.9 * length * ascent:
                return length
            move /= 2
        return 0


class Scaled(NamedTuple):
    f: np.ndarray
    g: np.ndarray
    mass: np.ndarray  # shrunk to lie under both marginals
    error: float  # before that
    n_iter: int
