"""Reaching a small reg through larger ones, each stage starting from the last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import loop
from jaxot._base.powers import power_of_two
from jaxot._base.status import Status
from jaxot._iteration.control import Stage, State
from jaxot._iteration.problem import Options, Pair, Problem
from jaxot._iteration.sides import Side
from jaxot._kernel.values import bits_per_unit

FIRST_SHARPNESS = 16  # the cost's span over reg, at the first stage
WARM_UP_SHARPNESS = 400  # below this, stages cost more than they save
_PROBE_ITERATIONS = 50
_GAP = 30  # the ratio between neighbouring costs that sets the upper ones apart


def potentials(rows: Side, cols: Side, reg: jax.Array) -> Pair:
    """In cost units, less the reference."""
    return rows.bits / bits_per_unit(reg), cols.bits / bits_per_unit(reg)


def no_history(problem: Problem) -> tuple[Pair, jax.Array]:
    return (jnp.zeros_like(problem.a), jnp.zeros_like(problem.b)), jnp.zeros_like(problem.reg)


def extrapolated(
    state: State, reg: jax.Array, before: tuple[Pair, jax.Array], following: jax.Array
) -> tuple[Any, tuple[Pair, jax.Array]]:
    """A start for the `following` reg, and the next `before`: potentials are nearly linear in reg.

    `before` is the potentials and reg of the stage before this one. A stage that does not lower reg
    starts cold.
    """
    found, (earlier, earlier_reg), warm = potentials(*state[:2], reg), before, following < reg
    stretch = (following - reg) / jnp.where(earlier_reg > reg, reg - earlier_reg, np.inf)
    f, g = (x + (x - old) * stretch for x, old in zip(found, earlier, strict=True))
    f, g, overshoot, reg = (jnp.where(warm, x, 0) for x in (f, g, state.control.factor - 1, reg))
    return (f, g, 1 + 0.9 * overshoot), (found, reg)


def ordinary_span(problem: Problem, reg: jax.Array) -> jax.Array:
    """The span of the costs below the first wide gap. Those above are, in effect, forbidden."""
    lowest, span, near = problem.extent.lowest, problem.extent.span, WARM_UP_SHARPNESS * reg

    def widen(bounds: jax.Array) -> jax.Array:
        # With one cost alone below it, a gap may just be the step between integers. Ask for more.
        limit = jnp.maximum(_GAP * jnp.where(bounds[0] == 0, near, bounds[0]), near)
        ceiling = lowest + limit
        below = problem.costs.map(lambda x: jnp.where(x <= ceiling, x, lowest).max(initial=-np.inf))
        return jnp.stack([lax.max(*below) - lowest, bounds[0]])

    start = jnp.stack([jnp.where(span > near, -1, span), jnp.full_like(span, -2)])
    return loop(lambda bounds: (bounds[0] > bounds[1]) & (bounds[0] < span), widen, start)[0]


class Annealing(NamedTuple):
    """The stages of a regularised solve: one, or from an accelerated cold start three attempts.

    Some problems are easy at any reg, so a short direct attempt comes first. The second halves its
    way down from the scale of the `ordinary` span. Only if that stalls does a third start from the
    whole span, because its early stages leave noise of that size in the potentials.
    """

    problem: Problem
    options: Options
    ordinary: jax.Array

    def schedule(self) -> tuple[Stage, Any, Any]:
        (problem, options, _), no = self, jnp.array(False)
        start = options.init and (*options.init, jnp.ones_like(problem.reg))
        stage = Stage(problem.reg, options.tol, options.max_iter, no, ~no, start)
        if options.init is not None or not options.accelerate:
            return stage, lambda state, last, _: (stage._replace(needed=no, start=None), None), None
        probe = jnp.where(self._has_stages(), _PROBE_ITERATIONS, options.max_iter)
        notes = jnp.int32(1), no, no_history(problem)
        return stage._replace(max_iter=probe), self._following, notes

    def _has_stages(self) -> jax.Array:
        sharp = self.problem.extent.span > WARM_UP_SHARPNESS * self.problem.reg
        return sharp & (self.options.max_iter > 2 * _PROBE_ITERATIONS)

    def _following(self, state: State, last: Stage, notes: Any) -> tuple[Stage, Any]:
        (problem, options, ordinary), (attempt, stalled, before) = self, notes
        reg, control, warmed = problem.reg, state.control, last.reg > problem.reg
        stalled |= (control.status == Status.MAX_ITER) & last.tentative
        succeeded = ~self._has_stages() | (control.status == Status.CONVERGED)
        ended = ~warmed & jnp.where(attempt == 1, succeeded, ~stalled | (attempt == 3))

        # A batch goes through the same regs, and an element that has stalled waits for the third.
        attempt += (~warmed).astype(np.int32)
        span = jnp.where(attempt == 2, ordinary, problem.extent.span)
        halvings = jnp.minimum(jnp.ceil(jnp.log2(span / (FIRST_SHARPNESS * reg))), 40)
        halvings = jnp.where(span > WARM_UP_SHARPNESS * reg, halvings, 0).astype(np.int32)
        stage_reg = jnp.where(warmed, last.reg / 2, reg * power_of_two(halvings, reg.dtype))
        warming, tentative = stage_reg > reg, span < problem.extent.span
        left = jnp.where(stalled & (attempt == 2), 0, options.max_iter - control.total)
        max_iter = left >> jnp.where(warming, 2, tentative.astype(np.int32))
        tol = jnp.maximum(options.tol, jnp.where(warming, stage_reg / span, 0))
        start, before = extrapolated(state, last.reg, before, stage_reg)
        stage = Stage(stage_reg, tol, max_iter, tentative, last.needed & ~ended, start)
        return stage, (attempt, stalled, before)
