"""Products and c-transforms that visit only the *listed* tiles of a large cost.

A *strip* is the tiles of one cell of rows. Its listed cells of columns are gathered a fixed number
at a time, a *chunk*, so only the length of a loop depends on the data, and no shape does. Padding
has an index past the last point.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, matmul
from jaxot._jax.batching import aligned, batch_max, loop
from jaxot._jax.blockwise import map_blocks
from jaxot._operators import draws
from jaxot._operators.blocks.gibbs import priced_times
from jaxot._operators.blocks.matrix import BlockInputs, BlockMatrix
from jaxot._operators.blocks.rule import picked
from jaxot._operators.draws import RunningDraws
from jaxot._operators.kernel import Product
from jaxot._platforms.choice import platform

_Result = TypeVar("_Result")
_Own = TypeVar("_Own")


class _Listing(NamedTuple):
    """The cells of columns that one strip visits."""

    cells: jax.Array  # a row for each chunk. The listed ones come first, and then padding.
    needed: jax.Array  # how many chunks hold a listed cell


class Strips(NamedTuple):
    """A matrix M of which only the listed tiles count."""

    matrix: BlockMatrix
    cells: Pair  # the points of each cell of rows, and of each cell of columns
    listed: jax.Array  # for each tile, whether to visit it

    @property
    def T(self) -> "Strips":
        return Strips(self.matrix.T, self.cells[::-1], self.listed.T)

    def times(self, x: jax.Array) -> jax.Array:
        """`M @ x`. Its loops have a varying length, so it has no reverse derivative."""

        def add(total: jax.Array, block: jax.Array, cols: jax.Array, _: jax.Array) -> jax.Array:
            return total + matmul(block, _at(x, cols, 0))

        start = jnp.zeros(self._height, x.dtype)
        return self._by_strips(partial(self._over_chunks, add, start), self.matrix.rows)

    def c_transform(self, g: jax.Array) -> jax.Array:
        """`min_j M[i, j] - g[j]`."""

        def lower(least: jax.Array, block: jax.Array, cols: jax.Array, _: jax.Array) -> jax.Array:
            return jnp.minimum(least, (block - _at(g, cols, -np.inf)[None]).min(1))

        start = jnp.full(self._height, np.inf, g.dtype)
        return self._by_strips(partial(self._over_chunks, lower, start), self.matrix.rows)

    def times_with_draws(self, seed: jax.Array, x: jax.Array) -> Product:
        """`M @ x`, and for each row i some columns j with a large `M[i, j] * x[j]`."""
        (n, m), run = self.matrix.shape, self._cols_in_group
        row_noise, col_noise = draws.noise(n, 2 * seed), draws.noise(m, 2 * seed + 1)

        def strip(own: tuple[BlockInputs, jax.Array], listing: _Listing) -> Product:
            (rows, own_noise), places = own, len(listing.cells) * run

            def add(
                so_far: RunningDraws, block: jax.Array, cols: jax.Array, number: jax.Array
            ) -> RunningDraws:
                terms = (block * _at(x, cols, 0)[None]).reshape(len(block), draws.GROUPS, run)
                noise = own_noise, picked(col_noise, cols)
                return so_far.joined(RunningDraws.of(terms, noise, number * run, places), places)

            def column(group: jax.Array, place: jax.Array) -> jax.Array:
                """The inverse of `_interleaved`."""
                cell, member = jnp.divmod(draws.GROUPS * place + group, self.cells[1].shape[1])
                return jnp.minimum(self._col_cells[listing.cells.ravel()[cell], member], m - 1)

            start = RunningDraws.start((self._height, draws.GROUPS), x.dtype)
            total, drawn = self._over_chunks(add, start, rows, listing).finished(places, column)
            return Product(total, draws=drawn)

        return self._by_strips(strip, (self.matrix.rows, row_noise))

    def differentiable_times(self, x: jax.Array, multiplier: BlockMatrix | None) -> jax.Array:
        """`(multiplier * M) @ x`, differentiable to any order.

        This is slower than `times`. `map_blocks` skips the arithmetic of the chunks that a strip
        does not need, but their inputs must be gathered first.
        """
        factors = [self.matrix] if multiplier is None else [self.matrix, multiplier]
        by_cell = picked([M.cols for M in factors], self._col_cells), _at(x, self._col_cells, 0)

        def strip(rows: list[BlockInputs], listing: _Listing) -> jax.Array:
            def chunk(inputs: tuple[list[BlockInputs], jax.Array]) -> jax.Array:
                cols, x = jax.tree.map(lambda z: lax.collapse(z, 0, 3), inputs)
                block, *prices = map(BlockMatrix.between, factors, rows, cols)
                return (priced_times(block, prices[0], x) if prices else matmul(block, x))[None]

            return map_blocks(chunk, picked(by_cell, listing.cells), 1, listing.needed).sum(0)

        return self._by_strips(strip, [M.rows for M in factors])

    @property
    def _height(self) -> int:
        return self.cells[0].shape[1]

    @property
    def _cells_in_chunk(self) -> int:
        count, size = self.cells[1].shape
        pairs = min(
            platform().chunk_pairs, platform().largest_block // self.matrix.formula.rule.width
        )
        fewest = math.ceil(draws.GROUPS / size)
        fitting = max(pairs // (self._height * size * fewest), 1)
        return fewest * min(fitting, math.ceil(count / fewest))

    @property
    def _cols_in_group(self) -> int:
        """How many of a chunk's columns each group of draws has."""
        return self._cells_in_chunk * self.cells[1].shape[1] // draws.GROUPS

    @property
    def _col_cells(self) -> jax.Array:
        """The cells of columns, and one more that is all padding."""
        return jnp.pad(self.cells[1], [(0, 1), (0, 0)], constant_values=self.matrix.shape[1])

    def _interleaved(self, cells: jax.Array) -> jax.Array:
        """A chunk's columns, one group of draws after another. Neighbours are in different ones."""
        return self._col_cells[cells].reshape(-1, draws.GROUPS).T.ravel()

    def _listing(self, is_listed: jax.Array) -> _Listing:
        count, width = len(is_listed), self._cells_in_chunk
        size, passed = count + -count % width, jnp.cumsum(is_listed, dtype=np.int32)
        cells = jnp.full(size, count, np.int32).at[jnp.where(is_listed, passed - 1, size)]
        listed = cells.set(lax.iota(np.int32, count), mode="drop")
        return _Listing(listed.reshape(-1, width), -(-passed[-1] // width))

    def _by_strips(self, function: Callable[[_Own, _Listing], _Result], rows: _Own) -> _Result:
        """`function(its rows, its listing)` for each strip, put back in the order of the points."""
        members, n = self.cells[0], self.matrix.shape[0]

        def one(strip: tuple[_Own, jax.Array]) -> _Result:
            own, is_listed = jax.tree.map(lambda x: x[0], strip)
            found: _Result = jax.tree.map(
                lambda x: x[None], function(own, self._listing(is_listed))
            )
            return found

        found = self.matrix.pattern.map_blocks(one, (picked(rows, members), self.listed), 1)
        places = jnp.zeros(n, np.int32).at[members.ravel()]
        place = places.set(lax.iota(np.int32, members.size), mode="drop")
        result: _Result = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[place], found)
        return result

    def _over_chunks(
        self,
        step: Callable[[_Result, jax.Array, jax.Array, jax.Array], _Result],
        start: _Result,
        rows: BlockInputs,
        listing: _Listing,
    ) -> _Result:
        """Accumulate `step(so_far, block, its columns, its number)` over one strip's chunks."""

        def advance(state: tuple[jax.Array, _Result]) -> tuple[jax.Array, _Result]:
            number, so_far = state
            cols = self._interleaved(listing.cells[number])
            block = self.matrix.between(rows, picked(self.matrix.cols, cols))
            return number + 1, step(so_far, block, cols, number)

        count, first = batch_max(listing.needed), aligned((jnp.int32(0), start), listing)
        return loop(lambda state: state[0] < count, advance, first)[1]


def _at(x: jax.Array, indices: jax.Array, padding: float) -> jax.Array:
    return x.take(indices, mode="fill", fill_value=padding)
