"""Exact powers of two, which carry numbers far outside a float's range.

At a small reg the kernel spans thousands of binary orders of magnitude. Holding the exponents as
integers makes shifting them exact, where a float32 logarithm of that size keeps three digits.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

ZERO_EXPONENT = -(2**29)


def clamp(x: jax.Array, low: float, high: float) -> jax.Array:
    """`jnp.clip` between constants, in a tenth of the time to trace."""
    return lax.clamp(np.asarray(low, x.dtype), x, np.asarray(high, x.dtype))


def _float32_power(exponent: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type((exponent + 127) << 23, np.float32)


@jax.jit(static_argnums=1, inline=True)
def power_of_two(exponent: jax.Array, dtype: np.dtype) -> jax.Array:
    """`2 ** exponent`. It flushes to zero, and saturates early so that sums stay finite."""
    if dtype == np.float32:
        return _float32_power(clamp(exponent, -127, 110))
    # A TPU cannot reinterpret 64 bits, so build the power from float32 ones.
    exponent = clamp(exponent, -1016, 1006)
    eighth, rest = (_float32_power(x).astype(dtype) for x in (exponent >> 3, exponent & 7))
    return lax.integer_pow(eighth, 8) * rest


def shifted(x: jax.Array, exponent: jax.Array) -> jax.Array:
    """`x * 2 ** exponent`, in two halves, because one power saturates too soon."""
    half = exponent >> 1
    return x * power_of_two(half, x.dtype) * power_of_two(exponent - half, x.dtype)


@jax.jit(inline=True)
def gibbs(exponent: jax.Array | int, energy: jax.Array) -> jax.Array:
    """`2 ** (exponent - energy)` to a few ulp, for an integer exponent and a float energy."""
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


@jax.jit(inline=True)
def split(x: jax.Array, frame: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`x * 2 ** frame`, exactly, as a mantissa of about 1 and an exponent. NaN stays NaN."""
    logarithm = jnp.log2(lax.abs(x))
    exponent = clamp(lax.round(logarithm), -2000, 2000).astype(np.int32)
    return shifted(x, -exponent), jnp.where(logarithm > -np.inf, exponent + frame, ZERO_EXPONENT)


def accurate_sum(x: jax.Array, add_up: Callable[[jax.Array], jax.Array] = jnp.sum) -> jax.Array:
    """The sum to about an ulp of `sum(|x|)`, however many terms, in whatever order they are added.

    Rounded to multiples of one power of two, the terms add up exactly, and what is left is tiny.
    """
    size = lax.stop_gradient(jnp.abs(x).sum())
    exponent = clamp(split(size, np.int32(0))[1], -2000, 2000) + 1 - jnp.finfo(x.dtype).nmant
    coarse = shifted(lax.round(shifted(lax.stop_gradient(x), -exponent)), exponent)
    return add_up(coarse) + add_up(x - coarse)


def scrambled(x: jax.Array) -> jax.Array:
    """A hash of each uint32, far quicker to compile than `jax.random`."""
    x = (x ^ (x >> 15)) * np.uint32(2654435761)
    return (x ^ (x >> 13)) * np.uint32(2246822519)
