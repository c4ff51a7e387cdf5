"""Midpoint-radius arithmetic: a computed array, with a bound on its error.

The solver's costs come from another compiled program, which may fuse and reorder operations. So a
radius bounds the error of any floating-point evaluation, and not only that of the `value` beside
it. `u` is the unit roundoff.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._jax.dtypes import default_float, is_float
from jaxot._platforms.choice import epsilon_of

# Radii are rounded too, fewer times than this in any one rule.
RADIUS_ERROR = 32


class Ball(NamedTuple):
    """A computed array. Every evaluation of it is within `radius` of the exact one.

    An infinite value with radius 0 is surely infinite. A boolean that may flip has radius 1.
    """

    value: jax.Array
    radius: jax.Array  # in the default float, and never NaN

    @property
    def centre(self) -> jax.Array:
        return self.value.astype(self.radius.dtype)

    @property
    def reach(self) -> jax.Array:
        """How far the exact value, or another evaluation, may be from this one."""
        ulp = 2 * roundoff(self.radius) * abs(self.centre)  # so that centre + reach rounds outwards
        return jnp.where(self.radius > 0, 2 * self.radius + ulp, 0)

    @property
    def largest(self) -> jax.Array:
        return abs(self.centre) + self.reach

    @property
    def smallest(self) -> jax.Array:
        return jnp.fmax(abs(self.centre) - self.reach, 0)

    @property
    def is_zero(self) -> jax.Array:
        return (self.centre == 0) & (self.radius == 0)

    @property
    def is_infinite(self) -> jax.Array:
        return jnp.isinf(self.centre) & (self.radius == 0)

    @property
    def is_whole(self) -> jax.Array:
        return (self.centre == jnp.floor(self.centre)) & (self.radius == 0)

    @property
    def is_power_of_two(self) -> jax.Array:
        """False beyond the range of float32, since a TPU has no `reduce_precision` in float64."""
        narrow = self.centre.astype(np.float32)
        leading_bit = lax.reduce_precision(narrow, np.finfo(np.float32).nexp, 0)
        return (self.centre == leading_bit.astype(self.radius.dtype)) & (self.radius == 0)


def _limits(x: jax.Array) -> jnp.finfo:
    """NumPy's `finfo` does not know bfloat16."""
    return jnp.finfo(x.dtype)  # type: ignore[no-untyped-call]


def roundoff(x: jax.Array) -> float:
    """The u of this array's dtype. Integers have none."""
    return epsilon_of(x.dtype) / 2 if is_float(x) else 0.0


def tiny(x: jax.Array) -> float:
    """What an underflow may lose, since XLA flushes subnormal numbers to zero."""
    return float(_limits(x).tiny) if is_float(x) else 0.0


def times(radius: jax.Array, factor: jax.Array) -> jax.Array:
    """A product in which 0 * inf is 0."""
    return jnp.where((radius == 0) | (factor == 0), 0, radius * factor)


def rounded(result: jax.Array, inherited: jax.Array, units: float = 1) -> jax.Array:
    """The radius after rounding: inherited + units * u * |result| + underflow."""
    size = abs(result.astype(inherited.dtype)) + 2 * inherited
    radius = inherited + units * roundoff(result) * size + tiny(result)
    return radius * (1 + RADIUS_ERROR * roundoff(radius))


def holds_integers(result: jax.Array, size: jax.Array | None = None) -> jax.Array:
    """Whether the result's dtype holds every integer up to its size."""
    size = abs(result.astype(default_float())) if size is None else size
    return size * roundoff(result) < 1


def sum_error(n: int, result: jax.Array) -> float:
    """The relative error of n roundings, in any order: n u / (1 - n u)."""
    total = n * roundoff(result)
    return total / (1 - total) if total < 1 else np.inf
