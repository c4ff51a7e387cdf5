"""A sparse cost as a `Rule`, so that it can be added to a full cost a block at a time."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair
from jaxot._base.records import record, static
from jaxot._operators.blocks.rule import Formula, Rule
from jaxot._operators.sparse.layout import at, take_or_fill
from jaxot._operators.sparse.lookup import SortedPairs
from jaxot._operators.sparse.matrix import Rounding, SparseMatrix
from jaxot._operators.sparse.rows import Values


class _RowTable(NamedTuple):
    """A pattern's pairs as in the CSR format."""

    pairs: SortedPairs
    starts: jax.Array  # of each row among them

    @classmethod
    def of(cls, rows: jax.Array, cols: jax.Array, n: int) -> Self:
        pairs, every = SortedPairs.of(rows, cols), lax.iota(np.int32, n)
        return cls(pairs, pairs.count_before(every, jnp.zeros_like(every)))


@record
class StoredEntries(Rule[jax.Array]):
    """The points of each side are its indices."""

    tables: tuple[_RowTable, _RowTable]  # of the cost, and of its transpose
    values: Values  # one for each pair, and the background
    error: Rounding
    longest: tuple[int, int] = static()  # bounds on the entries of a row, and of a column

    @classmethod
    def of(cls, matrix: SparseMatrix) -> Formula[jax.Array]:
        pattern, (stored, background), (n, m) = matrix.pattern, matrix.values, matrix.shape
        longest = min(pattern.by_row.width, m), min(pattern.by_col.width, n)
        rows, cols = pattern.pairs()
        tables = _RowTable.of(rows, cols, n), _RowTable.of(cols, rows, m)
        rule = cls(tables, Values(pattern.entries(stored), background), matrix.error, longest)
        return Formula(lax.iota(np.int32, n), lax.iota(np.int32, m), rule)

    @property
    def width(self) -> int:
        return 2  # a pair's place, and its value

    @property
    def rounds_alike(self) -> bool:
        return True

    def _places(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """For each pair of the block, its place among the values, or -1."""
        (pairs, starts), m = self.tables[0], len(self.tables[1].starts)
        # A few columns are searched for. For more, it is faster to write out the whole rows.
        if len(cols) * len(pairs.rows).bit_length() < m:  # as it is if nothing is stored
            return pairs.find(rows[:, None], cols[None])
        run = at(starts, rows)[:, None] + lax.iota(np.int32, self.longest[0])[None]
        own_cols = jnp.where(at(pairs.rows, run) == rows[:, None], at(pairs.cols, run), m)
        lines = lax.iota(np.int32, len(rows))[:, None]
        whole = jnp.full((len(rows), m), -1, np.int32)
        whole = whole.at[lines, own_cols].set(at(pairs.places, run), mode="drop")
        return jnp.take(whole, cols, axis=1, mode="clip")

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return take_or_fill(*self.values, self._places(x, y))

    def enclosure(self, x: jax.Array, y: jax.Array) -> Pair:
        return self.error.enclosure(self(x, y))

    def transposed(self, x: jax.Array, y: jax.Array) -> Formula[jax.Array]:
        rule = StoredEntries(self.tables[::-1], self.values, self.error, self.longest[::-1])
        return Formula(y, x, rule)
