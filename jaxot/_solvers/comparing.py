"""Telling whether a cost is symmetric, or equal to another, from one pass over its entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.powers import scrambled
from jaxot._iteration.problem import Problem, everywhere


def _column_keys(problem: Problem) -> jax.Array:
    return scrambled(lax.iota(np.uint32, problem.pattern.shape[1]) + 1)


def _differs_from_transpose(problem: Problem) -> jax.Array:
    pattern, costs, extent = problem.pattern, lax.stop_gradient(problem.costs), problem.extent
    if pattern.symmetric:
        return jnp.array(False)
    ceiling = extent.highest + jnp.abs(extent.highest) + extent.span + problem.reg
    costs = costs.map(lambda x: jnp.minimum(x, ceiling))
    transposed = costs.oriented(pattern.T)

    def differences(own: jax.Array, cols: Any) -> jax.Array:
        slack = 1e-4 * jnp.abs(own - extent.lowest) + 1e-6 * (
            jnp.abs(own) + jnp.minimum(extent.span, problem.reg)
        )
        return jnp.where(jnp.abs(own - transposed.block(cols)) <= slack, np.float32(0), 1).sum(1)

    return costs.by_rows(pattern, differences, transposed.formula.x).sum() > 0


def is_asymmetric(problem: Problem) -> jax.Array:
    """Compare `C @ x` with `C.T @ x`, row by row, for an x without regularities."""
    if problem.is_full:
        return _differs_from_transpose(problem)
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


def _fingerprint(problem: Problem) -> jax.Array:
    """An integer for each row. Equal costs give equal ones, however they are laid out."""

    def hashed(value: jax.Array) -> jax.Array:
        high = value.astype(np.float32)
        low = jnp.where(jnp.isfinite(high), value - high.astype(value.dtype), 0).astype(np.float32)
        high, low = (lax.bitcast_convert_type(x, np.uint32) for x in (high, low))
        return scrambled(high + scrambled(low))

    rows = lax.stop_gradient(problem).kernels()[0]
    entries = rows.relative(lambda value, background: hashed(value) - hashed(background))
    return rows.multiply(entries, _column_keys(problem) | 1) + hashed(rows.background)


def have_equal_costs(problems: list[Problem]) -> jax.Array:
    """For problems of one shape. Full costs count as equal only if their inputs are."""
    if any(problem.is_full for problem in problems):
        first, *others = (jax.tree.flatten(problem.costs) for problem in problems)
        kinds = {(tree, *map(jax.typeof, leaves)) for leaves, tree in (first, *others)}
        if len(kinds) > 1:
            return jnp.array(False)
        pairs = [pair for leaves, _ in others for pair in zip(first[0], leaves, strict=True)]
    else:
        cross, *selves = map(_fingerprint, problems)
        pairs = [(cross, own) for own in selves]
    return jnp.stack([everywhere(x == y) for x, y in pairs]).all()
