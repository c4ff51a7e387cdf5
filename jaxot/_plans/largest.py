"""The largest entries of a plan: each row's first few, or all above a threshold."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import total
from jaxot._jax.batching import aligned, batch_max, loop, when
from jaxot._jax.xla import top_k
from jaxot._operators.blocks.pattern import batch_headroom
from jaxot._operators.sparse.layout import at
from jaxot._plans.coupling import PlanOnMatrix
from jaxot._plans.parts import Outer, Parts, block_matrix, is_dense, parts, ranking_keys
from jaxot._plans.terms import ListedPairs
from jaxot._platforms.choice import platform

_NO_ENTRY = -1  # in place of a mass, so that it loses to every entry
_SPARE_COLUMNS = 8  # tried in each round beyond 2 k, so that a small k takes few rounds
_LOG_SLACK = 1e-9  # in bits: the rounding of a float64 logarithm must not lose an entry


class _Best(NamedTuple):
    """Entries of each row. As `(n, k)` arrays, they are falling along the row."""

    masses: jax.Array
    cols: jax.Array


def top_of_rows(plan: PlanOnMatrix, k: int) -> tuple[jax.Array, jax.Array]:
    """The masses and the columns of each row's k largest entries, falling."""
    n, m = plan.shape
    if is_dense(plan):
        best = _top_of_dense(plan, k)
    else:
        listed, outers = parts(plan)
        # With no outer product, entries of 0 must still fill the rows that list fewer than k.
        dtype = listed.masses.dtype
        outers = outers or [Outer.plain(jnp.zeros(n, dtype), jnp.zeros(m, dtype))]
        best = _with_unlisted(_top_of_listed(listed, n, k), Parts(listed, outers), m)
    return best.masses, best.cols


def _top_of_dense(plan: PlanOnMatrix, k: int) -> _Best:
    (n, m), matrix = plan.shape, block_matrix(plan)

    def of_block(rows: jax.Array) -> _Best:
        keys = ranking_keys(plan, rows)
        cols = top_k(keys, k)[1]
        return _Best(jnp.maximum(jnp.take_along_axis(keys, cols, 1), 0), cols)

    numbers = m * matrix.formula.rule.width * batch_headroom((n, m))
    return matrix.pattern.map_rows(of_block, lax.iota(np.int32, n), numbers)


def _top_of_listed(listed: ListedPairs, n: int, k: int) -> _Best:
    """Each row's k largest listed pairs, ties by column. k passes are faster than a sort."""
    rows, cols, masses = listed.rows, listed.cols, listed.masses

    def following(last: _Best, _: None) -> tuple[_Best, _Best]:
        last_mass, last_col = at(last.masses, rows), at(last.cols, rows)
        is_later = (masses < last_mass) | ((masses == last_mass) & (cols > last_col))
        remaining = jnp.where(is_later, masses, _NO_ENTRY)
        largest = jnp.full(n, _NO_ENTRY, masses.dtype).at[rows].max(remaining, mode="drop")
        winners = jnp.where(remaining == at(largest, rows), rows, n)
        first = jnp.full(n, np.iinfo(np.int32).max, np.int32).at[winners].min(cols, mode="drop")
        return _Best(largest, first), _Best(largest, first)

    start = aligned(_Best(jnp.full(n, np.inf, masses.dtype), jnp.zeros(n, np.int32)), listed)
    _, by_rank = lax.scan(following, start, length=k)
    return _Best(by_rank.masses.T, by_rank.cols.T)


class _ColumnOrder(NamedTuple):
    """The columns, sorted by the best rank that any outer product gives them."""

    cols: jax.Array
    leaders: list[jax.Array]  # for each outer product, at s, its largest column of `cols[s:]`

    @classmethod
    def of(cls, outers: list[Outer]) -> "_ColumnOrder":
        orders = [_falling_columns(outer) for outer in outers]
        if len(orders) == 1:
            return cls(orders[0], orders)
        ranks = [_inverse(order) for order in orders]
        cols = functools.reduce(jnp.minimum, ranks).argsort().astype(np.int32)
        best_ranks = (lax.cummin(rank[cols], reverse=True) for rank in ranks)
        return cls(cols, [order[rank] for order, rank in zip(orders, best_ranks, strict=True)])


def _falling_columns(outer: Outer) -> jax.Array:
    mantissas, exponents = outer.column_factors()
    return jnp.lexsort([-mantissas, -exponents]).astype(np.int32)


def _largest_column(outer: Outer) -> jax.Array:
    mantissas, exponents = outer.column_factors()
    return jnp.where(exponents == exponents.max(), mantissas, -1).argmax()


def _inverse(permutation: jax.Array) -> jax.Array:
    return jnp.zeros_like(permutation).at[permutation].set(lax.iota(np.int32, len(permutation)))


class _ColumnSearch(NamedTuple):
    tried: jax.Array  # how many columns of the order
    best: _Best


def _with_unlisted(best: _Best, found: Parts, m: int) -> _Best:
    """Try columns in order until no other could enter any row's best: Fagin's threshold algorithm.

    An outer product ranks the columns alike in every row, so one order serves all the rows.
    """
    (n, k), (listed, outers) = best.masses.shape, found
    rows, width = lax.iota(np.int32, n)[:, None], min(2 * k + _SPARE_COLUMNS, m)

    def may_improve(best: _Best, leaders: list[jax.Array]) -> jax.Array:
        """No untried entry of row i is above `sum(outer[i, its leader])`."""
        terms = (x.mass(rows, col[None, None]) for x, col in zip(outers, leaders, strict=True))
        return (best.masses[:, -1:] < total(terms)).any()

    def search() -> _Best:
        order = _ColumnOrder.of(outers)
        listed_places = at(_inverse(order.cols), listed.cols)

        def try_next_columns(state: _ColumnSearch) -> _ColumnSearch:
            places = state.tried + lax.iota(np.int32, width)[None]
            new_cols = at(order.cols, places)
            # Listed pairs have been counted, with their own masses.
            offsets = jnp.where(listed_places >= state.tried, listed_places - state.tried, width)
            is_listed = jnp.zeros((n, width), bool).at[listed.rows, offsets].set(True, mode="drop")
            new_masses = total(outer.mass(rows, new_cols) for outer in outers)
            new_masses = jnp.where(is_listed | (places >= m), _NO_ENTRY, new_masses)
            masses = jnp.hstack([state.best.masses, new_masses])
            cols = jnp.hstack([state.best.cols, jnp.broadcast_to(new_cols, (n, width))])
            kept = top_k(masses, k)[1]
            merged = _Best(jnp.take_along_axis(masses, kept, 1), jnp.take_along_axis(cols, kept, 1))
            return _ColumnSearch(state.tried + width, merged)

        def is_running(state: _ColumnSearch) -> jax.Array:
            leaders = [at(x, state.tried) for x in order.leaders]
            return (state.tried < m) & batch_max(may_improve(state.best, leaders))

        return loop(is_running, try_next_columns, _ColumnSearch(jnp.int32(0), best)).best

    return when(may_improve(best, [_largest_column(x) for x in outers]), search, best)


class HostEntries(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    masses: np.ndarray

    def at_least(self, threshold: float) -> "HostEntries":
        kept = self.masses >= np.float64(threshold)
        return HostEntries(self.rows[kept], self.cols[kept], self.masses[kept])


class _Logarithms(NamedTuple):
    """An outer product on the host, in float64: `log2(P[i, j]) = by_row[i] + by_col[j]`."""

    by_row: np.ndarray
    by_col: np.ndarray

    @classmethod
    def of(cls, outer: Outer) -> "_Logarithms":
        row_frame, col_frame = map(np.asarray, outer.frames)
        with np.errstate(divide="ignore"):
            left, right = np.log2(outer.left, dtype=float), np.log2(outer.right, dtype=float)
        return cls(left + row_frame - float(outer.energy), right + col_frame)

    def pairs_reaching(self, level: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of the pairs with `log2(P) >= level`. Each row's are a prefix of `order`."""
        order = np.argsort(-self.by_col)
        counts = np.searchsorted(-self.by_col[order], self.by_row - level, "right")
        counts[self.by_row == -np.inf] = 0
        ends = np.cumsum(counts)
        block = platform().host_block_pairs
        cuts = np.searchsorted(ends, range(block, ends[-1], block))
        for rows in np.split(np.arange(len(counts)), cuts):
            own = counts[rows]
            if own.any():
                firsts = np.cumsum(own) - own
                yield rows.repeat(own), order[np.arange(own.sum()) - firsts.repeat(own)]


def above(found: Parts, shape: tuple[int, int], threshold: float) -> Iterator[HostEntries]:
    """On the host, blocks of the entries that reach a positive threshold."""
    (n, m), pairs = shape, found.listed
    listed = HostEntries(np.asarray(pairs.rows), np.asarray(pairs.cols), np.asarray(pairs.masses))
    yield listed.at_least(threshold)

    @functools.cache
    def listed_codes() -> np.ndarray:
        """`i * m + j`, sorted. The last is past every pair, so that a search lands inside."""
        return np.sort(np.append(listed.rows.astype(np.int64) * m + listed.cols, (n + 1) * m))

    # A sum of t terms reaches the threshold only if one of them reaches threshold / t. Each pair
    # is left to the first such term.
    outers = [_Logarithms.of(outer) for outer in found.outers]
    share = np.log2(threshold / max(len(outers), 1)) - _LOG_SLACK
    for number, outer in enumerate(outers):
        for rows, cols in outer.pairs_reaching(share):
            logs = np.array([x.by_row[rows] + x.by_col[cols] for x in outers])
            codes = rows * m + cols
            is_listed = listed_codes()[np.searchsorted(listed_codes(), codes)] == codes
            is_new = (logs[:number] < share).all(0) & ~is_listed
            masses = np.exp2(logs[:, is_new]).sum(0).astype(listed.masses.dtype)
            yield HostEntries(rows[is_new], cols[is_new], masses).at_least(threshold)
