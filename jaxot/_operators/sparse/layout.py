"""What a layout offers: the stored entries, arranged so that reducing each row is fast."""

from collections.abc import Callable
from types import ModuleType
from typing import Literal, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO
from jax.sharding import NamedSharding

from jaxot._base.checks import AnyArray
from jaxot._jax.xla import fused_sum
from jaxot._platforms.choice import platform

Arranged = jax.Array | BCOO
"""One number for each stored entry, in a layout's own arrangement."""

Term = Callable[..., jax.Array]
"""A function of one entry, applied to many at once. `Operands` gives the order of its arguments."""

_Counts = TypeVar("_Counts", int, np.ndarray, jax.Array)


def ceil_divide(count: _Counts, size: int) -> _Counts:
    """How many pieces of `size` it takes to hold `count` items."""
    pieces: _Counts = -(-count // size)
    return pieces


class Operands(NamedTuple):
    """The vectors and scalars of a term: `term(*arranged[i, j], *row[i], *col[j], *scalars)`."""

    row: tuple[jax.Array, ...] = ()
    col: tuple[jax.Array, ...] = ()
    scalars: tuple[jax.Array, ...] = ()

    def as_vectors(self) -> "Operands":
        """Give the scalars an axis, so that a trailing batch axis lines up with the vectors'."""
        return self._replace(scalars=tuple(x[None] for x in self.scalars))


class RowReduction(NamedTuple):
    """A sum or minimum of a `term` over the entries of each row.

    Layouts pad their rows. A padding entry holds the `fill` given to `arrange`, and reads some real
    column. Off the edge of a grid, the column operands read as the values in `outside`. In both
    cases the term must leave the reduction unchanged.
    """

    term: Term
    outside: tuple[float, ...]
    operation: Literal["sum", "min"] = "sum"
    unroll: bool = False  # runs in the solver's loop, so is worth the compile time of unrolling

    def identity(self, dtype: np.dtype) -> np.ndarray:
        """The reduction of no terms."""
        largest = np.iinfo(dtype).max if dtype.kind in "iu" else np.inf
        return np.asarray(0 if self.operation == "sum" else largest, dtype)

    def combine(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return lax.add(x, y) if self.operation == "sum" else lax.min(x, y)

    def along(self, terms: jax.Array, axis: int) -> jax.Array:
        """Reduce one axis of `terms`."""
        if self.operation == "sum":
            return fused_sum(terms, axis)
        least: jax.Array = lax.reduce(terms, self.identity(terms.dtype), lax.min, [axis])
        return least

    def over_layers(self, term_at: Term, layers: int, most_unrolled: int) -> jax.Array:
        """Reduce `term_at(0), ..., term_at(layers - 1)`, with no buffer of the entries' size."""
        if platform().fuses_reductions:
            return self.along(all_layers(term_at, layers), 0)
        term_at = jax.jit(term_at, inline=True)  # traced once for its two uses
        like = term_at(np.int32(0))
        passes = ceil_divide(layers, most_unrolled if self.unroll else 1)
        total: jax.Array = lax.fori_loop(
            np.int32(0),
            np.int32(layers),
            lambda k, total: self.combine(total, term_at(k)),
            lax.full_like(like, self.identity(like.dtype)),
            unroll=layers // passes,
        )
        return total


class Layout(Protocol):
    """A pattern's entries, arranged for reducing its rows. The columns have a layout of their own.

    The entries come in *layers*, as in the ELLPACK format. A layer has at most one entry of each
    row, or of each chunk of a row, so a reduction combines whole layers and never scatters.
    """

    @property
    def width(self) -> int:
        """A static bound on the length of a row."""

    @property
    def sharding(self) -> NamedSharding | None:
        """The mesh axis over which its reductions are spread, if any."""

    def prepared(self, x: jax.Array) -> jax.Array:
        """A column operand in the form that `reduce` reads, computed once for many reductions.

        Their `outside` for this operand must be 0.
        """

    def arrange(self, values: jax.Array, fill: jax.Array) -> Arranged:
        """A cost's `values` in this layout's order, with `fill` in the padding."""

    def transform(self, term: Term, arranged: tuple[Arranged, ...], operands: Operands) -> Arranged:
        """Apply `term` to each entry. A stencil takes no row or column operands."""

    def reduce(
        self, reduction: RowReduction, arranged: tuple[Arranged, ...], operands: Operands
    ) -> jax.Array:
        """One number for each row."""


def data_of(arranged: Arranged) -> jax.Array:
    """The numbers in `arranged`. The first axis runs over the layers."""
    return arranged.data if isinstance(arranged, BCOO) else arranged


def array_module(x: AnyArray) -> ModuleType:
    """NumPy or `jax.numpy`, to lay out a pattern on the host if it is there."""
    return np if isinstance(x, np.ndarray) else jnp


def take(x: AnyArray, indices: AnyArray) -> jax.Array:
    """`x[indices]` without the bounds handling, which would cost more than the read."""
    trailing = tuple(range(indices.ndim, indices.ndim + x.ndim - 1))
    numbers = lax.GatherDimensionNumbers(trailing, (0,), (0,))
    return lax.gather(
        x, lax.expand_dims(indices, [-1]), numbers, (1, *x.shape[1:]), mode="promise_in_bounds"
    )


def at(x: jax.Array, indices: AnyArray) -> jax.Array:
    """`x[indices]`, where padding past the end reads the last item."""
    return jnp.take(x, indices, axis=0, mode="clip")  # `x.at` refuses a closure in `shard_map`


def take_or_fill(values: jax.Array, fill: jax.Array, source: AnyArray) -> jax.Array:
    """`values[source]`, with `fill` where `source` is -1."""
    if not len(values):
        return jnp.full(source.shape, fill)
    return jnp.where(source < 0, fill, take(values, jnp.maximum(source, 0)))


def layer(x: AnyArray, index: jax.Array) -> jax.Array:
    """`x[index]`, for a traced index that is not negative."""
    one: jax.Array = lax.dynamic_index_in_dim(
        x, index, keepdims=False, allow_negative_indices=False
    )
    return one


def all_layers(term_at: Term, layers: int) -> jax.Array:
    """`term_at(0), ..., term_at(layers - 1)`, stacked."""
    return jax.vmap(term_at)(lax.iota(np.int32, layers))
