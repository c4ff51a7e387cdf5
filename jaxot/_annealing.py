"""Reaching a small reg through larger ones, each stage starting from the last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxot._batching import select, while_any
from jaxot._iteration import Iterate, Options, Setting, iterate
from jaxot._powers import power_of_two
from jaxot._status import Status
from jaxot._values import bits_per_unit

Potentials = tuple[jax.Array, jax.Array]

FIRST_SHARPNESS = 16  # the cost's span over reg, at the first stage
_WARM_UP_SHARPNESS = 400  # below this, stages cost more than they save
_PROBE_ITERATIONS = 50


def potentials(state: Iterate, reg: jax.Array) -> Potentials:
    """In cost units, less the reference."""
    return state.rows.bits / bits_per_unit(reg), state.cols.bits / bits_per_unit(reg)


class Path(NamedTuple):
    """The potentials at the last reg and their slope along reg: they are nearly linear in it."""

    reg: jax.Array
    at: Potentials
    slope: Potentials
    omega: jax.Array

    @classmethod
    def start(cls, setting: Setting) -> "Path":
        cold = jnp.zeros_like(setting.a), jnp.zeros_like(setting.b)
        zero = jnp.zeros((), setting.a.dtype)
        return cls(zero, cold, cold, zero + 1)

    def predict(self, reg: jax.Array) -> Potentials:
        return jax.tree.map(lambda x, slope: x + slope * (reg - self.reg), self.at, self.slope)

    def extended(self, state: Iterate, reg: jax.Array) -> "Path":
        at = potentials(state, reg)
        run = jnp.where(self.reg > reg, reg - self.reg, jnp.inf)
        slope = jax.tree.map(lambda new, old: (new - old) / run, at, self.at)
        return Path(reg, at, slope, 1 + 0.9 * (state.omega - 1))


def anneal(
    setting: Setting,
    start: Potentials | None,
    reg: jax.Array,
    tol: jax.Array,
    max_iter: jax.Array,
    options: Options,
) -> Iterate:
    """Solve at `reg`. An accelerated cold start at a small reg halves its way down to it.

    Some problems are easy at any reg, so a short direct attempt comes first.
    """
    cold = Path.start(setting)
    if start is not None or not options.accelerate:
        return iterate(setting, start or cold.at, reg, tol, max_iter, cold.omega, options)
    span = setting.extent.span
    halvings = jnp.minimum(jnp.ceil(jnp.log2(span / (FIRST_SHARPNESS * reg))), 40)
    halvings = jnp.where(span > _WARM_UP_SHARPNESS * reg, halvings, 0).astype(jnp.int32)
    warms_up = (halvings > 0) & (max_iter > 2 * _PROBE_ITERATIONS)

    def stage(carry: Any) -> Any:
        index, path, last, done = carry
        probing, left = index == 0, jnp.maximum(halvings + 1 - index, 0)
        warming = ~probing & (left > 0)
        stage_reg = jnp.where(warming, reg * power_of_two(left, reg.dtype), reg)
        stage_tol = jnp.where(warming, jnp.maximum(tol, stage_reg / span), tol)
        budget = jnp.where(warming, (max_iter - last.n_iter) >> 2, max_iter - last.n_iter)
        budget = jnp.where(done, 0, jnp.where(probing & warms_up, _PROBE_ITERATIONS, budget))
        state = iterate(
            setting, path.predict(stage_reg), stage_reg, stage_tol, budget, path.omega, options
        )
        state = state._replace(n_iter=last.n_iter + state.n_iter)
        finished = jnp.where(probing, ~warms_up | (state.status == Status.CONVERGED), ~warming)
        path = select(probing, path, path.extended(state, stage_reg))
        return index + 1, path, select(done, last, state), done | finished

    carry = jnp.int32(0), cold, Iterate.blank(setting), jnp.array(False)
    return while_any(lambda carry: ~carry[3], stage, carry)[2]
