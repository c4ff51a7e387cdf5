"""Partial transport: a given mass moves, and no point gives more than its weight.

The cheapest mass moves. With potentials in bits, which is in units of `reg * log(2)`, a side's
target is `weights * min(2 ** (level - potential), cap)`. The *level* makes it sum to 1, as in water
filling. A point at its cap is *full*, and any other is *free*.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, epsilon, extra_ulps
from jaxot._base.records import record
from jaxot._base.tangents import substitute, variation
from jaxot._jax.batching import loop
from jaxot._jax.xla import everywhere
from jaxot._marginals.marginal import Constraint, Linearised, Marginals, Response, Solved
from jaxot._marginals.side import Side
from jaxot._operators.energy import bits_per_unit

_NEARLY_FULL = 0.999  # of the cap
_CAP_ULPS = 16  # by which normalising a target may push it over its cap
_FREE_ULPS = 100  # with less mass than this under the cap, the level is only rounding
_LARGEST_BITS = 100  # of a share or a scaling: within float32
_MOST_STEPS, _NEWTON_STEPS = 80, 4  # in the search for a level. After those, it also bisects.


def _shares(level: jax.Array, bits: jax.Array, cap: jax.Array) -> jax.Array:
    """The target over the weights."""
    return jnp.minimum(jnp.exp2(jnp.minimum(level - bits, _LARGEST_BITS)), cap)


class _LevelSearch(NamedTuple):
    level: jax.Array
    low: jax.Array
    high: jax.Array
    steps: jax.Array
    is_done: jax.Array


def _water_level(
    bits: jax.Array, weights: jax.Array, cap: jax.Array, guess: jax.Array
) -> jax.Array:
    """The level at which `weights @ _shares(level, bits, cap)` is 1, or as near as it gets."""
    slack, live = 4 * epsilon(bits), weights > 0
    low = jnp.where(live, bits, np.inf).min()
    high = jnp.where(live, bits, -np.inf).max() + jnp.log2(cap)
    guess = jnp.where((cap * weights.sum() > 1 + slack) & jnp.isfinite(guess), guess, high)

    def improved(search: _LevelSearch) -> _LevelSearch:
        level, steps, shares = search.level, search.steps, _shares(search.level, bits, cap)
        mass, free = (weights * shares).sum(), (weights * jnp.where(shares < cap, shares, 0)).sum()
        low, high = jnp.where(mass < 1, level, search.low), jnp.where(mass < 1, search.high, level)
        # Newton's step is exact if no point crosses its cap. Where many do, bisection is faster.
        newton, middle = level + jnp.log2(1 + (1 - mass) / free), (low + high) / 2
        takes_newton = (
            (low < newton) & (newton < high) & ((steps < _NEWTON_STEPS) | (steps % 2 == 1))
        )
        is_done = ~(jnp.abs(mass - 1) > slack) | ~((low < middle) & (middle < high))
        level = jnp.where(is_done, level, jnp.where(takes_newton, newton, middle))
        return _LevelSearch(level, low, high, steps + 1, is_done)

    start = _LevelSearch(jnp.clip(guess, low, high), low, high, jnp.int32(0), jnp.array(False))
    end = loop(lambda search: ~search.is_done & (search.steps < _MOST_STEPS), improved, start)
    return jnp.where(live.any(), end.level, 0)


def _depth(x: jax.Array) -> int:
    """How many bits above the level a potential must be for its point's mass to be negligible."""
    return int(np.finfo(x.dtype).nmant) + 10


@record
class Pinned(Response):
    """A full point's vector follows its potential. The others' move together, to keep the mass."""

    is_pinned: jax.Array  # 1 or 0

    conserves_mass: ClassVar[bool] = False

    def __call__(self, marginal: jax.Array, change: jax.Array) -> jax.Array:
        free = marginal * (1 - self.is_pinned)
        mean = (free * change).sum() / jnp.where(free.sum() > 0, free.sum(), 1)
        return self.is_pinned * change + (1 - self.is_pinned) * mean

    def projected(self, marginal: jax.Array, change: jax.Array) -> jax.Array:
        return self(marginal, change)


class _Filling(NamedTuple):
    """A solved side. Once its full points are known, all of this is smooth."""

    shares: jax.Array
    is_full: jax.Array
    has_room: jax.Array  # if not, the full points have all the mass, and the side is a fixed one
    level: jax.Array
    lifted: jax.Array  # the potential relative to the weights, for a full point
    dual_value: jax.Array


@record
class Capped(Constraint):
    mass: jax.Array  # that the plan moves

    dual_ulps: ClassVar[int] = 16
    dual_divisions: ClassVar[int] = 2

    @property
    def cap(self) -> jax.Array:
        """In a plan of mass 1, the most that a point has for each unit of its weight."""
        ratio = self.total / self.mass
        return substitute(ratio, ratio < 1, 1)

    def _reachable(self, side: Side) -> jax.Array:
        return jnp.where(side.cut_off, 0, self.weights)

    def _is_clipped(self, side: Side) -> jax.Array:
        """The points whose potential `retargeted` has clipped at `level + _depth`."""
        return side.target < 2.0 ** (1 - _depth(self.weights)) * self.weights

    def retargeted(self, side: Side, reg: jax.Array, may_reframe: bool = False) -> Side:
        weights, cap = self._reachable(side), self.cap
        # The heaviest point that was under its cap lies near the level, and so keeps its digits.
        under = jnp.where(side.target < _NEARLY_FULL * cap * weights, side.target, 0)
        centre = jnp.argmax(under + weights * epsilon(cap) ** 2)
        bits = side.bits_above(centre)
        guess = bits[centre] + jnp.log2(side.target[centre] / weights[centre])
        level = _water_level(bits, weights, cap, guess)
        # Far above the level a target would underflow, and its point vanish from the products. Its
        # `vector` does not depend on its potential there, so clip the potential instead.
        excess = jnp.where(weights > 0, jnp.maximum(bits - level - _depth(bits), 0), 0)
        whole = lax.floor(excess) if may_reframe else jnp.zeros_like(excess)
        target = weights * _shares(level, bits - excess, cap)
        return side._replace(
            frame=side.frame - whole.astype(side.frame.dtype),
            scaling=side.scaling * jnp.exp2(-jnp.minimum(excess - whole, _LARGEST_BITS)),
            target=target / target.sum(),
        )

    def updated(self, side: Side, omega: jax.Array, reg: jax.Array) -> Side:
        # An overshoot under the cap would move no mass, and only swing the point across it.
        is_full = side.target > _NEARLY_FULL * self.cap * self.weights
        return self.retargeted(side.relaxed(jnp.where(is_full, omega, 1)), reg)

    def measured(self, side: Side, product: jax.Array) -> Side:
        """A point with a clipped potential may have less than its target, which is no error."""
        side = side.measured(product)
        return side._replace(
            ratio=jnp.where(self._is_clipped(side), jnp.maximum(side.ratio, 1), side.ratio)
        )

    def level(self, side: Side, potential: jax.Array, reg: jax.Array) -> jax.Array:
        bits = bits_per_unit(reg)
        guess = (side.target * potential).sum() * bits
        return _water_level(potential * bits, self._reachable(side), self.cap, guess) / bits

    def is_stranded(self, side: Side, reg: jax.Array) -> Flag:
        alone = jnp.where(side.cut_off, self.weights, 0).sum()
        return self.cap * (1 - alone) < 1 - _CAP_ULPS * epsilon(reg)

    def filling(self, at: Solved, reg: jax.Array) -> _Filling:
        cut_off, log_cap = at.side.cut_off, jnp.log(self.cap)
        exponent = (at.level - at.potential) / reg
        is_full = (exponent >= log_cap) & ~cut_off
        shares = jnp.exp(jnp.where(is_full, log_cap, jnp.where(cut_off, -np.inf, exponent)))
        full = jnp.where(is_full, self.weights * shares, 0)
        room, free = 1 - full.sum(), jnp.where(is_full, 0, self.weights * shares).sum()
        has_room = jnp.minimum(room, free) > _FREE_ULPS * epsilon(reg)
        # One exact Newton step gives the level its derivative: the free points must fill the room.
        step = reg * jnp.log(jnp.where(has_room, room, 1) / jnp.where(has_room, free, 1))
        as_if_fixed = variation((lax.stop_gradient(full) * at.potential).sum())
        level, lifted = (
            at.level + jnp.where(has_room, step, as_if_fixed),
            at.potential + reg * log_cap,
        )
        return _Filling(
            shares, is_full, has_room, level, lifted, (full * lifted).sum() + room * level
        )

    def dual_value(self, at: Solved, reg: jax.Array) -> jax.Array:
        return self.filling(at, reg).dual_value

    def linearised(self, at: Solved, reg: jax.Array) -> Linearised:
        filling = self.filling(at, reg)
        pinned = filling.is_full | ~filling.has_room
        marginal = at.side.marginal + lax.stop_gradient(filling.shares) * variation(self.weights)
        marginal *= jnp.exp(variation(jnp.where(pinned, jnp.log(self.cap), -at.potential / reg)))
        # The free points share what the pinned ones leave.
        free = jnp.where(filling.has_room, jnp.where(pinned, 0, marginal).sum(), 1)
        room = lax.stop_gradient(free) - variation(jnp.where(pinned, marginal, 0).sum())
        marginal = jnp.where(pinned, marginal, marginal * room / free)
        return Linearised(marginal / marginal.sum(), Pinned(pinned.astype(reg.dtype)))

    def dual_terms(self, potential: jax.Array) -> jax.Array:
        """Mass that may stay is priced at the highest potential."""
        highest = potential.max()
        return jnp.append(self.cap * self.weights * (potential - highest), highest)

    def feasible_target(self, side: Side) -> tuple[jax.Array, Flag]:
        ulps = _CAP_ULPS + 2 * extra_ulps("div", side.target)
        limit = self.cap * self.weights * (1 + ulps * epsilon(side.target))
        return jnp.where(self._is_clipped(side), 0, side.target), everywhere(side.target <= limit)


@record
class Partial(Marginals):
    rows: Capped
    cols: Capped

    @property
    def nominal_mass(self) -> jax.Array:
        return self.rows.mass

    @property
    def product_per_mass(self) -> jax.Array:
        return self.rows.total * (self.cols.total / self.nominal_mass)

    @property
    def _log_share(self) -> jax.Array:
        """`log(mass / (sum(a) * sum(b)))`."""
        return jnp.log(self.nominal_mass) - jnp.log(self.rows.total) - jnp.log(self.cols.total)

    def value(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        moved = self.nominal_mass * (objective + reg * (self._log_share - 1))
        return moved + reg * self.rows.total * self.cols.total

    def potentials(self, rows: Solved, cols: Solved, reference: jax.Array, reg: jax.Array) -> Pair:
        """`g` is 0 wherever mass stays, and below 0 elsewhere."""
        by_row, by_col = self.rows.filling(rows, reg), self.cols.filling(cols, reg)
        f, g = (jnp.where(x.is_full, x.lifted, x.level) for x in (by_row, by_col))
        return f + (by_col.level + reg * self._log_share + reference), g - by_col.level
