"""The linearised marginal equations, solved matrix-free. Nothing differentiates through this.

With R and Q the plan's rows and columns scaled to sum to 1, the system is

    x + decay * R y = r,    y + decay * Q x = s,

up to constants. Eliminating x leaves `I - decay**2 * Q R`, which is symmetric and positive
semidefinite in the inner product that the column weights give. Conjugate gradients in that inner
product are the Jacobi-preconditioned ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.batching import batch_max, sharing_kernel, while_any
from jaxot._iteration.forward import Limits
from jaxot._kernel.kernel import Frames, Rows, kernel
from jaxot._kernel.values import FORBIDDEN_COST, Extent, Values, bits_per_unit
from jaxot._layouts.pattern import Pattern

Pair = tuple[jax.Array, jax.Array]
Map = Callable[[jax.Array], jax.Array]


class Linearisation(NamedTuple):
    """The plan is `diag(weights[0] * scalings[0]) @ kernel @ diag(weights[1] * scalings[1])`."""

    frames: Frames
    weights: Pair
    scalings: Pair
    decay: jax.Array  # rho / (rho + reg), and 1 when balanced


@sharing_kernel
def solve_marginals(
    common: Any, system: Linearisation, rest: tuple[Pair, Limits], *, shared: bool
) -> Pair:
    """`(x, y)`, or NaN if the iteration stops short. `common` is (pattern, costs, reg, rho)."""
    pattern, costs, reg, rho = common
    frames, (a, b), (u, v), decay = system
    (r, s), limits = rest
    extent = Extent.of(costs)
    by_row, by_col = Rows.both_ways(pattern, costs.energies(extent.reference, bits_per_unit(reg)))

    def conditional(energies: Rows, frames: Frames, scaling: jax.Array, vector: jax.Array) -> Map:
        product = kernel(
            energies,
            frames,
            vector,
            storage="shared" if shared else "own",
            flat=extent.is_flat(reg),
        )
        return lambda x: decay * scaling * product(vector * x)

    across = conditional(by_row, frames, u, b * v)
    back = conditional(by_col, (frames[1], frames[0]), v, a * u)
    target = jnp.where(b > 0, s - back(r), 0)
    target -= (b * target).sum()
    if rho is None and not pattern.is_stencil:
        target = lax.cond(
            batch_max(extent.forbids),
            lambda: _centre_components(pattern, costs, a, b, target),
            lambda: target,
        )
    noise = 16 * jnp.finfo(b.dtype).eps * (_norm(a, r) + _norm(b, s))
    goal = jnp.maximum(jnp.minimum(limits.tol, 1e-3) * _norm(b, target), noise)

    def schur(y: jax.Array) -> jax.Array:
        return jnp.where(b > 0, y - back(across(y)) + (b * y).sum(), 0)

    y = _conjugate_gradients(schur, b, target, goal, limits.linear_max_iter)
    # One sweep gives the points of little or no weight, which the norm ignores, their values.
    x = r - across(y)
    return x, s - back(x)


def _norm(weights: jax.Array, x: jax.Array) -> jax.Array:
    weighted = jnp.sqrt(weights) * x
    largest = jnp.maximum(jnp.abs(weighted).max(), jnp.finfo(x.dtype).tiny)
    return largest * jnp.sqrt(jnp.square(weighted / largest).sum())


def _conjugate_gradients(
    operator: Map, weights: jax.Array, target: jax.Array, goal: jax.Array, max_iter: jax.Array
) -> jax.Array:
    scale = jnp.maximum(_norm(weights, target), jnp.finfo(target.dtype).tiny)
    goal = goal / scale
    # At a small reg, parts of the plan are linked by less than rounding. This keeps those
    # directions definite; an answer that leans on it is rejected below.
    damping = 4 * jnp.finfo(target.dtype).eps

    def dot(x: jax.Array, y: jax.Array) -> jax.Array:
        return (weights * x * y).sum()

    def step(state: Any) -> Any:
        y, residual, direction, square, count = state
        image = operator(direction) + damping * direction
        length = square / dot(direction, image)
        residual -= length * image
        new_square = dot(residual, residual)
        return (
            y + length * direction,
            residual,
            residual + new_square / square * direction,
            new_square,
            count + 1,
        )

    residual = target / scale
    state = jnp.zeros_like(target), residual, residual, dot(residual, residual), jnp.int32(0)
    y, _, _, square, _ = lax.while_loop(
        lambda state: (state[3] > goal**2) & (state[4] < max_iter), step, state
    )
    solved = (square <= goal**2) & (damping * _norm(weights, y) <= jnp.maximum(10 * goal, 1e-2))
    return jnp.where(solved, scale * y, jnp.nan)


def _centre_components(
    pattern: Pattern, costs: Values, a: jax.Array, b: jax.Array, y: jax.Array
) -> jax.Array:
    """Remove the mean of `y` on each part that forbidden pairs cut off: mass cannot leave one."""
    links = Rows.both_ways(
        pattern, costs.map(lambda x: jnp.where(x < FORBIDDEN_COST, jnp.zeros_like(x), jnp.inf))
    )

    def spread(state: Any) -> Any:
        labels = state[0]
        of_rows = links[0].c_transform(jnp.where(b > 0, -labels.astype(b.dtype), -jnp.inf))
        of_cols = links[1].c_transform(jnp.where(a > 0, -of_rows, -jnp.inf))
        lowest = jnp.where(b > 0, jnp.minimum(of_cols, len(b)), len(b)).astype(jnp.int32)
        lowest = jnp.minimum(labels, lowest)
        # Following each label to its own label doubles the reach of a pass.
        return lowest[lowest], (lowest != labels).any()

    start = jnp.arange(len(b), dtype=jnp.int32), jnp.array(True)
    labels, _ = while_any(lambda state: state[1], spread, start)
    total, mass = (jax.ops.segment_sum(x, labels, len(b))[labels] for x in (b * y, b))
    return jnp.where(b > 0, y - total / mass, 0)
