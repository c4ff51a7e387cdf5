"""Partial transport's choice of which mass moves: the cheapest, up to a cap on each point."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.batching import loop

_MOST_STEPS = 80


def shares(level: jax.Array, bits: jax.Array, cap: jax.Array) -> jax.Array:
    return jnp.minimum(jnp.exp2(jnp.minimum(level - bits, 120)), cap)


def water_level(bits: jax.Array, weights: jax.Array, cap: jax.Array, guess: Any) -> jax.Array:
    """The level at which `weights @ shares(level, bits, cap)` is 1, or as near as it gets."""
    slack, live = 4 * jnp.finfo(bits.dtype).eps, weights > 0
    low = jnp.where(live, bits, np.inf).min()
    high = jnp.where(live, bits, -np.inf).max() + jnp.log2(cap)
    guess = jnp.where((cap * weights.sum() > 1 + slack) & jnp.isfinite(guess), guess, high)

    def improve(state: Any) -> Any:
        level, low, high, count, _ = state
        own = shares(level, bits, cap)
        total, free = ((weights * x).sum() for x in (own, jnp.where(own < cap, own, 0)))
        low, high = jnp.where(total < 1, level, low), jnp.where(total < 1, high, level)
        # Newton's step is exact if no point crosses its cap. Where many do, bisection is faster.
        newton, middle = level + jnp.log2(1 + (1 - total) / free), (low + high) / 2
        trusted = (newton > low) & (newton < high) & ((count < 4) | (count % 2 == 1))
        done = ~(jnp.abs(total - 1) > slack) | ~((low < middle) & (middle < high))
        following = jnp.where(done, level, jnp.where(trusted, newton, middle))
        return following, low, high, count + 1, done

    start = jnp.clip(guess, low, high), low, high, jnp.int32(0), jnp.array(False)
    level = loop(lambda state: ~state[4] & (state[3] < _MOST_STEPS), improve, start)[0]
    return jnp.where(live.any(), level, 0)
