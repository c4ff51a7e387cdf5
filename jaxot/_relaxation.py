"""Over-relaxation: how far past the plain Sinkhorn step to go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_LARGEST = 1.97
_TRANSIENT = 2  # iterations after a change of factor that say nothing about the rate
_FAST_ENOUGH = 0.3


def relaxed_factor(ratio: jax.Array, omega: jax.Array) -> jax.Array:
    """What multiplies a scaling whose marginal is `ratio` times its target.

    The dual objective splits into one term for each point. Overshooting a plain step up of `s` by
    at most `s / (1 + s / 3)` cannot lower that term, nor can overshooting a step down by its own
    length. So every step ascends, for any `omega` in [0, 2], with no trial evaluation.
    """
    step = -jnp.log(ratio)
    # Steps down are limited only to keep the scalings in range.
    allowed = 1 / (1 + jnp.maximum(step / 3, -step / 10))
    return jnp.exp(step * jnp.minimum(omega, 1 + allowed))


class Relaxation(NamedTuple):
    """The factor, and the window of iterations over which its effect is being measured."""

    omega: jax.Array
    age: jax.Array
    first_error: jax.Array

    @classmethod
    def start(cls, omega: jax.Array) -> "Relaxation":
        return cls(omega, jnp.zeros_like(omega), jnp.ones_like(omega))

    def observe(self, error: jax.Array) -> "Relaxation":
        """Move towards the factor that Young's theory of SOR finds best for the observed rate."""
        omega, age = self.omega, self.age + 1
        first_error = jnp.where(age == _TRANSIENT, error, self.first_error)
        window = age - _TRANSIENT
        rate = jnp.minimum((error / first_error) ** (1 / jnp.maximum(window, 1)), 1)
        plain_rate = jnp.minimum((rate + omega - 1) ** 2 / (rate * omega**2), 1)
        room = 2 - omega
        # Far from the solution the error stalls whatever the factor, so approach 2 in steps.
        raised = jnp.clip(
            2 / (1 + jnp.sqrt(1 - plain_rate)), omega, jnp.minimum(2 - 0.4 * room, _LARGEST)
        )
        # At or past the best factor, the rate is omega - 1.
        slow = rate > jnp.maximum(omega - 1, _FAST_ENOUGH)
        chosen = jnp.where(slow, raised, jnp.maximum(omega - 0.2 * room, 1))
        due = window >= jnp.maximum(2, 1 / room)
        return Relaxation(jnp.where(due, chosen, omega), jnp.where(due, 0, age), first_error)
