"""Picking a few columns for each row of `K * x`, in the same pass that sums the row.

The sampled step, in `_sinkhorn/sampling.py`, makes its model of the plan from these pairs. The
columns are dealt into `GROUPS` groups. From each, a row takes its heaviest column, and draws one of
the rest: that with the largest `term / uniform`. This favours large terms somewhat more than in
proportion, which the model can bear.

A float's bits, read as an integer, are about its logarithm. So a term's *lot*, which stands for
that quotient, is a difference of integers. Its last bits are replaced with the column's place in
its group, so that one maximum gives that place too.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, select, tiny
from jaxot._base.powers import scrambled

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
    heavy_lot: jax.Array  # with which it enters the draw, if a heavier one is seen
    others: jax.Array  # the sum of the other terms
    best_lot: jax.Array  # among those

    @classmethod
    def start(cls, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        zero, lowest = jnp.zeros(shape, dtype), jnp.full(shape, _LOWEST)
        return cls(zero, lowest, zero, lowest)

    @classmethod
    def of(
        cls, terms: jax.Array, noise: Pair, axis: int, first_place: jax.Array | int, places: int
    ) -> Self:
        """From terms that have an axis for the rows, one for the groups, and this `axis`.

        It runs over some of a group's `places`, from `first_place`, and is fastest if it is last.
        """
        pair_noise = noise[0][:, None, None] * noise[1].reshape(1, *terms.shape[1:])
        lots = (_bits(terms) - _bits((pair_noise >> 1).astype(np.int32))) & ~_place_mask(places)
        lots |= first_place + lax.broadcasted_iota(np.int32, terms.shape, axis)
        heavy = terms.max(axis)
        is_heavy = terms == jnp.expand_dims(heavy, axis)
        lighter, best_lot, heavy_lot = lax.reduce(
            (
                jnp.where(is_heavy, 0, terms),
                jnp.where(is_heavy, _LOWEST, lots),
                jnp.where(is_heavy, lots, _LOWEST),
            ),
            (np.zeros((), terms.dtype), _LOWEST, _LOWEST),
            lambda x, y: (x[0] + y[0], lax.max(x[1], y[1]), lax.max(x[2], y[2])),
            [axis],
        )
        # Equal points tie. One of them is then the heaviest, and stands for the others in the draw.
        # A CPU would not vectorise the reduction above if it counted them too.
        beyond_heavy = terms.sum(axis) - heavy
        has_ties = beyond_heavy - lighter > heavy / 2
        best_lot = jnp.where(has_ties, lax.max(best_lot, heavy_lot), best_lot)
        return cls(heavy, heavy_lot, jnp.where(has_ties, beyond_heavy, lighter), best_lot)

    def joined(self, other: "RunningDraws") -> "RunningDraws":
        """The lighter of the two heaviest terms becomes one of the others."""
        stays = self.heavy > other.heavy
        winner, loser = select(stays, self, other), select(stays, other, self)
        return winner._replace(
            others=winner.others + loser.others + loser.heavy,
            best_lot=lax.max(winner.best_lot, lax.max(loser.best_lot, loser.heavy_lot)),
        )

    def finished(
        self, places: int, column: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> tuple[jax.Array, Draws]:
        """Each row's sum, and its draws. `column(group, place)` says which column a place is."""
        total, group = (self.heavy + self.others).sum(1), lax.iota(np.int32, GROUPS)[None]
        heavy_cols, drawn_cols = (
            column(group, lot & _place_mask(places)) for lot in (self.heavy_lot, self.best_lot)
        )
        share = 1 / jnp.maximum(total, tiny(total))[:, None]
        return total, Draws(heavy_cols, share * self.heavy, drawn_cols, share * self.others)


def _place_mask(places: int) -> int:
    return (1 << (places - 1).bit_length()) - 1


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x.astype(np.float32), np.int32)
