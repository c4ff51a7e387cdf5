"""Small tools for deciding what a derivative sees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


@jax.custom_jvp
def variation(x: jax.Array) -> jax.Array:
    """Exactly zero, with the derivative of `x`. Safer than `x - stop_gradient(x)`."""
    # A constant would be unbatched under vmap, and JAX needs a value batched like its tangent.
    return jnp.where(False, x, 0)


variation.defjvp(lambda primals, tangents: (variation(*primals), tangents[0]))


def dependence(inputs: Any, dtype: Any) -> jax.Array:
    """A zero that depends on every float in `inputs`: a NaN in its cotangent reaches them all."""
    floats = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]
    return sum((variation(x).astype(dtype).sum() for x in floats), jnp.zeros((), dtype))


def _nan_if(condition: jax.Array, like: jax.Array) -> jax.Array:
    return jnp.where(condition, jnp.nan, 0).astype(like.dtype)


@jax.custom_vjp
def void_scalar(x: jax.Array, invalid: jax.Array, link: jax.Array) -> jax.Array:
    """`x`, or NaN with a NaN gradient if `invalid`. Masked out of a loss, it spoils nothing."""
    return x + _nan_if(invalid, x)


void_scalar.defvjp(
    lambda x, invalid, link: (x + _nan_if(invalid, x), invalid),
    lambda invalid, cotangent: (cotangent, None, _nan_if(invalid & (cotangent != 0), cotangent)),
)


def void_array(x: jax.Array, invalid: jax.Array, link: jax.Array) -> jax.Array:
    """`x`, or NaN if `invalid`. Unlike `void_scalar`, it has a forward-mode derivative."""
    return x + _nan_if(invalid, x) * (1 + link)


@jax.custom_vjp
def without_derivative(x: jax.Array, link: jax.Array) -> jax.Array:
    """`x`, whose gradient is NaN if anything uses it, and so never a silent zero."""
    return x


without_derivative.defvjp(
    lambda x, link: (without_derivative(x, link), None),
    lambda _, cotangent: (None, _nan_if((cotangent != 0).any(), cotangent)),
)


def divide(x: jax.Array, y: jax.Array) -> jax.Array:
    """`x / y` for positive `y`, whose derivative never forms `y ** 2`, which may underflow."""
    held = lax.stop_gradient(y)
    return x / held / (1 + variation(y) / held)
