"""Exact powers of two, which carry numbers far outside a float's range.

At a small reg the kernel spans thousands of binary orders of magnitude. Holding the exponents as
integers makes shifting them exact, where a float32 logarithm of that size keeps three digits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

ZERO_EXPONENT = -(2**29)
_HEADROOM = 18


def power_of_two(exponent: jax.Array, dtype: np.dtype) -> jax.Array:
    """`2 ** exponent`. It flushes to zero, and saturates early so that sums stay finite."""
    info = jnp.finfo(dtype)
    bias = info.maxexp - 1
    biased = jnp.clip(exponent, -bias, info.maxexp - _HEADROOM) + bias
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, dtype)


def gibbs(exponent: jax.Array | int, energy: jax.Array) -> jax.Array:
    """`2 ** (exponent - energy)` to a few ulp, for an integer exponent and a float energy."""
    whole = lax.stop_gradient(jnp.ceil(energy))
    return jnp.exp2(whole - energy) * power_of_two(exponent - whole.astype(jnp.int32), energy.dtype)


def excess(
    energy: jax.Array, other: jax.Array, own: jax.Array | int, common: jax.Array | int
) -> jax.Array:
    """`own * 2 ** -energy - common * 2 ** -other`, in units of the larger power.

    Equal terms give exactly 0, as padding needs. Subtracting two products would not, once the
    compiler fuses one of them into the subtraction.
    """
    smaller = jnp.exp2(-jnp.abs(energy - other))
    return jnp.where(energy <= other, own - common * smaller, own * smaller - common)


def split(x: jax.Array, frame: jax.Array | int = 0) -> tuple[jax.Array, jax.Array]:
    """`x * 2 ** frame` as a mantissa of magnitude in [1, 2) and an exponent. NaN stays NaN."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, f"int{info.bits}")
    biased = (bits >> info.nmant) & (2 * info.maxexp - 1)
    exponent = biased - (info.maxexp - 1)
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype) + 0 * x
    return jnp.where(biased == 0, 0, mantissa), jnp.where(
        biased == 0, ZERO_EXPONENT, exponent.astype(jnp.int32) + frame
    )
