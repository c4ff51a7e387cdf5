"""Telling whether a cost is symmetric, or equal to another, from one pass over its entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._iteration.problem import Problem, everywhere


def _scrambled(x: jax.Array) -> jax.Array:
    x = (x ^ (x >> 15)) * np.uint32(2654435761)
    return (x ^ (x >> 13)) * np.uint32(2246822519)


def _column_keys(problem: Problem) -> jax.Array:
    return _scrambled(lax.iota(np.uint32, problem.pattern.shape[1]) + 1)


def is_asymmetric(problem: Problem) -> jax.Array:
    """Compare `C @ x` with `C.T @ x`, row by row, for an x without regularities."""
    costs, extent = lax.stop_gradient(problem.costs), problem.extent
    size = jnp.abs(extent.highest) + extent.span
    costs = costs.map(lambda x: jnp.minimum(x, extent.highest + jnp.where(size > 0, size, 1)))
    probe = 1 + (_column_keys(problem) >> 16).astype(size.dtype) / 2**16
    by_row, by_col = problem._replace(costs=costs).kernels()

    def slack(value: jax.Array, background: jax.Array) -> jax.Array:
        allowed = 1e-4 * jnp.abs(value - background) + 1e-6 * jnp.abs(value)
        return jnp.where(value == background, 0, allowed)

    forth, back = (rows.multiply(rows.relative(jnp.subtract), probe) for rows in (by_row, by_col))
    return ~everywhere(jnp.abs(forth - back) <= by_row.multiply(by_row.relative(slack), probe))


def fingerprint(problem: Problem) -> jax.Array:
    """An integer for each row. Equal costs give equal ones, however they are laid out."""

    def hashed(value: jax.Array) -> jax.Array:
        high = value.astype(np.float32)
        low = jnp.where(jnp.isfinite(high), value - high.astype(value.dtype), 0).astype(np.float32)
        high, low = (lax.bitcast_convert_type(x, np.uint32) for x in (high, low))
        return _scrambled(high + _scrambled(low))

    rows = lax.stop_gradient(problem).kernels()[0]
    entries = rows.relative(lambda value, background: hashed(value) - hashed(background))
    return rows.multiply(entries, _column_keys(problem) | 1) + hashed(rows.background)
