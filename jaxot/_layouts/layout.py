"""What a layout offers: the stored entries, arranged so that reducing each row is fast."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

Slots = Any
"""One number for each stored entry, in a layout's own arrangement."""

Term = Callable[..., jax.Array]

_MOST_LAYERS = 256
_FEWEST_FOLDED = 2**10
_FEWEST_MAPPED = 2**22  # a loop that writes layers runs on one core, so it must save much memory


def static() -> Any:
    """Mark a dataclass field as part of the pytree's structure."""
    return dataclasses.field(metadata={"static": True})


class Operands(NamedTuple):
    """What a term reads besides the slots. It is called as `term(*slots, *row, *col, *scalars)`."""

    row: tuple[jax.Array, ...] = ()
    col: tuple[jax.Array, ...] = ()
    scalars: tuple[jax.Array, ...] = ()


class Fold(NamedTuple):
    """A reduction over the entries of each row.

    Layouts pad. A padding slot holds the `fill` given to `arrange` and reads some real column; a
    column off the edge of a grid reads as `outside`. The term must be neutral for both.
    """

    term: Term
    outside: tuple[float, ...]
    reduction: Literal["sum", "min"] = "sum"
    hot: bool = False  # worth unrolling, which is paid for in compile time

    @property
    def identity(self) -> float:
        return 0 if self.reduction == "sum" else jnp.inf

    def over_layers(self, term_at: Term, layers: int, most_unrolled: int) -> jax.Array:
        """Reduce `term_at(0), ..., term_at(layers - 1)`, a few to each pass over the rows.

        XLA fuses the unrolled terms into one loop with no buffer of the entries' size, and compile
        time does not grow with `layers`.
        """
        combine = jnp.add if self.reduction == "sum" else jnp.minimum
        like = jax.eval_shape(term_at, 0)
        start = jnp.full(like.shape, self.identity, like.dtype)
        passes = -(-layers // (most_unrolled if self.hot else 1))
        return lax.fori_loop(
            0, layers, lambda k, x: combine(x, term_at(k)), start, unroll=layers // passes
        )


class Layout(Protocol):
    """One direction of a pattern."""

    @property
    def width(self) -> int:
        """A static bound on the length of a row."""

    @property
    def longest_row(self) -> jax.Array | int:
        """A bound that is tight even when the pattern is traced."""

    def arrange(self, values: jax.Array, fill: jax.Array) -> Slots:
        """Put a cost's values into slots."""

    def transform(self, term: Term, slots: tuple[Slots, ...], operands: Operands) -> Slots:
        """Apply `term` to each entry. A stencil takes no row or column operands."""

    def reduce(self, fold: Fold, slots: tuple[Slots, ...], operands: Operands) -> jax.Array:
        """One number for each row."""


def take(x: jax.Array, indices: jax.Array) -> jax.Array:
    """`x[indices]` without the bounds handling, which would cost more than the read."""
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def top_k(x: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
    """`lax.top_k`. On CPU, a slice of its bare result turns it into a full sort."""
    # One barrier round both results crashes XLA.
    values, indices = map(lax.optimization_barrier, lax.top_k(x, k))
    return values, indices


def fill_slots(values: jax.Array, fill: jax.Array, source: jax.Array) -> jax.Array:
    """`values[source]`, with `fill` where `source` is -1."""
    if not len(values):
        return jnp.full(source.shape, fill)
    return jnp.where(source < 0, fill, take(values, jnp.maximum(source, 0)))


def layer(x: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def worth_a_loop(stack: jax.Array, fewest_slots: int = _FEWEST_FOLDED) -> bool:
    """Whether to go a layer at a time, which saves memory but takes longer to compile."""
    return len(stack) <= _MOST_LAYERS and stack.size > fewest_slots


def map_layers(function: Term, *stacks: jax.Array) -> jax.Array:
    if worth_a_loop(stacks[0], _FEWEST_MAPPED):
        return lax.map(lambda layers: function(*layers), stacks)
    return jax.vmap(function)(*stacks)


def as_vectors(operands: Operands) -> Operands:
    """Give the scalars an axis, so that a trailing batch axis lines up with the vectors'."""
    return operands._replace(scalars=tuple(x[None] for x in operands.scalars))
