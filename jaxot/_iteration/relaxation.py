"""Over-relaxation: how far past the plain Sinkhorn step to go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_LARGEST = 1.97
_FARTHEST_DOWN = 100  # keeps the scalings in range
_TRANSIENT = 2  # iterations after a change of factor that say nothing about the rate
_FAST_ENOUGH = 0.3
_PLAIN_HALF_STEPS = 48


def relaxed_factor(ratio: jax.Array, omega: jax.Array) -> jax.Array:
    """What multiplies a scaling whose marginal is `ratio` times its target. 1 if `omega` is 0.

    Near the solution it is `ratio ** -omega`, without the logarithm and exponential. The dual
    objective has a term `log(r) - r` for each point of ratio r. That term is no lower at `1 / r`
    when r is above 1, nor at `(4 - r) / (1 + 2 r)` when r is below. The overshoot goes no further,
    so every step ascends, for any `omega` in [1, 2], with no trial evaluation.
    """
    damping = jnp.minimum(1 + (omega - 1) * (ratio - 1), _FARTHEST_DOWN)
    low = jnp.minimum(ratio, 1)
    factor = 1 / (ratio * jnp.maximum(damping, (1 + 2 * low) / (4 - low)))
    return jnp.where(omega > 0, factor, 1)


class Relaxation(NamedTuple):
    """The factor, and the window of iterations over which its effect is being measured."""

    factor: jax.Array
    age: jax.Array
    first_error: jax.Array

    @classmethod
    def start(cls, omega: jax.Array) -> "Relaxation":
        return cls(omega, jnp.zeros_like(omega), jnp.ones_like(omega))

    def cycled(self, n_iter: jax.Array) -> "Relaxation":
        """For half steps, whose error shrinks by `1 - omega * mu` for each mu in (0, 1].

        The product over a cycle stays below 1, and is 5.6 times as fast as plain at a small mu.
        """
        length = jnp.where(n_iter % 16 == 0, 60, jnp.where(n_iter % 4 == 0, 6, 1))
        return self._replace(
            factor=jnp.where(n_iter < _PLAIN_HALF_STEPS, 1, length).astype(self.factor.dtype)
        )

    def observe(self, error: jax.Array) -> "Relaxation":
        """Move towards the factor that Young's theory of SOR finds best for the observed rate."""
        omega, age = self.factor, self.age + 1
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
