"""Multiples and sums of sparse costs, which are again sparse, with their bounds on rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.arrays import Pair, epsilon, tiny
from jaxot._base.checks import AnyArray
from jaxot._base.programs import plan_jit
from jaxot._operators.energy import FORBIDDEN_COST, added, finite, multiplied
from jaxot._operators.sparse.layout import at, take_or_fill
from jaxot._operators.sparse.lookup import places_in
from jaxot._operators.sparse.matrix import Rounding
from jaxot._operators.sparse.pattern import EntryPattern, GridPattern, Pattern
from jaxot._operators.sparse.rows import Values
from jaxot.costs._factor import Factor
from jaxot.costs._source import Usable

_SPARE = 1.01  # covers the second-order terms of a bound, and the rounding of the bound itself


class Inexact(NamedTuple):
    """A sparse cost's numbers, and how far they may be from the exact costs."""

    values: Values
    rounding: Rounding


def _in_dtype(term: Inexact, dtype: np.dtype) -> Inexact:
    """The bound then includes the half ulp that the caller's own values may have lost."""
    values, rounding = term.values.map(lambda x: x.astype(dtype)), term.rounding.astype(dtype)
    relative = rounding.relative + epsilon(values.background) / 2
    return Inexact(values, lax.stop_gradient(rounding._replace(relative=relative)))


@plan_jit
def scaled(dtype: np.dtype, term: Inexact, factor: Factor) -> tuple[Inexact, jax.Array]:
    """`factor * term`, and whether that is invalid."""
    (given, (relative, absolute, least)), (number, invalid) = (
        _in_dtype(term, dtype),
        factor.value(dtype),
    )
    values, held = given.map(lambda x: multiplied(x, number)), lax.stop_gradient(number)
    was, now = (lax.stop_gradient(jnp.append(*x)) for x in (given, values))
    underflows = (was != 0) & (jnp.abs(now) < tiny(now))
    # Scaling may neither forbid a pair, nor leave nothing of the costs.
    invalid |= ((was < FORBIDDEN_COST) & (jnp.abs(now) >= FORBIDDEN_COST)).any()
    invalid |= underflows.any() & (jnp.abs(finite(now, 0)).max() < tiny(now))
    lost = jnp.where((absolute > 0) | underflows.any(), tiny(now), 0 * absolute)
    rounding = Rounding(
        relative=_SPARE * (relative + factor.error(dtype) + epsilon(now) / 2),
        absolute=_SPARE * (held * absolute + lost),
        least=jnp.where(least < 0, -np.inf, 0 * absolute),
    )
    return Inexact(values, rounding), invalid


class Union(NamedTuple):
    """The pairs of two patterns together."""

    pattern: Pattern
    # For each term, and each value of the union, a place among the term's values, or -1 for its
    # background.
    places: tuple[AnyArray, AnyArray]


@plan_jit
def summed(
    dtype: np.dtype, terms: tuple[Inexact, Inexact], places: tuple[AnyArray, AnyArray]
) -> Inexact:
    """The sum's values, on the pattern of a `Union`."""
    first, second = (_in_dtype(term, dtype) for term in terms)
    x, y = (
        Values(take_or_fill(*term.values, place), term.values.background)
        for term, place in zip((first, second), places, strict=True)
    )
    # Each term's error is relative to its own size, and `|x| + |y| = |x + y| + cancelled`.
    p, q = (finite(lax.stop_gradient(jnp.append(*z)), 0) for z in (x, y))
    cancelled = 2 * jnp.where((p < 0) != (q < 0), jnp.minimum(jnp.abs(p), jnp.abs(q)), 0).max()
    relative = jnp.maximum(first.rounding.relative, second.rounding.relative)
    absolute = first.rounding.absolute + second.rounding.absolute + relative * cancelled
    rounding = Rounding(
        relative=_SPARE * (relative + epsilon(p) / 2),
        absolute=_SPARE * (absolute + jnp.where(cancelled > 0, tiny(p), 0 * cancelled)),
        least=first.rounding.least + second.rounding.least,
    )
    return Inexact(Values(*map(added, x, y)), rounding)


def union_of_stencils(first: Pattern, second: Pattern) -> Union | None:
    """A stencil, if both are concrete stencils of one grid."""
    if not (isinstance(first, GridPattern) and isinstance(second, GridPattern)):
        return None
    ours, theirs = checks.on_host(first.offsets), checks.on_host(second.offsets)
    grid, wraps = first.grid, first.by_row.whole.wraps
    if ours is None or theirs is None or (grid, wraps) != (second.grid, second.by_row.whole.wraps):
        return None
    # On a periodic axis, two offsets that differ by its side are one.
    both = np.vstack([ours, theirs])
    keys = np.where(np.isin(np.arange(len(grid)), wraps), both % np.array(grid), both)
    _, kept, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    places = _places(numbers.ravel(), len(ours), len(kept))
    return Union(GridPattern.build(both[kept], grid, wraps), places)


def union_of_pairs(first: Pattern, second: Pattern, usable: Usable) -> Union:
    """A list of pairs, in the `usable` rows and columns. The places are in `pattern.entries`."""
    (n, m), ours, theirs = first.shape, first.pairs(), second.pairs()
    known = [checks.on_host(x) for x in (*ours, *theirs)]
    if any(x is None for x in known) or checks.is_traced(usable):
        pairs, places = _traced_union((n, m), ours, theirs, usable)
        return Union(EntryPattern.traced(*pairs, (n, m)), places)
    rows, cols = (np.append(*map(checks.to_numpy, x)) for x in zip(ours, theirs, strict=True))
    is_kept = (rows < n) & (cols < m)
    for indices, keep in zip((rows, cols), usable, strict=True):
        is_kept &= True if keep is None else checks.to_numpy(keep).take(indices, mode="clip")
    keys = np.where(is_kept, rows.astype(np.int64) * m + cols, n * m)
    keys, numbers = np.unique(keys, return_inverse=True)
    rows, cols = (x.astype(np.int32) for x in np.divmod(keys[keys < n * m], m))
    return Union(EntryPattern.concrete(rows, cols, (n, m)), _places(numbers, first.nse, len(rows)))


def _places(numbers: np.ndarray, first_count: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Invert `numbers`, which has the place in the union of each of the two terms' values."""

    def inverse(own: np.ndarray) -> np.ndarray:
        places = np.full(count + 1, -1, np.int32)  # the last is for the pairs that are dropped
        places[own] = np.arange(len(own))
        return places[:count]

    return inverse(numbers[:first_count]), inverse(numbers[first_count:])


@plan_jit
def _traced_union(
    shape: tuple[int, int], ours: Pair, theirs: Pair, usable: Usable
) -> tuple[Pair, Pair]:
    """Both lists, end to end. A pair that the first has too becomes padding in the second."""
    rows, cols = map(jnp.append, ours, theirs)
    in_ours, in_theirs = places_in(ours, (rows, cols)), places_in(theirs, (rows, cols))
    is_repeat = (lax.iota(np.int32, len(rows)) >= len(ours[0])) & (in_ours >= 0)
    is_kept = ~is_repeat & (rows < shape[0]) & (cols < shape[1])
    for indices, keep in zip((rows, cols), usable, strict=True):
        is_kept &= True if keep is None else at(jnp.asarray(keep), indices)
    rows, cols = jnp.where(is_kept, rows, shape[0]), jnp.where(is_kept, cols, shape[1])
    return (rows, cols), (jnp.where(is_kept, in_ours, -1), jnp.where(is_kept, in_theirs, -1))
