"""One side of a partial solution, as a smooth function once its full points are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.tangents import variation
from jaxot._iteration.problem import Problem
from jaxot._iteration.solution import Solution


class Filled(NamedTuple):
    mean: jax.Array  # its term of the dual objective
    weights: jax.Array  # the plan's marginal
    pinned: jax.Array  # the points whose marginal does not answer to their potential
    level: jax.Array
    potential: jax.Array  # relative to the problem's own weights; at most the level

    @classmethod
    def of(cls, problem: Problem, k: int, solution: Solution, potential: jax.Array) -> "Filled":
        weights, side = ((problem.a, solution.rows), (problem.b, solution.cols))[k]
        reg, log_cap, level = problem.reg, jnp.log(problem.cap(k)), solution.levels[k]
        exponent = (level - potential) / reg
        full = (exponent >= log_cap) & ~side.cut_off
        shares = jnp.exp(jnp.where(full, log_cap, jnp.where(side.cut_off, -np.inf, exponent)))
        held = jnp.where(full, weights * shares, 0)
        rest, free = 1 - held.sum(), jnp.where(full, 0, weights * shares).sum()
        # If the full points have all the mass, the side is a balanced one.
        loose = jnp.minimum(rest, free) > 100 * jnp.finfo(reg.dtype).eps
        correction = reg * jnp.log(jnp.where(loose, rest, 1) / jnp.where(loose, free, 1))
        level += jnp.where(
            loose, correction, variation((lax.stop_gradient(held) * potential).sum())
        )
        lifted, pinned = potential + reg * log_cap, full | ~loose

        marginal = side.weights * side.ratio + lax.stop_gradient(shares) * variation(weights)
        marginal *= jnp.exp(variation(jnp.where(pinned, log_cap, -potential / reg)))
        total = jnp.where(loose, jnp.where(pinned, 0, marginal).sum(), 1)
        room = lax.stop_gradient(total) - variation(jnp.where(pinned, marginal, 0).sum())
        marginal = jnp.where(pinned, marginal, marginal * room / total)
        mean = (held * lifted).sum() + rest * level
        return cls(mean, marginal / marginal.sum(), pinned, level, jnp.where(full, lifted, level))
