"""Sinkhorn on a list of pairs, in a few compiled programs that serve all levels.

Potentials outgrow float32, so the device gets each pair's reduced cost and returns their change.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import loop
from jaxot._base.powers import clamp
from jaxot._base.programs import jit_with_limit
from jaxot._iteration.control import Control, Stage, State
from jaxot._iteration.loop import step
from jaxot._iteration.problem import Options, Problem
from jaxot._iteration.sides import Side
from jaxot._kernel.kernel import Product, Products
from jaxot._layouts.chunks import Chunks, in_few_shapes
from jaxot._layouts.layout import Fold, Operands
from jaxot._multiscale.entropic import Entropic, Scaled

FINEST_TOL = 1e-5
_FEWEST_POINTS = 1024
_MARGIN = 1e-5  # below the marginals, for the rounding of float32
_LARGEST_BITS = 100
_NAT = math.log(2)  # in a bit


class Engine(NamedTuple):
    """An entropic problem on the device."""

    problem: Entropic
    layouts: list[Chunks]
    bits: list[jax.Array]  # in each layout's slots
    weights: list[jax.Array]

    @classmethod
    def of(cls, problem: Entropic) -> "Engine":
        i, j, logs, a, b = problem
        points = max(_FEWEST_POINTS, 1 << (max(len(a), len(b)) - 1).bit_length())
        bits = np.append(np.maximum(logs, -1e6) / _NAT, -np.inf).astype(np.float32)
        layouts = in_few_shapes(i, j, points)
        slots = [bits.take(layout.source) for layout in layouts]
        layouts = [replace(layout, source=None) for layout in layouts]
        held = jax.device_put((layouts, slots, [_padded(x, points) for x in (a, b)]))
        return cls(problem._replace(logs=bits[:-1] * np.float64(_NAT)), *held)

    def scaled(
        self, f: Any, g: Any, tol: float, max_iter: int, omega: float
    ) -> tuple[Scaled, float]:
        """From these potentials, in nats. Also returns the relaxation factor to go on with."""
        points, start = len(self.weights[0]), []
        for bits in (f / _NAT, g / _NAT):
            frame = np.rint(bits)
            start.append((_padded(frame, points, np.int32), np.exp2(_padded(bits - frame, points))))
        numbers = np.float32(tol), np.int32(max_iter), np.float32(omega)
        *sides, (error, n_iter, omega) = jax.device_get(_scale(None, *self[1:], start, *numbers))
        (f, rows), (g, cols) = (
            ((frame[:size] + np.log2(scaling[:size], dtype=float)) * _NAT, shrinkage[:size])
            for (frame, scaling, shrinkage), size in zip(sides, (len(f), len(g)), strict=True)
        )
        mass = self.problem.mass(f + np.log(rows), g + np.log(cols))
        return Scaled(f, g, mass, float(error), int(n_iter)), float(omega)


def _padded(x: np.ndarray, size: int, dtype: Any = np.float32) -> np.ndarray:
    longer = np.zeros(size, dtype)
    longer[: len(x)] = x
    return longer


def _entry(bits: jax.Array, row: jax.Array, col: jax.Array) -> jax.Array:
    return lax.exp2(clamp(bits + (row + col).astype(bits.dtype), -np.inf, _LARGEST_BITS))


@jit_with_limit(48)
def _scale(
    _: None,
    layouts: list[Chunks],
    bits: list[jax.Array],
    weights: list[jax.Array],
    start: Any,
    tol: jax.Array,
    max_iter: jax.Array,
    omega: jax.Array,
) -> Any:
    slots = list(map(Chunks.matrix, layouts, bits))
    no, fold = jnp.array(False), Fold(jnp.multiply, (0,), hot=True)
    stage = Stage(tol, tol, max_iter, no, no, None, warming=~no)
    problem = Problem(*[None] * 5, *weights, *[None] * 3)  # type: ignore[arg-type]

    def in_frames(state: State) -> State:
        frames = state.rows.frame, state.cols.frame

        def multiply(k: int) -> Any:
            given = Operands((frames[k],), (frames[1 - k],))
            kernel = layouts[k].transform(_entry, (slots[k],), given)
            return lambda x: Product(layouts[k].reduce(fold, (kernel,), Operands(col=(x,))), None)

        K = Products(multiply(0), multiply(1), np.False_, False)
        rows, cols, control, _ = loop(
            lambda state: state.control.running & ~state.control.drifted,
            lambda state: step(problem, Options(tol, max_iter), stage, K, state)[0],
            state,
        )
        return State(rows.absorbed(), cols.absorbed(), control.changed(drifted=False))

    ones = jnp.ones_like(weights[0])
    rows, cols = (Side(f, u, x, ones, x == 0) for (f, u), x in zip(start, weights, strict=True))
    first = State(rows, cols, Control.start(stage, omega))
    rows, cols, control, _ = loop(lambda state: state.control.running, in_frames, first)
    # The first half of the paper's rounding: shrink the rows and columns that are too heavy.
    found = [(x.frame, x.scaling, (1 - _MARGIN) / jnp.maximum(x.ratio, 1)) for x in (rows, cols)]
    return *found, (control.error, control.n_iter, control.factor)
