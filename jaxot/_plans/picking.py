"""A plan on chosen pairs or chosen rows, without a pass over the others.

An index out of range reads the first row or column, and its result is then made NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.arrays import total
from jaxot._base.checks import AnyArray
from jaxot._base.tangents import log_of_mass, nan_if
from jaxot._operators.sparse.layout import take_or_fill
from jaxot._operators.sparse.lookup import in_rows, places_in
from jaxot._plans.reading import PreparedPlan
from jaxot._plans.terms import EntrywiseTerm, ListedPairs


def read_indices(name: str, given: object, size: int) -> AnyArray:
    """Integers of any shape. Concrete ones must be from 0 to `size - 1`."""
    indices = checks.as_array(name, given)
    if indices.size and not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, but has dtype {indices.dtype}.")
    if (known := checks.on_host(indices)) is None:
        return indices
    if (outside := known[(known < 0) | (known >= size)]).size:
        raise IndexError(f"{name} has the index {outside[0]}, but must be from 0 to {size - 1}.")
    return known.astype(np.int32)


def _inside(indices: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Flat indices that can be read, and which of the given ones are out of range."""
    flat = indices.ravel()
    is_outside = (flat < 0) | (flat > min(size - 1, jnp.iinfo(flat.dtype).max))  # type: ignore[no-untyped-call]
    return jnp.where(is_outside, 0, flat).astype(np.int32), is_outside


def log_at(prepared: PreparedPlan, rows: jax.Array, cols: jax.Array) -> jax.Array:
    (matrix, coupling), shape = prepared.plan, jnp.broadcast_shapes(rows.shape, cols.shape)
    if 0 in shape:
        return jnp.zeros(shape, coupling.dtype)
    rows, row_is_outside = _inside(jnp.broadcast_to(rows, shape), matrix.shape[0])
    cols, col_is_outside = _inside(jnp.broadcast_to(cols, shape), matrix.shape[1])
    costs, logs = matrix.at(rows, cols), []
    for term in coupling.terms:
        if isinstance(term, ListedPairs):
            places = places_in((term.rows, term.cols), (rows, cols))
            logs.append(log_of_mass(take_or_fill(term.masses, jnp.zeros((), costs.dtype), places)))
        elif isinstance(term, EntrywiseTerm):
            logs.append(term.log_mass(costs, rows, cols))
    return nan_if(_log_of_sum(logs), row_is_outside | col_is_outside).reshape(shape)


def _log_of_sum(logs: list[jax.Array]) -> jax.Array:
    """`logsumexp`, with a gradient of 0, not NaN, where every term is -inf."""
    if len(logs) == 1:
        return logs[0]
    stacked = jnp.stack(logs)
    highest = lax.stop_gradient(stacked).max(0)
    shift = jnp.where(highest > -np.inf, highest, 0)
    return shift + log_of_mass(jnp.exp(stacked - shift[None]).sum(0))


def rows_at(prepared: PreparedPlan, indices: jax.Array) -> jax.Array:
    (matrix, coupling), m = prepared.plan, prepared.plan.shape[1]
    if not indices.size:
        return jnp.zeros((*indices.shape, m), coupling.dtype)
    rows, is_outside = _inside(indices, matrix.shape[0])
    costs, cols, blocks = matrix.rows_at(rows), lax.iota(np.int32, m), []
    for term in coupling.terms:
        if isinstance(term, ListedPairs):
            nothing = jnp.zeros((), costs.dtype)
            blocks.append(in_rows((term.rows, term.cols), term.masses, nothing, rows, matrix.shape))
        elif isinstance(term, EntrywiseTerm):
            blocks.append(term.mass(costs, rows[:, None], cols[None]))
    return nan_if(total(blocks), is_outside[:, None]).reshape(*indices.shape, m)
