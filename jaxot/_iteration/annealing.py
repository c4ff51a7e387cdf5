"""Reaching a small reg through larger ones, each stage starting from the last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.batching import select, while_any
from jaxot._base.powers import power_of_two
from jaxot._base.status import Status
from jaxot._iteration.iteration import Iterate, Options, Setting, iterate
from jaxot._iteration.stopping import Budget
from jaxot._kernel.values import bits_per_unit

Potentials = tuple[jax.Array, jax.Array]

FIRST_SHARPNESS = 16  # the cost's span over reg, at the first stage
_WARM_UP_SHARPNESS = 400  # below this, stages cost more than they save
_PROBE_ITERATIONS = 50
_GAP = 30  # the ratio between neighbouring costs that sets the upper ones apart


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


def ordinary_span(setting: Setting, reg: jax.Array) -> jax.Array:
    """The span of the costs below the first wide gap. Those above are, in effect, forbidden."""
    span, near = setting.extent.span, _WARM_UP_SHARPNESS * reg

    def widen(state: Any) -> Any:
        # With one cost alone below it, a gap may just be the step between integers. Ask for more.
        limit = jnp.maximum(_GAP * jnp.where(state[0] == 0, near, state[0]), near)
        excess = setting.costs.map(lambda cost: cost - setting.extent.lowest)
        below = excess.map(lambda x: jnp.where(x <= limit, x, 0).max(initial=0))
        found = jnp.maximum(*below)
        return found, (found > state[0]) & (found < span)

    sharp = span > near
    return lax.while_loop(lambda state: state[1], widen, (jnp.where(sharp, -1, span), sharp))[0]


def _halvings(span: jax.Array, reg: jax.Array) -> jax.Array:
    halvings = jnp.minimum(jnp.ceil(jnp.log2(span / (FIRST_SHARPNESS * reg))), 40)
    return jnp.where(span > _WARM_UP_SHARPNESS * reg, halvings, 0).astype(jnp.int32)


def _anneal(
    setting: Setting, ordinary: jax.Array, reg: jax.Array, budget: Budget, options: Options
) -> Iterate:
    """Solve at `reg` from a cold start, in up to three attempts.

    Some problems are easy at any reg, so a short direct attempt comes first. The second halves its
    way down from the scale of the `ordinary` span. Only if that stalls does a third start from the
    whole span, because its early stages leave noise of that size in the potentials.
    """
    cold, span = Path.start(setting), setting.extent.span
    second_ends = 1 + _halvings(ordinary, reg)
    third_ends = second_ends + 1 + _halvings(span, reg)
    has_stages = (span > _WARM_UP_SHARPNESS * reg) & (budget.max_iter > 2 * _PROBE_ITERATIONS)

    def stage(carry: Any) -> Any:
        index, path, last, done, stalled = carry
        probing, third = index == 0, index > second_ends
        ends = jnp.where(probing, 0, jnp.where(third, third_ends, second_ends))
        left = jnp.maximum(ends - index, 0)
        stage_reg, warming = reg * power_of_two(left, reg.dtype), left > 0
        tentative = ~probing & ~third & (ordinary < span)
        sits_out = done | (stalled & ~third)

        remaining = budget.max_iter - last.n_iter
        max_iter = jnp.where(
            warming, remaining >> 2, jnp.where(tentative, remaining >> 1, remaining)
        )
        max_iter = jnp.where(probing & has_stages, _PROBE_ITERATIONS, max_iter)
        loose = jnp.where(warming, stage_reg / jnp.where(third, span, ordinary), 0)
        allowed = Budget(
            jnp.maximum(budget.tol, loose), jnp.where(sits_out, 0, max_iter), tentative
        )
        state = iterate(setting, path.predict(stage_reg), stage_reg, allowed, path.omega, options)

        gave_up = (state.status == Status.MAX_ITER) & tentative
        ended = jnp.where(probing, ~has_stages | (state.status == Status.CONVERGED), ~warming)
        path = select(warming, path.extended(state, stage_reg), cold)
        last = select(sits_out, last, state._replace(n_iter=last.n_iter + state.n_iter))
        return index + 1, path, last, done | (ended & ~gave_up & ~sits_out), stalled | gave_up

    carry = jnp.int32(0), cold, Iterate.blank(setting), jnp.array(False), jnp.array(False)
    return while_any(lambda carry: ~carry[3], stage, carry)[2]


def solve_from(
    setting: Setting,
    start: Potentials | None,
    ordinary: jax.Array,
    reg: jax.Array,
    budget: Budget,
    options: Options,
) -> Iterate:
    """Anneal a cold start if accelerated. Otherwise iterate at `reg` alone."""
    if start is None and options.accelerate:
        return _anneal(setting, ordinary, reg, budget, options)
    cold = Path.start(setting)
    return iterate(setting, start or cold.at, reg, budget, cold.omega, options)
