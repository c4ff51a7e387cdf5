"""Picking a few columns for each row of `K * x`, in the same pass that sums the row.

The sampled step, in `_sinkhorn/sampling.py`, makes its model of the plan from these pairs. The
columns are dealt into `GROUPS` groups. From each, a row takes its heaviest column, and draws one of
the rest: that with the largest `term / uniform`. This favours large terms somewhat more than in
proportion, which the model can bear.

A float's bits, read as an integer, are about its logarithm. So a term's *lot*, which stands for
that quotient, is the sum of its bits and a random *ticket*. The ticket's last bits are the column's
place in its group, and the term's are cleared, so that one maximum gives that place too.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, select, tiny
from jaxot._base.powers import scrambled
from jaxot._platforms.choice import platform

GROUPS = 16
_LOWEST = np.int32(-(2**31))  # below every lot


class Draws(NamedTuple):
    """Each is `(rows, GROUPS)`. The shares are of the row's sum."""

    heavy_cols: jax.Array
    heavy_shares: jax.Array
    drawn_cols: jax.Array
    other_shares: jax.Array  # of all the group's columns but the heaviest


def noise(count: int, seed: jax.Array) -> jax.Array:
    """A random odd uint32 for each point. A row's times a column's is the pair's uniform noise."""
    return scrambled(scrambled(lax.iota(np.uint32, count) + 1) + seed.astype(np.uint32)) | 1


class RunningDraws(NamedTuple):
    """What is known of each row and each group, from the terms that have been seen so far."""

    heavy: jax.Array  # the heaviest term
    heavy_ticket: jax.Array  # with which it enters the draw, if a heavier one is seen
    others: jax.Array  # the sum of the other terms
    best_lot: jax.Array  # among those

    @classmethod
    def start(cls, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        zero, lowest = jnp.zeros(shape, dtype), jnp.full(shape, _LOWEST)
        return cls(zero, lowest, zero, lowest)

    @classmethod
    def of(cls, terms: jax.Array, noise: Pair, first_place: jax.Array | int, places: int) -> Self:
        """From terms of shape `(rows, GROUPS, run)`: a run of each group's `places`."""
        pair_noise = noise[0][:, None, None] * noise[1].reshape(1, *terms.shape[1:])
        tickets = -_bits((pair_noise >> 1).astype(np.int32)) & ~_place_mask(places)
        tickets |= first_place + lax.broadcasted_iota(np.int32, terms.shape, 2)
        read = cls._reading_once if platform().fuses_reductions else cls._reading_twice
        return read(terms, tickets, places)

    @classmethod
    def _reading_once(cls, terms: jax.Array, tickets: jax.Array, places: int) -> Self:
        """One reduction that uses each term once, so that XLA need not store the terms."""
        singles = cls(terms, tickets, jnp.zeros_like(terms), jnp.full_like(tickets, _LOWEST))
        nothing = cls.start((), terms.dtype)
        found: Self = lax.reduce(singles, nothing, lambda x, y: x.joined(y, places), [2])
        return found

    @classmethod
    def _reading_twice(cls, terms: jax.Array, tickets: jax.Array, places: int) -> Self:
        """Sums and maxima alone, which a CPU vectorises."""
        heavy = terms.max(2)
        is_heavy = terms == heavy[..., None]
        lighter, best_lot, heavy_ticket = lax.reduce(
            (
                jnp.where(is_heavy, 0, terms),
                jnp.where(is_heavy, _LOWEST, _lot(terms, tickets, places)),
                jnp.where(is_heavy, tickets, _LOWEST),
            ),
            (np.zeros((), terms.dtype), _LOWEST, _LOWEST),
            lambda x, y: (x[0] + y[0], lax.max(x[1], y[1]), lax.max(x[2], y[2])),
            [2],
        )
        # Equal points tie. One of them is then the heaviest, and stands for the others in the draw.
        # A CPU would not vectorise the reduction above if it counted them too.
        beyond_heavy = terms.sum(2) - heavy
        has_ties = beyond_heavy - lighter > heavy / 2
        tied_lot = jnp.where(has_ties, _lot(heavy, heavy_ticket, places), _LOWEST)
        others = jnp.where(has_ties, beyond_heavy, lighter)
        return cls(heavy, heavy_ticket, others, lax.max(best_lot, tied_lot))

    def joined(self, other: Self, places: int) -> Self:
        """The lighter of the two heaviest terms becomes one of the others."""
        stays = self.heavy > other.heavy
        winner, loser = select(stays, self, other), select(stays, other, self)
        loser_lot = _lot(loser.heavy, loser.heavy_ticket, places)
        return winner._replace(
            others=self.others + other.others + loser.heavy,
            best_lot=lax.max(lax.max(self.best_lot, other.best_lot), loser_lot),
        )

    def finished(
        self, places: int, column: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> tuple[jax.Array, Draws]:
        """Each row's sum, and its draws. `column(group, place)` says which column a place is."""
        total, group = (self.heavy + self.others).sum(1), lax.iota(np.int32, GROUPS)[None]
        heavy_cols, drawn_cols = (
            column(group, x & _place_mask(places)) for x in (self.heavy_ticket, self.best_lot)
        )
        share = 1 / jnp.maximum(total, tiny(total))[:, None]
        return total, Draws(heavy_cols, share * self.heavy, drawn_cols, share * self.others)


def _lot(term: jax.Array, ticket: jax.Array, places: int) -> jax.Array:
    return (_bits(term) & ~_place_mask(places)) + ticket


def _place_mask(places: int) -> int:
    return (1 << (places - 1).bit_length()) - 1


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x.astype(np.float32), np.int32)
