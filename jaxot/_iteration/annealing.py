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
from jaxot._kernel.kinds import is_sampled, may_forbid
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
    if problem.is_full and not may_forbid(*problem[:2]):
        return span  # distances
    costs = problem.costs.survey()

    def widen(bounds: jax.Array) -> jax.Array:
        # With one cost alone below it, a gap may just be the step between integers. Ask for more.
        limit = jnp.maximum(_GAP * jnp.where(bounds[0] == 0, near, bounds[0]), near)
        ceiling = lowest + limit
        below = costs.map(lambda x: jnp.where(x <= ceiling, x, lowest).max(initial=-np.inf))
        return jnp.stack([lax.max(*below) - lowest, bounds[0]])

    start = jnp.stack([jnp.where(span > near, -1, span), jnp.full_like(span, -2)])
    found = loop(lambda bounds: (bounds[0] > bounds[1]) & (bounds[0] < span), widen, start)[0]
    # A full cost's span is a bound, and its survey may miss the highest costs.
    return (
        jnp.where(_GAP * found >= span, span, jnp.maximum(found, 0)) if problem.is_full else found
    )


class _Pace(NamedTuple):
    """How to lower reg. A sharpness is the cost's span over reg."""

    first: float  # the sharpness of the first stage, at most
    warm_up: float  # up to this sharpness, stages cost more than they save
    probe: float  # up to this one, they cost less than a direct attempt that fails
    halvings: int  # from one stage to the next
    slack: float  # a stage's tol, times its sharpness


_SPARSE = _Pace(FIRST_SHARPNESS, WARM_UP_SHARPNESS, 0, 1, 1)
_STORED = _Pace(128, 300, 2500, 2, 2)
_SAMPLED = _Pace(128, 300, 0, 2, 200)


class Annealing(NamedTuple):
    """The stages of a regularised solve: one, or from an accelerated cold start three attempts.

    Some problems are easy at any reg, so a short direct attempt comes first. The second halves its
    way down from the scale of the `ordinary` span. Only if that stalls does a third start from the
    whole span, because its early stages leave noise of that size in the potentials.
    """

    problem: Problem
    options: Options
    ordinary: jax.Array

    @property
    def _pace(self) -> _Pace:
        if not self.problem.is_full:
            return _SPARSE
        return _SAMPLED if is_sampled(*self.problem[:2]) else _STORED

    def schedule(self) -> tuple[Stage, Any, Any]:
        (problem, options, _), no = self, jnp.array(False)
        start = options.init and (*options.init, jnp.ones_like(problem.reg))
        stage = Stage(problem.reg, options.tol, options.max_iter, no, ~no, start)
        if options.init is not None or not options.accelerate:
            return stage, lambda state, last, _: (stage._replace(needed=no, start=None), None), None
        stage = stage._replace(
            max_iter=jnp.where(self._has_stages(), _PROBE_ITERATIONS, stage.max_iter)
        )
        attempt = jnp.int32(1)
        if problem.is_full:
            # A symmetric plan is nearly diagonal, and so easy at any reg.
            probe = stage._replace(warming=no, hasty=self._has_stages() & (not options.symmetric))
            skip = probe.hasty & (problem.extent.span <= self._pace.probe * problem.reg)
            second = self._stage(attempt + 1, problem.reg, no, 0, ~no)
            stage, attempt = jax.tree.map(
                lambda *x: jnp.where(skip, *x), (second, attempt + 1), (probe, attempt)
            )
        return stage, self._following, (attempt, no, no_history(problem))

    def _has_stages(self) -> jax.Array:
        sharp = self.problem.extent.span > self._pace.warm_up * self.problem.reg
        return sharp & (self.options.max_iter > 2 * _PROBE_ITERATIONS)

    def _stage(self, attempt: Any, last_reg: Any, stalled: Any, spent: Any, needed: Any) -> Stage:
        """The stage after one at `last_reg`, or the attempt's first if that was the final reg."""
        (problem, options, ordinary), pace, reg = self, self._pace, self.problem.reg
        span = jnp.where(attempt == 2, ordinary, problem.extent.span)
        steps = jnp.ceil(jnp.log2(span / (pace.first * reg)) / pace.halvings)
        halvings = jnp.where(span > pace.warm_up * reg, jnp.minimum(steps * pace.halvings, 40), 0)
        first = reg * power_of_two(halvings.astype(np.int32), reg.dtype)
        stage_reg = jnp.where(last_reg > reg, last_reg / 2**pace.halvings, first)
        warming, tentative = stage_reg > reg, span < problem.extent.span
        left = jnp.where(stalled & (attempt == 2), 0, options.max_iter - spent)
        max_iter = left >> jnp.where(warming, 2, tentative.astype(np.int32))
        tol = jnp.where(warming, jnp.minimum(pace.slack * stage_reg / span, 0.5), 0)
        stage = Stage(stage_reg, jnp.maximum(options.tol, tol), max_iter, tentative, needed, None)
        return stage._replace(warming=warming, hasty=jnp.array(False)) if problem.is_full else stage

    def _following(self, state: State, last: Stage, notes: Any) -> tuple[Stage, Any]:
        (attempt, stalled, before), control = notes, state.control
        warmed = last.reg > self.problem.reg
        stalled |= (control.status == Status.MAX_ITER) & last.tentative
        succeeded = ~self._has_stages() | (control.status == Status.CONVERGED)
        ended = ~warmed & jnp.where(attempt == 1, succeeded, ~stalled | (attempt == 3))
        # A batch goes through the same regs, and an element that has stalled waits for the third.
        attempt += (~warmed).astype(np.int32)
        stage = self._stage(attempt, last.reg, stalled, control.total, last.needed & ~ended)
        start, before = extrapolated(state, last.reg, before, stage.reg)
        return stage._replace(start=start), (attempt, stalled, before)
