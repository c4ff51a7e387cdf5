"""The largest entries of a plan: each row's first few, or all above a threshold."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import batch_max, loop, when
from jaxot._kernel.coupling import Coupling
from jaxot._kernel.parts import Parts, Term, dense_rows, is_dense, parts
from jaxot._layouts.layout import at, top_k

_BLOCK = 2**22  # pairs that the host tests at once


def top_of_rows(plan: Coupling, k: int) -> tuple[jax.Array, jax.Array]:
    n, m = plan.pattern.shape
    if is_dense(plan):
        block = dense_rows(plan)

        def best(i: jax.Array) -> tuple[jax.Array, jax.Array]:
            cols = top_k(rows := block(i), k)
            return jnp.take_along_axis(rows, cols, 1), cols

        return plan.pattern.map_rows(best, lax.iota(np.int32, n), m * plan.costs.formula.rule.width)
    found = parts(plan)
    found = found._replace(
        terms=found.terms or [Term.outer(*(jnp.zeros(x, found.mass.dtype) for x in (n, m)))]
    )
    return _with_the_rest(found, _top_listed(found, n, k), m)


def _top_listed(found: Parts, n: int, k: int) -> tuple[jax.Array, jax.Array]:
    """A row with fewer than k pairs gets masses of -1."""
    rows, cols, mass, _ = found

    def following(last: Any, _: None) -> Any:
        bar, col = (at(x, rows) for x in last)
        left = jnp.where((mass < bar) | ((mass == bar) & (cols > col)), mass, -1)
        best = jnp.full(n, -1, mass.dtype).at[rows].max(left, mode="drop")
        winners = jnp.where(left == at(best, rows), rows, n)
        first = jnp.full(n, np.iinfo(np.int32).max, np.int32).at[winners].min(cols, mode="drop")
        return (best, first), (best, first)

    start = jnp.full(n, np.inf, mass.dtype), jnp.zeros(n, np.int32)
    best, first = lax.scan(following, start, length=k)[1]
    return best.T, first.T


def _with_the_rest(found: Parts, best: Any, m: int) -> tuple[jax.Array, jax.Array]:
    """Try the columns that some term ranks high, until no other could enter any row's best."""
    (n, k), terms = best[0].shape, found.terms
    every, width = lax.iota(np.int32, n)[:, None], min(2 * k + 8, m)

    def unsettled(mass: jax.Array, leaders: Any) -> jax.Array:
        ceiling = sum(term(every, j[None, None]) for term, j in zip(terms, leaders, strict=True))
        return (mass[:, -1:] < ceiling).any()

    def first(term: Term) -> jax.Array:
        mantissa, level = term.columns()
        return jnp.where(level == level.max(), mantissa, -1).argmax()

    def search() -> Any:
        orders = [jnp.lexsort([-x for x in term.columns()]).astype(np.int32) for term in terms]
        ranks = [jnp.zeros(m, np.int32).at[x].set(lax.iota(np.int32, m)) for x in orders]
        order = orders[0] if len(terms) == 1 else functools.reduce(lax.min, ranks).argsort()
        leaders = [
            x[lax.cummin(r[order], reverse=True)] for x, r in zip(orders, ranks, strict=True)
        ]
        place = jnp.zeros(m, np.int32).at[order].set(lax.iota(np.int32, m))
        places, order = at(place, found.cols), order.astype(np.int32)

        def merge(state: Any) -> Any:
            start, (mass, cols) = state
            slots = start + lax.iota(np.int32, width)[None]
            slot = jnp.where(places >= start, places - start, width)
            listed = jnp.zeros((n, width), bool).at[found.rows, slot].set(True, mode="drop")
            more = sum(term(every, at(order, slots)) for term in terms)
            mass = jnp.hstack([mass, jnp.where(listed | (slots >= m), -1, more)])
            cols = jnp.hstack([cols, jnp.broadcast_to(at(order, slots), (n, width))])
            chosen = top_k(mass, k)
            return start + width, tuple(jnp.take_along_axis(x, chosen, 1) for x in (mass, cols))

        def goes_on(state: Any) -> jax.Array:
            start, (mass, _) = state
            return (start < m) & batch_max(unsettled(mass, [at(x, start) for x in leaders]))

        return loop(goes_on, merge, (jnp.int32(0), best))[1]

    return when(unsettled(best[0], list(map(first, terms))), search, best)


def above(found: Parts, shape: tuple[int, int], threshold: float) -> Iterator[tuple[Any, ...]]:
    """On the host, blocks of the rows, columns and masses that reach a positive threshold."""
    (n, m), keep = shape, found.mass >= threshold
    yield found.rows[keep], found.cols[keep], found.mass[keep]
    with np.errstate(divide="ignore"):
        logs = [
            (np.log2(left, dtype=float) + row - energy, np.log2(right, dtype=float) + col)
            for left, right, (row, col), energy in found.terms
        ]
    # A sum that reaches the threshold has a term that reaches its share, and a first such term.
    bar, listed = np.log2(threshold / max(len(logs), 1)) - 1e-9, None
    for k, (left, right) in enumerate(logs):
        order = np.argsort(-right)
        counts = np.searchsorted(-right[order], left - bar, "right") * (left > -np.inf)
        ends = np.cumsum(counts)
        for rows in np.split(np.arange(n), np.searchsorted(ends, range(_BLOCK, ends[-1], _BLOCK))):
            if not (own := counts[rows]).any():
                continue
            if listed is None:
                listed = np.sort(np.append(found.rows.astype(int) * m + found.cols, (n + 1) * m))
            i = rows.repeat(own)
            j = order[np.arange(len(i)) - (np.cumsum(own) - own).repeat(own)]
            terms = np.array([p[i] + q[j] for p, q in logs])
            new = (terms[:k] < bar).all(0) & (
                listed[np.searchsorted(listed, i * m + j)] != i * m + j
            )
            mass = np.exp2(terms[:, new]).sum(0).astype(found.mass.dtype)
            yield tuple(x[mass >= threshold] for x in (i[new], j[new], mass))
