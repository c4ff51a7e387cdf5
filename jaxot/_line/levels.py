"""Cumulative weights, with enough digits that their differences are accurate."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.arrays import Pair, epsilon, select
from jaxot._base.powers import shifted, split


class Levels(NamedTuple):
    """Cumulative shares of the total weight, each `is_upper + rounded + rest`.

    One float would leave the mass between two levels few digits. A level in the upper half is held
    as its distance below 1, so that a light outlier keeps its weight at either end.
    """

    is_upper: jax.Array  # 1 or 0
    rounded: jax.Array  # between -1/2 and 1/2. It has no derivative.
    rest: jax.Array

    @classmethod
    def of(cls, weights: jax.Array) -> Self:
        """The n - 1 levels between n points."""
        _, exponent = split(lax.stop_gradient(weights).sum(), 1)
        scaled, ulp = shifted(weights, -exponent), epsilon(weights)  # the total is now below 1
        coarse = lax.round(lax.stop_gradient(scaled) * (1 / ulp)) * ulp  # these add up exactly
        parts = coarse, scaled - coarse
        below = tuple(lax.cumsum(x)[:-1] for x in parts)
        above = tuple(lax.cumsum(x, reverse=True)[1:] for x in parts)
        is_upper = below[0] + below[1] > above[0] + above[1]
        sums = select(is_upper, (-above[0], -above[1]), (below[0], below[1]))
        return cls(is_upper.astype(weights.dtype), *_quotient(sums, (coarse.sum(), parts[1].sum())))

    def merged(self, other: "Levels", order: jax.Array) -> "Levels":
        """Both lists in this `order`, after a level of 0 and before one of 1."""

        def field(own: jax.Array, theirs: jax.Array, at_one: int) -> jax.Array:
            return jnp.pad(jnp.append(own, theirs)[order], 1, constant_values=(0, at_one))

        return Levels(
            field(self.is_upper, other.is_upper, at_one=1),
            field(self.rounded, other.rounded, at_one=0),
            field(self.rest, other.rest, at_one=0),
        )

    def keys(self) -> jax.Array:
        """Floats in the levels' order: `-1 / level`, and in the upper half `1 / (1 - level)`."""
        return (2 * self.is_upper - 1) / lax.abs(self.rounded)

    def differences(self) -> jax.Array:
        is_upper, rounded, rest = self
        half = jnp.diff(is_upper) / 2  # across the middle, each level cancels against a half
        return ((rounded[1:] + half) - (rounded[:-1] - half)) + jnp.diff(rest)


def _quotient(x: Pair, y: Pair) -> Pair:
    """`sum(x) / sum(y)`, as the rounded quotient q and the rest."""
    q = lax.stop_gradient((x[0] + x[1]) / (y[0] + y[1]))
    (q_high, q_low), (y_high, y_low) = _halves(q), _halves(y[0])
    remainder = x[0] - q_high * y_high - q_high * y_low - q_low * y_high - q_low * y_low
    return q, (remainder + (x[1] - q * y[1])) / (y[0] + y[1])


def _halves(x: jax.Array) -> Pair:
    """x as two terms with half of its digits each, so that their products are exact."""
    (mantissa, exponent), digits = split(x, 0), int(-math.log2(epsilon(x))) // 2
    high = shifted(lax.round(mantissa * 2.0**digits), exponent - digits)
    return high, x - high
