"""The largest cost and the standard deviation, over the pairs that `Cost.mean` counts.

Each kind of cost lists its values in groups, each value with its share of those pairs. A group is
a row of a full cost. A grid or a sparse cost has just one, with a value for many pairs.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.programs import plan_jit
from jaxot._base.tangents import divide, nan_if
from jaxot._operators.energy import FORBIDDEN_COST, finite

if TYPE_CHECKING:
    from jaxot.costs._cost import Cost

Summary = Callable[[jax.Array, jax.Array], jax.Array]
"""From costs and their shares, both `(groups, size)`, a number for each group."""


def partial_mean(costs: jax.Array, shares: jax.Array) -> jax.Array:
    """Each group's part of the mean."""
    return (jnp.where(shares > 0, costs, 0) * shares).sum(1)


@plan_jit
def maximum(_: None, cost: "Cost") -> jax.Array:
    def of_group(costs: jax.Array, shares: jax.Array) -> jax.Array:
        return _or_nan(jnp.where(shares > 0, costs, -np.inf).max(1), costs, shares)

    by_group, invalid = cost._summarised(of_group)
    largest = jnp.where(by_group.max() >= FORBIDDEN_COST, np.inf, by_group.max())
    return nan_if(largest, invalid | jnp.isnan(by_group).any())


@plan_jit
def deviation(_: None, cost: "Cost") -> jax.Array:
    mean = cost._mean()

    def of_group(costs: jax.Array, shares: jax.Array) -> jax.Array:
        gaps = jnp.where(shares > 0, finite(costs, finite(mean, 0)), 0)
        forbids = ((shares > 0) & (costs >= FORBIDDEN_COST)).any(1)
        return _or_nan(
            jnp.where(forbids, np.inf, _root_sum_of_squares(gaps, shares)), costs, shares
        )

    by_group, invalid = cost._summarised(of_group)
    total = _root_sum_of_squares(finite(by_group, 0), 1)
    total = jnp.where((by_group == np.inf).any(), np.inf, total)
    return nan_if(total, invalid | jnp.isnan(mean) | jnp.isnan(by_group).any())


def _or_nan(found: jax.Array, costs: jax.Array, shares: jax.Array) -> jax.Array:
    """NaN for a group with a cost of NaN or -inf, which a compiled maximum may pass over."""
    return jnp.where(((shares > 0) & ~(costs > -np.inf)).any(1), np.nan, found)


def _root_sum_of_squares(x: jax.Array, shares: jax.Array | int) -> jax.Array:
    """`sqrt(sum(shares * x ** 2))` along the last axis, in any units. At 0 its gradient is 0."""
    unit = lax.stop_gradient(jnp.abs(x).max(-1))
    unit = jnp.where(unit > 0, unit, 1)
    squares = (shares * lax.square(divide(x, jnp.broadcast_to(unit[..., None], x.shape)))).sum(-1)
    return unit * jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
