"""Annealing: reaching a small reg through stages at larger ones.

Each stage divides reg by a constant factor, solves to a loose tolerance, and starts the next. The
kernel's `Annealing` has the numbers. A solve makes up to three attempts, each of which ends with a
stage at the problem's own reg:

1. DIRECT. Some problems are easy at any reg, so a short attempt without annealing comes first. It
   is skipped after a coarse start. Alternating steps also skip it on a problem no sharper than the
   kernel's `unprobed_sharpness`, where annealing takes too few stages for the attempt to pay.
2. ORDINARY. Anneal from the scale of the ordinary costs, as if those above a wide gap were inf.
3. WHOLE. Anneal from the scale of all the costs. This runs only if there is such a gap, and an
   ORDINARY stage has stalled or spent its share of the iterations. It comes last because its early
   stages leave rounding of that size in the potentials.

The next reg never depends on how a stage ended. So a batch with one cost goes through the same
regs, and can share one kernel.
"""

import enum
import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Flag, select
from jaxot._base.powers import power_of_two
from jaxot._base.status import Status
from jaxot._jax.batching import aligned, batch_max, loop, where_active
from jaxot._marginals.side import Side
from jaxot._operators.kernel import Annealing, Kernel
from jaxot._sinkhorn import frames, sampling
from jaxot._sinkhorn.extrapolation import Reached, extrapolated
from jaxot._sinkhorn.loop import iterate
from jaxot._sinkhorn.options import Options, Start
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.solution import potentials_of
from jaxot._sinkhorn.state import Control, Stage, State

EASY_SHARPNESS = 16  # the costs' span over reg, at which a cold start converges in a few steps
_MOST_HALVINGS = 40
_LOOSEST_TOL = 0.5


class _Attempt(enum.IntEnum):
    DIRECT = 1
    ORDINARY = 2
    WHOLE = 3


class _NextStage(NamedTuple):
    """What the loop over stages carries."""

    reg: jax.Array
    attempt: jax.Array
    is_needed: jax.Array  # False once this element of a batch has its answer
    has_stalled: jax.Array  # in the ORDINARY attempt
    start: Start
    earlier: Reached  # the last stage's potentials, from which the one after this is extrapolated
    state: State  # at which the last stage ended


def is_easy(problem: Problem, options: Options) -> Flag:
    """A distance's plan from a measure to itself is nearly diagonal, and so easy at any reg."""
    return problem.facts.is_self_distance and options.step.is_symmetric


def run_stages(
    problem: Problem,
    options: Options,
    kernel: Kernel,
    start: Start,
    coarse_reg: jax.Array | None = None,
) -> State:
    """The state at which the last stage ends.

    If `start` comes from a coarser problem, annealing begins at `coarse_reg`, which it solved.
    """

    def begin(stage: Stage, start: Start, earlier_iter: jax.Array) -> State:
        if coarse_reg is not None and kernel.draws_pairs():
            # Cells that are too wide for the problem's reg leave some points' potentials far off.
            is_doubtful = (earlier_iter == 0) & (coarse_reg > problem.reg)
            start = replace(start, is_cold=start.is_cold | is_doubtful)
        state = frames.first_state(problem, options, kernel, stage, start)
        state = state._replace(control=state.control.changed(earlier_iter=earlier_iter))
        if not sampling.applies(problem, options, kernel):
            return state
        # A solve that has needed an earlier stage, or a coarse problem, has proved slow.
        return sampling.with_checkpoint(state, (earlier_iter > 0) | (coarse_reg is not None))

    may_anneal = options.accelerate and (start.may_be_cold or coarse_reg is not None)
    if not may_anneal or is_easy(problem, options) is True:
        stage = Stage(
            problem.reg, options.tol, options.max_iter, gives_up_on_stall=options.gives_up_on_stall
        )
        return iterate(problem, options, kernel, stage.reg, begin(stage, start, jnp.int32(0)))

    schedule = _Schedule.of(problem, options, kernel.annealing, start)

    def run(now: _NextStage) -> _NextStage:
        stage = schedule.stage(now)
        first = begin(stage, now.start, now.state.control.total_iter)
        first = where_active(now.is_needed, first, now.state)
        return schedule.after(now, stage, iterate(problem, options, kernel, stage.reg, first))

    first = schedule.first(start, coarse_reg, _blank(problem, options, kernel))
    return loop(lambda now: batch_max(now.is_needed), run, aligned(first, problem)).state


def _blank(problem: Problem, options: Options, kernel: Kernel) -> State:
    """A state of the right type, after no iterations."""
    rows, cols = (Side.start(side.weights, side.masked) for side in problem.marginals.sides)
    state = State(rows, cols, Control.blank(problem.reg.dtype))
    samples = sampling.applies(problem, options, kernel)
    return sampling.with_checkpoint(state, False) if samples else state


class _Schedule(NamedTuple):
    problem: Problem
    options: Options
    annealing: Annealing
    anneals: jax.Array  # if not, the DIRECT attempt is the only one, and gets all the iterations

    @classmethod
    def of(
        cls, problem: Problem, options: Options, annealing: Annealing, start: Start
    ) -> "_Schedule":
        is_sharp = problem.cost_range.span > annealing.direct_sharpness * problem.reg
        has_time = options.max_iter > 2 * annealing.direct_iterations
        is_hard = is_sharp & jnp.logical_not(is_easy(problem, options))
        return cls(problem, options, annealing, is_hard & has_time & start.is_cold)

    def first(self, start: Start, coarse_reg: jax.Array | None, blank: State) -> _NextStage:
        problem, unprobed = self.problem, self.annealing.unprobed_sharpness
        direct = problem.reg, jnp.int32(_Attempt.DIRECT)
        ordinary = jnp.int32(_Attempt.ORDINARY)
        if coarse_reg is not None:
            reg, attempt = self._snapped(coarse_reg), ordinary
        elif unprobed:
            is_mild = problem.cost_range.span <= unprobed * problem.reg
            annealed = self._first_reg(ordinary), ordinary
            reg, attempt = select(self._gives_up_direct & is_mild, annealed, direct)
        else:
            reg, attempt = direct
        start = replace(start, is_cold=jnp.asarray(start.is_cold), may_be_cold=True)
        nothing = Reached.nothing(problem.marginals.weights)
        return _NextStage(reg, attempt, jnp.array(True), jnp.array(False), start, nothing, blank)

    def stage(self, now: _NextStage) -> Stage:
        """The tolerance and the iterations for a stage at `now.reg`."""
        problem, options, annealing = self.problem, self.options, self.annealing
        is_direct, is_last = now.attempt == _Attempt.DIRECT.value, now.reg <= problem.reg
        span = self._span(now.attempt)
        may_stall = problem.facts.may_forbid and span < problem.cost_range.span
        loose_tol = jnp.minimum(annealing.slack * now.reg / span, _LOOSEST_TOL)

        # Each stage leaves iterations for those that may follow it. An element of a batch that has
        # stalled takes none until the WHOLE attempt.
        waits = now.has_stalled & (now.attempt == _Attempt.ORDINARY.value)
        left = jnp.where(waits, 0, options.max_iter - now.state.control.total_iter)
        max_iter = jnp.where(is_last, jnp.where(may_stall, left // 2, left), left // 4)
        return Stage(
            reg=now.reg,
            tol=jnp.maximum(options.tol, jnp.where(is_last, 0, loose_tol)),
            max_iter=jnp.where(is_direct & self.anneals, annealing.direct_iterations, max_iter),
            is_rough=~is_last & annealing.costly_products,
            gives_up_on_stall=may_stall,
            gives_up_if_slow=is_direct & self._gives_up_direct,
        )

    def after(self, now: _NextStage, stage: Stage, end: State) -> _NextStage:
        """What follows the `stage` that began as `now` and came to the state `end`."""
        status, is_last = end.control.status, now.reg <= self.problem.reg
        has_stalled = now.has_stalled | (stage.gives_up_on_stall & (status == Status.MAX_ITER))
        has_failed = jnp.where(
            now.attempt == _Attempt.DIRECT.value,
            self.anneals & (status != Status.CONVERGED),
            has_stalled & (now.attempt == _Attempt.ORDINARY.value),
        )
        attempt = now.attempt + is_last.astype(np.int32)
        lower = self._snapped(now.reg / 2**self.annealing.halvings)
        reg = jnp.where(is_last, self._first_reg(attempt), lower)

        last = Reached(potentials_of(end.rows, end.cols, now.reg), now.reg)
        start, earlier = extrapolated(now.earlier, last, end.control.omega, reg)
        start = replace(start, is_cold=jnp.array(False), may_be_cold=True)
        is_needed = now.is_needed & (~is_last | has_failed)
        return _NextStage(reg, attempt, is_needed, has_stalled, start, earlier, end)

    @property
    def _gives_up_direct(self) -> jax.Array:
        """Whether the DIRECT attempt ends as soon as it is slow. A symmetric one seldom is."""
        alternates = jnp.logical_not(self.options.step.is_symmetric)
        return self.anneals & alternates & self.annealing.costly_products

    def _span(self, attempt: jax.Array) -> jax.Array:
        """The span of the costs that this attempt anneals from."""
        problem = self.problem
        if not problem.facts.may_forbid:
            return problem.cost_range.span
        is_ordinary = attempt == _Attempt.ORDINARY.value
        return jnp.where(is_ordinary, problem.ordinary_span, problem.cost_range.span)

    def _first_reg(self, attempt: jax.Array) -> jax.Array:
        """The problem's reg times a power of the factor, so that the stages end exactly there."""
        annealing, reg, span = self.annealing, self.problem.reg, self._span(attempt)
        stages = jnp.ceil(jnp.log2(span / (annealing.first_sharpness * reg)) / annealing.halvings)
        halvings = annealing.halvings * jnp.minimum(stages, _MOST_HALVINGS // annealing.halvings)
        halvings = jnp.where(span > annealing.direct_sharpness * reg, halvings, 0)
        return reg * power_of_two(halvings.astype(np.int32), reg.dtype)

    def _snapped(self, reg: jax.Array) -> jax.Array:
        """Within half a step of the problem's reg, a stage of its own does not pay."""
        half_a_step = math.sqrt(2**self.annealing.halvings)
        return jnp.where(reg > half_a_step * self.problem.reg, reg, self.problem.reg)
