"""The linearised marginal equations, solved matrix-free. Nothing differentiates through this.

Let R and Q be the plan and its transpose, with rows scaled to sum to 1. Let A and B be the two
marginals' `Response`s, which are the identity in a balanced problem. Up to constants, the system is

    x + R B y = r,    y + Q A x = s.

Eliminating x leaves `I - Q A R B`, which on the range of B is symmetric and positive semidefinite
in the inner product weighted by the column marginal. Conjugate gradients run in that inner product,
which amounts to a diagonal preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Pair, epsilon, norm, tiny
from jaxot._jax.batching import light_loop, loop, sharing_kernel, when
from jaxot._marginals.marginal import Response
from jaxot._operators.energy import FORBIDDEN_COST
from jaxot._operators.kernel import Products, Request
from jaxot._operators.matrix import CostMatrix
from jaxot._sinkhorn.forward import KernelInputs
from jaxot._sinkhorn.options import LinearOptions

_LOOSEST_TOL = 1e-3  # on the residual, however loose the forward solve was
_NOISE_ULPS = 16  # the rounding error that eliminating x leaves in the right side
# At a small reg, parts of the plan are linked by less than rounding, so the system is nearly
# singular. A damping of `_DAMPING_ULPS * eps` on its diagonal keeps it definite. The answer y is
# rejected if `damping * |y|` is above both `_MOST_DAMPED * |right|` and `_FEW` times the goal.
_DAMPING_ULPS, _MOST_DAMPED, _FEW = 4, 1e-2, 10


class LinearSide(NamedTuple):
    """The plan is `diag(rows.vector) @ kernel @ diag(cols.vector)`, with marginals `target`."""

    frame: jax.Array
    target: jax.Array
    scaling: jax.Array
    response: Response

    @property
    def vector(self) -> jax.Array:
        return self.target * self.scaling

    def responded(self, change: jax.Array) -> jax.Array:
        return self.response(self.target, change)


class Jacobian(NamedTuple):
    rows: LinearSide
    cols: LinearSide


@sharing_kernel
def solve_marginals(
    common: KernelInputs, own: tuple[Jacobian, Pair, LinearOptions], *, shared: bool
) -> Pair:
    """`(x, y)`, or NaN if the iteration stops short or its answer depends on the damping."""
    (matrix, cost_range, reg), ((rows, cols), (r, s), options) = common, own
    a, b = rows.target, cols.target
    # The system is singular along a constant on each part of the plan that keeps its mass.
    may_have_parts = cols.response.conserves_mass and matrix.may_forbid
    parts = jnp.zeros_like(b, np.int32)
    if may_have_parts:
        parts = when(cost_range.forbids, lambda: _connected_parts(matrix, a, b), parts)

    def solve(K: Products) -> Pair:
        def RB(y: jax.Array) -> jax.Array:
            return rows.scaling * K.times(cols.vector * cols.responded(y)).value

        def QA(x: jax.Array) -> jax.Array:
            return cols.scaling * K.transposed_times(rows.vector * rows.responded(x)).value

        def schur(y: jax.Array) -> jax.Array:
            """The Schur complement times y, plus y's mean, which makes it definite on constants."""
            return jnp.where(b > 0, y - cols.response.projected(b, QA(RB(y))) + (b * y).sum(), 0)

        right = jnp.where(b > 0, cols.response.projected(b, s - QA(r)), 0)
        right -= (b * right).sum()
        if may_have_parts:
            right = when(cost_range.forbids, lambda: _centred(right, b, parts), right)
        noise = _NOISE_ULPS * epsilon(b) * (_norm(a, r) + _norm(b, s))
        goal = jnp.maximum(jnp.minimum(options.tol, _LOOSEST_TOL) * _norm(b, right), noise)
        # One sweep gives the points of little or no weight, which the norm ignores, their values.
        x = r - RB(_conjugate_gradients(schur, b, right, goal, options, kernel.is_light))
        return x, s - QA(x)

    kernel, scale, frames = (
        matrix.kernel(cost_range),
        cost_range.scale(reg),
        (rows.frame, cols.frame),
    )
    # Each product is known: it is the inverse of its side's scaling.
    cancels = kernel.cancels(scale, frames, cols.vector, 1 / rows.scaling)
    cancels |= kernel.T.cancels(scale, frames[::-1], rows.vector, 1 / cols.scaling)
    request = Request(
        scale,
        frames,
        (rows.vector, cols.vector),
        kernel.is_flat(reg),
        cancels,
        shared,
        jnp.zeros_like(reg),
    )
    return kernel.with_products(solve, request)


def _norm(weights: jax.Array, x: jax.Array) -> jax.Array:
    """`sqrt(weights @ x ** 2)`, without overflow or underflow."""
    return norm(jnp.sqrt(weights) * x)


class _CgState(NamedTuple):
    y: jax.Array
    residual: jax.Array
    direction: jax.Array
    squared_residual: jax.Array
    n_iter: jax.Array


def _conjugate_gradients(
    operator: Callable[[jax.Array], jax.Array],
    weights: jax.Array,
    right: jax.Array,
    goal: jax.Array,
    options: LinearOptions,
    is_light: bool,
) -> jax.Array:
    size = jnp.maximum(_norm(weights, right), tiny(right))
    right, goal, damping = right / size, goal / size, _DAMPING_ULPS * epsilon(right)

    def dot(x: jax.Array, y: jax.Array) -> jax.Array:
        return (weights * x * y).sum()

    def step(last: _CgState) -> _CgState:
        image = operator(last.direction) + damping * last.direction
        curvature = dot(last.direction, image)
        length = last.squared_residual / curvature
        residual = last.residual - length * image
        if options.weakest_link is not None:
            # Only a direction across weak links is this flat, so the rest has been solved.
            is_flat = curvature < options.weakest_link * dot(last.direction, last.direction)
            length, residual = jnp.where(is_flat, 0, length), jnp.where(is_flat, 0, residual)
        square = dot(residual, residual)
        direction = residual + square / last.squared_residual * last.direction
        return _CgState(
            last.y + length * last.direction, residual, direction, square, last.n_iter + 1
        )

    def goes_on(last: _CgState) -> jax.Array:
        return (last.squared_residual > goal**2) & (last.n_iter < options.max_iter)

    start = _CgState(jnp.zeros_like(right), right, right, dot(right, right), jnp.int32(0))
    end = (light_loop if is_light else loop)(goes_on, step, start)
    leans_on_damping = damping * _norm(weights, end.y) > jnp.maximum(_FEW * goal, _MOST_DAMPED)
    is_sound = options.weakest_link is not None or ~leans_on_damping
    return jnp.where((end.squared_residual <= goal**2) & is_sound, size * end.y, jnp.nan)


def _zero_if_allowed(cost: jax.Array) -> jax.Array:
    return jnp.where(cost < FORBIDDEN_COST, jnp.zeros_like(cost), np.inf)


def _connected_parts(matrix: CostMatrix, a: jax.Array, b: jax.Array) -> jax.Array:
    """For each column, the lowest column that allowed pairs link it to.

    Labels pass through the dtype, so beyond 2 ** 24 columns in float32, two parts may get one. The
    solve then fails to converge, and gives NaN.
    """
    links, m = matrix.map(_zero_if_allowed), len(b)

    def spread(last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """On costs of 0, a c-transform of `-labels` is each point's partners' lowest label."""
        labels, _ = last
        of_rows = links.c_transform(jnp.where(b > 0, -labels.astype(b.dtype), -np.inf))
        of_cols = links.T.c_transform(jnp.where(a > 0, -of_rows, -np.inf))
        lowest = jnp.where(b > 0, jnp.minimum(of_cols, m), m).astype(np.int32)
        lowest = jnp.minimum(labels, lowest)
        # Following each label to its own label doubles the reach of a pass.
        return lowest[lowest], (lowest != labels).any()

    labels, _ = loop(lambda last: last[1], spread, (jnp.arange(m, dtype=np.int32), (b > 0).any()))
    return labels


def _centred(y: jax.Array, b: jax.Array, parts: jax.Array) -> jax.Array:
    """`y` less its mean on each part."""
    total, mass = (jax.ops.segment_sum(x, parts, len(b))[parts] for x in (b * y, b))
    return jnp.where(b > 0, y - total / mass, 0)
