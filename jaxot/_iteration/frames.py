"""Choosing the frames: at the start of a stage, and when the scalings have drifted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import when
from jaxot._base.powers import clamp
from jaxot._base.status import Status, status_if
from jaxot._iteration.control import RUNNING, Control, Stage, State
from jaxot._iteration.problem import Options, Problem, everywhere
from jaxot._iteration.sampling import Guard
from jaxot._iteration.sides import Side
from jaxot._kernel.kinds import is_sampled
from jaxot._kernel.values import FORBIDDEN_ENERGY

_LARGEST_FRAME = 2**26
_SAFE_BITS, _SHARP_BITS = 48, 2000  # spans at which no row underflows, and at which some may well
_LOST_BITS = 36  # behind a scaling beyond this, the product may have left the float range


def begun(problem: Problem, options: Options, stage: Stage, flat: Any, earlier: Any) -> State:
    """The state that a stage starts from. If `flat`, its frames are zero and stay so."""
    bits, start = problem.scale(stage.reg)[1], stage.start

    def side(k: int, weights: jax.Array) -> Side:
        ones, frame = jnp.ones_like(weights), jnp.zeros(len(weights), np.int32)
        fresh = Side(
            frame, ones, weights, ones, ones < 0 if problem.real is None else ~problem.real[k]
        )
        if start is not None:
            shift = (
                problem.b * ((start[1] - start[0]) / 2 if options.symmetric else start[1])
            ).sum()
            potential = _in_range((start[k] + (shift, -shift)[k]) * bits)
            frame = jnp.where(flat, 0, potential).astype(np.int32)
            reach = jnp.where(flat, problem.extent.span * bits, 1)
            rest = lax.clamp(-reach, potential - frame.astype(bits.dtype), reach)
            fresh = fresh._replace(frame=frame, scaling=lax.exp2(rest))
        return problem.tilted(k, fresh, stage.reg, may_reframe=True)

    rows, factor = side(0, problem.a), jnp.ones_like(bits) if start is None else start[2]
    dear = not problem.pattern.is_cheap and problem.extent.top > problem.costs[1] + stage.reg
    drifted = ~flat
    if problem.is_full:
        # A repair takes two passes. Where iterations are cheaper, let one of them show the need.
        limit = _SAFE_BITS if is_sampled(*problem[:2]) else _SHARP_BITS
        drifted = problem.extent.forbids | (start is None and problem.extent.span * bits > limit)
    control = Control.start(stage, factor, earlier=earlier, drifted=drifted, cancels=dear)
    cols = rows if options.symmetric else side(1, problem.b)
    leaps = is_sampled(*problem[:2]) and options.accelerate and not options.symmetric
    leaps &= problem.mass is None
    return State(rows, cols, control, Guard.start(rows, cols, earlier > 0) if leaps else None)


def renewed(problem: Problem, options: Options, stage: Stage, kernels: Any, state: State) -> State:
    """Absorb the scalings into the frames. If the products may have left the range, repair them."""
    rows, cols, control, guard = state
    lost = rows.has_drifted(_LOST_BITS) | cols.has_drifted(_LOST_BITS)
    lost |= (control.n_iter == 0) | problem.extent.forbids
    control = control.changed(drifted=False, cancels=kernels[0].is_dear(stage.reg))
    state = State(rows.absorbed(), cols.absorbed(), control, guard)
    return when(lost, lambda: _repaired(problem, options, stage, kernels, state), state)


def _repaired(
    problem: Problem, options: Options, stage: Stage, kernels: Any, state: State
) -> State:
    """Bring every potential within a product's reach, and stop a solve that cannot succeed."""
    (rows, cols, control, guard), (reference, bits) = state, problem.scale(stage.reg)

    def moved(k: int, side: Side, other: Side) -> tuple[Side, jax.Array, jax.Array]:
        logs = other.bits + jnp.log2(other.weights)
        bound = kernels[k].in_bits(reference, bits).c_transform(logs)
        cut_off = side.cut_off | (bound > 0.75 * FORBIDDEN_ENERGY)
        gap = _in_range(bound - side.frame.astype(bound.dtype))
        # The exact update lies at most log2(points) below the bound. A side that is its own
        # partner goes half way.
        move = jnp.where(~cut_off & ((gap < -24) | (gap > 48)), gap / (1 + options.symmetric), 0)
        frame, unknown = side.frame + move.astype(np.int32), jnp.ones_like(side.ratio)
        side = Side(frame, side.scaling, side.weights, unknown, cut_off)
        return problem.tilted(k, side, stage.reg, may_reframe=True), bound, logs

    rows, bound, logs = moved(0, rows, cols)
    cols = rows if options.symmetric else moved(1, cols, rows)[0]
    in_range = [everywhere(lax.abs(side.frame) <= _LARGEST_FRAME) for side in (rows, cols)]
    status = status_if(in_range[0] & in_range[1], RUNNING, Status.PRECISION_LIMIT)
    if problem.rho is None and problem.mass is None:
        # These potentials are dual feasible, so no feasible plan costs less than their mean.
        dual = sum(
            jnp.where(side.weights > 0, side.weights * jnp.where(side.cut_off, np.inf, x), 0).sum()
            for side, x in ((rows, bound), (cols, logs))
        )
        unbounded = dual > 1.01 * (problem.extent.highest - reference) * bits + 4
        status = status_if(problem.extent.forbids & unbounded, Status.INFEASIBLE, status)
    goes_on = status == RUNNING
    error, cancels = jnp.where(goes_on, control.error, np.inf), goes_on & control.cancels
    return State(rows, cols, control.changed(status=status, error=error, cancels=cancels), guard)


def _in_range(bits: jax.Array) -> jax.Array:
    return clamp(bits, -2 * _LARGEST_FRAME, 2 * _LARGEST_FRAME)
