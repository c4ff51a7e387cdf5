"""Sinkhorn on a list of pairs, in a few compiled programs that serve all levels.

Float32 cannot hold the potentials finely enough. So the device gets each pair's reduced cost, and
returns the change in the potentials.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from jaxot._base.powers import clamp
from jaxot._jax.batching import loop
from jaxot._jax.jit import jit_with_limit
from jaxot._marginals.fixed import Balanced, Fixed
from jaxot._marginals.side import Side
from jaxot._multiscale.arrays import Floats
from jaxot._multiscale.entropic import EntropicProblem, ScaledPlan
from jaxot._operators.kernel import Multiply, Product, Products
from jaxot._operators.sparse.chunks import Chunks, in_few_shapes
from jaxot._operators.sparse.layout import Operands, RowReduction
from jaxot._platforms.choice import platform
from jaxot._sinkhorn.state import Control, Stage, State
from jaxot._sinkhorn.stopping import Method, iteration

FINEST_TOL = 1e-5  # float32 resolves no smaller marginal error
_MARGIN = 1e-5  # below the marginals, for the rounding of float32
_LARGEST_BITS = 100  # of a kernel's entry, which leaves float32 room for its sums
_LEAST_LOG = -1e6  # a pair this far down has no mass, and a lower one might overflow float32
_LOG_2 = math.log(2)


class _Scaling(NamedTuple):
    """`exp(potential) = 2 ** exponent * mantissa`, which has more range than float32."""

    exponent: NDArray[np.int32] | jax.Array
    mantissa: NDArray[np.float32] | jax.Array

    @classmethod
    def of(cls, potential: Floats, size: int) -> "_Scaling":
        bits = _padded(potential, size) / _LOG_2
        exponent = np.rint(bits)
        return cls(exponent.astype(np.int32), np.exp2((bits - exponent).astype(np.float32)))

    def potential(self, size: int) -> Floats:
        bits: Floats = np.log2(self.mantissa[:size], dtype=float) + np.asarray(self.exponent[:size])
        return bits * _LOG_2


class _Iterated(NamedTuple):
    """What the device returns. Each tuple is for the rows and then the columns."""

    scalings: tuple[_Scaling, _Scaling]
    shrinkages: tuple[jax.Array, jax.Array]  # factors that bring the plan under its marginals
    error: jax.Array
    n_iter: jax.Array
    omega: jax.Array


class DeviceProblem(NamedTuple):
    """An entropic problem on the device. Each list is by rows and then by columns."""

    problem: EntropicProblem  # as float32 has rounded it
    layouts: list[Chunks]
    bits: list[jax.Array]  # log2 of the kernel's entries, arranged for each layout
    weights: list[jax.Array]

    @classmethod
    def of(cls, problem: EntropicProblem) -> "DeviceProblem":
        a, b = problem.a, problem.b
        size = max(platform().fewest_level_points, 1 << (max(len(a), len(b)) - 1).bit_length())
        # Padding has the index -1, and so takes the -inf at the end.
        bits = np.append(problem.logs.clip(_LEAST_LOG) / _LOG_2, -np.inf).astype(np.float32)
        layouts = in_few_shapes(problem.i, problem.j, size)
        arranged = [bits.take(layout.source) for layout in layouts]
        layouts = [replace(layout, source=np.zeros(0, np.int32)) for layout in layouts]
        weights = [_padded(x, size).astype(np.float32) for x in (a, b)]
        rounded = problem._replace(logs=bits[:-1].astype(float) * _LOG_2)
        return cls(rounded, *jax.device_put((layouts, arranged, weights)))

    def scaled(
        self, f: Floats, g: Floats, tol: float, max_iter: int, omega: float
    ) -> tuple[ScaledPlan, float]:
        """Iterate from these potentials. Also returns the over-relaxation to go on with."""
        start = [_Scaling.of(x, len(self.weights[0])) for x in (f, g)]
        numbers = jax.device_put((np.float32(tol), np.int32(max_iter), np.float32(omega)))
        found: _Iterated = jax.device_get(
            _scale(None, self.layouts, self.bits, self.weights, start, *numbers)
        )
        (u, v), (rows, cols) = found.scalings, found.shrinkages
        f, g = u.potential(len(f)), v.potential(len(g))
        mass = self.problem.mass(f + np.log(rows[: len(f)]), g + np.log(cols[: len(g)]))
        return ScaledPlan(f, g, mass, float(found.error), int(found.n_iter)), float(found.omega)


def _padded(x: Floats, size: int) -> Floats:
    return np.append(x, np.zeros(size - len(x)))


def _entry(bits: jax.Array, row: jax.Array, col: jax.Array) -> jax.Array:
    """The kernel, with the scalings' exponents absorbed."""
    return lax.exp2(clamp(bits + (row + col).astype(bits.dtype), -np.inf, _LARGEST_BITS))


@jit_with_limit(48)
def _scale(
    _: None,
    layouts: list[Chunks],
    bits: list[jax.Array],
    weights: list[jax.Array],
    start: list[_Scaling],
    tol: jax.Array,
    max_iter: jax.Array,
    omega: jax.Array,
) -> _Iterated:
    """Over-relaxed Sinkhorn on the plan `a[i] * u[i] * 2 ** bits[i, j] * b[j] * v[j]`."""
    arranged = list(map(Chunks.matrix, layouts, bits))
    one, fold = jnp.ones_like(tol), RowReduction(jnp.multiply, (0,), unroll=True)
    stage = Stage(one, tol, max_iter, is_rough=True)  # reg is already in the bits
    marginals = Balanced(*(Fixed(x, one, masked=x == 0) for x in weights))

    def until_absorption(state: State) -> State:
        frames = state.rows.frame, state.cols.frame

        def multiply(k: int) -> Multiply:
            given = Operands((frames[k],), (frames[1 - k],))
            kernel = layouts[k].transform(_entry, (arranged[k],), given)
            return lambda x: Product(layouts[k].reduce(fold, (kernel,), Operands(col=(x,))))

        K = Products(multiply(0), multiply(1))
        end = loop(
            lambda state: state.control.is_running & ~state.control.drifted,
            lambda state: iteration(Method(), marginals, one, K, state)[0],
            state,
        )
        return State(end.rows.absorbed(), end.cols.absorbed(), end.control.changed(drifted=False))

    rows, cols = (
        Side.start(x, x == 0)._replace(
            frame=jnp.asarray(u.exponent), scaling=jnp.asarray(u.mantissa)
        )
        for u, x in zip(start, weights, strict=True)
    )
    first = State(rows, cols, Control.start(stage, omega))
    end = loop(lambda state: state.control.is_running, until_absorption, first)
    rows, cols, control = end.rows, end.cols, end.control
    u, v = (_Scaling(side.frame, side.scaling) for side in (rows, cols))
    # The first half of `round_plan`: shrink the rows and columns that are too heavy.
    by_row, by_col = ((1 - _MARGIN) / jnp.maximum(side.ratio, 1) for side in (rows, cols))
    return _Iterated((u, v), (by_row, by_col), control.error, control.n_iter, control.omega)
