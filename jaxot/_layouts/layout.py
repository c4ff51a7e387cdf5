"""What a layout offers: the stored entries, arranged so that reducing each row is fast."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Slots = Any
"""One number for each stored entry, in a layout's own arrangement."""

Term = Callable[..., jax.Array]


class Operands(NamedTuple):
    """What a term reads besides the slots. It is called as `term(*slots, *row, *col, *scalars)`."""

    row: tuple[jax.Array, ...] = ()
    col: tuple[jax.Array, ...] = ()
    scalars: tuple[jax.Array, ...] = ()

    def as_vectors(self) -> "Operands":
        """Give the scalars an axis, so that a trailing batch axis lines up with the vectors'."""
        return self._replace(scalars=tuple(x[None] for x in self.scalars))


class Fold(NamedTuple):
    """A reduction over the entries of each row.

    Layouts pad. A padding slot holds the `fill` given to `arrange` and reads some real column; a
    column off the edge of a grid reads as `outside`. The term must be neutral for both.
    """

    term: Term
    outside: tuple[float, ...]
    reduction: Literal["sum", "min"] = "sum"
    hot: bool = False  # worth unrolling, which is paid for in compile time

    def identity(self, dtype: np.dtype) -> np.ndarray:
        largest = np.iinfo(dtype).max if dtype.kind in "iu" else np.inf
        return np.asarray(0 if self.reduction == "sum" else largest, dtype)

    def combine(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return lax.add(x, y) if self.reduction == "sum" else lax.min(x, y)

    def along(self, terms: jax.Array, axis: int) -> jax.Array:
        # The CPU buffers the terms of a plain sum, but fuses one that it does not recognise.
        combine = (lambda x, y: x - -y) if self.reduction == "sum" else lax.min
        return lax.reduce(terms, self.identity(terms.dtype), combine, [axis])

    def over_layers(self, term_at: Term, layers: int, most_unrolled: int) -> jax.Array:
        """Reduce `term_at(0), ..., term_at(layers - 1)`, with no buffer of the entries' size."""
        term_at = jax.jit(term_at, inline=True)  # traced once for its three uses

        def in_passes() -> jax.Array:
            like = term_at(np.int32(0))
            return lax.fori_loop(
                np.int32(0),
                np.int32(layers),
                lambda k, total: self.combine(total, term_at(k)),
                lax.full_like(like, self.identity(like.dtype)),
                unroll=layers // -(-layers // (most_unrolled if self.hot else 1)),
            )

        # An accelerator fuses the whole reduction into one kernel. The CPU would buffer its terms.
        return lax.platform_dependent(
            cpu=in_passes, default=lambda: self.along(all_layers(term_at, layers), 0)
        )


class Layout(Protocol):
    """One direction of a pattern."""

    @property
    def width(self) -> int:
        """A static bound on the length of a row."""

    def arrange(self, values: jax.Array, fill: jax.Array) -> Slots:
        """Put a cost's values into slots."""

    def transform(self, term: Term, slots: tuple[Slots, ...], operands: Operands) -> Slots:
        """Apply `term` to each entry. A stencil takes no row or column operands."""

    def reduce(self, fold: Fold, slots: tuple[Slots, ...], operands: Operands) -> jax.Array:
        """One number for each row."""


def take(x: jax.Array, indices: jax.Array) -> jax.Array:
    """`x[indices]` without the bounds handling, which would cost more than the read."""
    trailing = tuple(range(indices.ndim, indices.ndim + x.ndim - 1))
    numbers = lax.GatherDimensionNumbers(trailing, (0,), (0,))
    return lax.gather(
        x, lax.expand_dims(indices, [-1]), numbers, (1, *x.shape[1:]), mode="promise_in_bounds"
    )


def at(x: Any, indices: jax.Array) -> jax.Array:
    """`x[indices]`, where padding past the end reads the last item."""
    return x.at[indices].get(mode="clip")


def top_k(x: jax.Array, k: int) -> jax.Array:
    """Where the k largest are, falling. `lax.top_k` would gather a batch that is sharded."""
    # On CPU, a slice of the bare result turns this into a full sort.
    return lax.optimization_barrier(lax.approx_max_k(x, k, recall_target=1.0)[1])


def fill_slots(values: jax.Array, fill: jax.Array, source: jax.Array) -> jax.Array:
    """`values[source]`, with `fill` where `source` is -1."""
    if not len(values):
        return jnp.full(source.shape, fill)
    return jnp.where(source < 0, fill, take(values, jnp.maximum(source, 0)))


def layer(x: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def all_layers(term_at: Term, layers: int) -> jax.Array:
    return jax.vmap(term_at)(lax.iota(np.int32, layers))
