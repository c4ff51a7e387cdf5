"""Exact powers of two, which carry numbers far outside a float's range.

At a small reg the kernel spans thousands of binary orders of magnitude. Holding the exponents as
integers makes shifting them exact, where a float32 logarithm of that size keeps three digits.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import extra_ulps
from jaxot._platforms.choice import epsilon_of, platform

Exponent = jax.Array | np.integer | int

ZERO_EXPONENT = -(2**29)  # the exponent of 0. It is below all others; three fit an int32.

_FLOAT32_BIAS, _FLOAT32_MANTISSA_BITS = 127, 23
_SUM_BITS = 18  # left free below overflow, so that sums of saturated powers stay finite
_ANY_EXPONENT = 2000  # beyond that of every finite float64, so it clamps only infinities


def clamp(x: jax.Array, low: float, high: float) -> jax.Array:
    """`jnp.clip` between constants, in a tenth of the time to trace."""
    return lax.clamp(np.asarray(low, x.dtype), x, np.asarray(high, x.dtype))


def largest_exponent(dtype: np.dtype) -> int:
    """Where `power_of_two` saturates: 110 in float32, and 1006 in float64."""
    return int(np.finfo(dtype).maxexp) - _SUM_BITS


def _float32_power(exponent: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(
        (exponent + _FLOAT32_BIAS) << _FLOAT32_MANTISSA_BITS, np.float32
    )


def power_of_two(exponent: jax.Array, dtype: np.dtype) -> jax.Array:
    """`2 ** exponent`. It flushes to zero, and saturates early so that sums stay finite."""
    power: jax.Array = _power_of_two(exponent, dtype)
    return power


# Here and below, the inlined jit saves tracing the same few steps dozens of times in a solver.
@jax.jit(static_argnums=1, inline=True)
def _power_of_two(exponent: jax.Array, dtype: np.dtype) -> jax.Array:
    if dtype == np.float32:
        return _float32_power(clamp(exponent, -_FLOAT32_BIAS, largest_exponent(dtype)))
    # A TPU cannot reinterpret 64 bits, so use 2 ** (8 q + r) = (2 ** q) ** 8 * 2 ** r.
    exponent = clamp(exponent, -8 * _FLOAT32_BIAS, largest_exponent(dtype))
    eighth, rest = (_float32_power(x).astype(dtype) for x in (exponent >> 3, exponent & 7))
    return lax.integer_pow(eighth, 8) * rest


def saturating_exp2(bits: jax.Array) -> jax.Array:
    """`2 ** bits`, up to `2 ** largest_exponent(float32)`, for the innermost loop of a pass.

    A CPU has no instruction for it, and XLA's goes by way of `exp`. In base 2 the whole part is a
    shift, which takes a fifth off the time of a pass, and loses no digits to a large argument.
    """
    highest = largest_exponent(np.dtype(np.float32))
    if bits.dtype != np.float32 or platform().has_fast_exp2:
        return lax.exp2(lax.min(bits, np.asarray(highest, bits.dtype)))
    bits = clamp(bits, -_FLOAT32_BIAS, highest)
    whole = lax.round(bits, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Pade's (3, 3) approximant of exp(t), good to 6e-9 here. XLA would compute a polynomial again
    # for each of its uses, as in a gradient, but it keeps a quotient.
    t = (bits - whole) * math.log(2)
    even, odd = 1 + t * t * (1 / 10), t * (1 / 2 + t * t * (1 / 120))
    return (even + odd) * _float32_power(whole.astype(np.int32)) / (even - odd)


def raised(x: jax.Array, p: float) -> jax.Array:
    """`x ** p`, without a TPU's inaccurate `pow` where a product or a root will do."""
    if p == 0.5:
        return lax.sqrt(x)
    return x ** (int(p) if p in (1, 2) else p)


def extra_ulps_raised(x: jax.Array, p: float) -> jax.Array | float:
    """What an accelerator may add to the error of `raised(x, p)`."""
    return 0.0 if p in (1, 2) else extra_ulps("sqrt" if p == 0.5 else "pow", x)


def shifted(x: jax.Array, exponent: jax.Array) -> jax.Array:
    """`x * 2 ** exponent`, in two halves, because one power saturates too soon."""
    half = exponent >> 1
    return x * power_of_two(half, x.dtype) * power_of_two(exponent - half, x.dtype)


def gibbs(exponent: Exponent, energy: jax.Array) -> jax.Array:
    """`2 ** (exponent - energy)` to a few ulp, for an integer exponent and a float energy."""
    weight: jax.Array = _gibbs(exponent, energy)
    return weight


@jax.jit(inline=True)
def _gibbs(exponent: jax.Array, energy: jax.Array) -> jax.Array:
    whole = lax.stop_gradient(lax.ceil(energy))
    return lax.exp2(whole - energy) * power_of_two(exponent - whole.astype(np.int32), energy.dtype)


def excess(
    energy: jax.Array, other: jax.Array, own: jax.Array | int, common: jax.Array | int
) -> jax.Array:
    """`own * 2 ** -energy - common * 2 ** -other`, in units of the larger power.

    Equal terms give exactly 0, as padding needs. Subtracting two products would not, once the
    compiler fuses one of them into the subtraction.
    """
    smaller = lax.exp2(-lax.abs(energy - other))
    return jnp.where(energy <= other, own - common * smaller, own * smaller - common)


def split(x: jax.Array, frame: Exponent) -> tuple[jax.Array, jax.Array]:
    """`x * 2 ** frame`, exactly, as a mantissa of about 1 and an exponent. NaN stays NaN."""
    mantissa, exponent = _split(x, frame)
    return mantissa, exponent


@jax.jit(inline=True)
def _split(x: jax.Array, frame: jax.Array) -> tuple[jax.Array, jax.Array]:
    logarithm = jnp.log2(lax.abs(x))
    exponent = clamp(lax.round(logarithm), -_ANY_EXPONENT, _ANY_EXPONENT).astype(np.int32)
    return shifted(x, -exponent), jnp.where(logarithm > -np.inf, exponent + frame, ZERO_EXPONENT)


def accurate_sum(x: jax.Array, add_up: Callable[[jax.Array], jax.Array] = jnp.sum) -> jax.Array:
    """The sum to about an ulp of `sum(|x|)`, however many terms, in whatever order they are added.

    Rounded to multiples of one power of two, the terms add up exactly, and what is left is tiny.
    """
    _, size = split(lax.stop_gradient(jnp.abs(x).sum()), np.int32(0))
    digits = -round(math.log2(epsilon_of(x.dtype)))
    ulp = clamp(size, -_ANY_EXPONENT, _ANY_EXPONENT) + 1 - digits  # as exponents
    coarse = shifted(lax.round(shifted(lax.stop_gradient(x), -ulp)), ulp)
    return add_up(coarse) + add_up(x - coarse)


def scrambled(x: jax.Array) -> jax.Array:
    """A hash of each uint32, far quicker to compile than `jax.random`. The primes are xxHash's."""
    x = (x ^ (x >> 15)) * np.uint32(2654435761)
    return (x ^ (x >> 13)) * np.uint32(2246822519)
