"""Stabilisation: placing the frames at the start of a stage, and when the scalings have drifted.

A point's potential, in bits, is `frame + log2(scaling)`. The kernel holds the integer frames, so
the iteration only changes scalings near 1, and stays within the float range at any reg.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, select
from jaxot._base.powers import clamp
from jaxot._base.status import Status
from jaxot._jax.batching import when
from jaxot._jax.xla import everywhere
from jaxot._marginals.marginal import Marginal
from jaxot._marginals.side import Side
from jaxot._operators.energy import FORBIDDEN_ENERGY, LARGEST_ENERGY
from jaxot._operators.kernel import Kernel
from jaxot._sinkhorn.options import Options, Start
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.state import Control, Mode, Stage, State

_LARGEST_FRAME = int(LARGEST_ENERGY) // 4  # beyond it, an energy that matters may have saturated
_OUT_OF_RANGE_BITS = 36  # behind a scaling beyond this, the product may have left the float range

# A frame is left alone if its c-transform, less the frame, lies between these many bits.
# Sinkhorn's update lies at most log2(points) below the c-transform.
_LOWEST_GAP, _HIGHEST_GAP = -24, 48
_HIGHEST_TRIMMED_GAP = 16  # or a kernel that leaves out small entries could leave out a whole row
_ONLY_FORBIDDEN = FORBIDDEN_ENERGY - LARGEST_ENERGY  # no allowed pair gives so high a c-transform

# A dual objective above the highest cost proves that there is no plan. These allow for rounding.
_PROOF_FACTOR, _PROOF_BITS = 1.01, 4


def is_flat(options: Options, kernel: Kernel, reg: jax.Array) -> Flag:
    """Whether the frames stay zero at this reg, as the scalings alone can hold the potentials."""
    return options.serves_value and kernel.is_flat(reg)


def first_state(
    problem: Problem, options: Options, kernel: Kernel, stage: Stage, start: Start
) -> State:
    """The state at which a stage begins: the potentials of `start`, as frames and scalings."""
    bits, flat = problem.cost_range.scale(stage.reg).bits, is_flat(options, kernel, stage.reg)
    (row_marginal, col_marginal), is_symmetric = problem.marginals.sides, options.step.is_symmetric

    def side(marginal: Marginal, potential: jax.Array) -> Side:
        logs = _in_range(potential * bits)
        frame = jnp.where(flat, 0, logs).astype(np.int32)
        # The scaling takes the rest. No useful potential is larger than the span.
        reach = jnp.where(flat, problem.cost_range.span * bits, 1)
        rest = lax.clamp(-reach, logs - frame.astype(bits.dtype), reach)
        new = Side.start(marginal.weights, marginal.masked)
        new = new._replace(frame=frame, scaling=lax.exp2(rest))
        return marginal.retargeted(new, stage.reg, may_reframe=True)

    f, g = _centred(start.potentials, col_marginal.weights, is_symmetric)
    rows = side(row_marginal, f)
    cols = rows if is_symmetric is True else side(col_marginal, g)
    needs_frames = kernel.needs_frames_first(stage.reg, start.is_cold)
    control = Control.start(stage, start.omega).changed(
        drifted=needs_frames & jnp.logical_not(flat), cancels=kernel.has_dear_entries(stage.reg)
    )
    return State(rows, cols, control)


def _centred(potentials: Pair, b: jax.Array, is_symmetric: Flag) -> Pair:
    """Potentials of the same plan, with `f == g` for the symmetric step, and else `b @ g == 0`."""
    f, g = potentials
    mean = (b * g).sum()
    if is_symmetric is False:
        return f + mean, g - mean
    return select(is_symmetric, ((f + g) / 2,) * 2, (f + mean, g - mean))


def stabilised(
    problem: Problem, options: Options, kernel: Kernel, reg: jax.Array, state: State
) -> State:
    """Absorb the scalings into the frames. If that may not be enough, take c-transforms too."""
    rows, cols, control = state.rows, state.cols, state.control
    in_doubt = rows.has_drifted(_OUT_OF_RANGE_BITS) | cols.has_drifted(_OUT_OF_RANGE_BITS)
    # A c-transform also finds the points that forbidden pairs cut off.
    in_doubt |= (control.n_iter == 0) | problem.forbids
    control = control.changed(drifted=False, cancels=kernel.has_dear_entries(reg))
    state = state._replace(rows=rows.absorbed(), cols=cols.absorbed(), control=control)
    return when(in_doubt, lambda: _transformed(problem, options, kernel, reg, state), state)


class _Transform(NamedTuple):
    """A side after a c-transform, and the two potentials in bits, which are dual feasible."""

    side: Side
    own: jax.Array
    other: jax.Array


def _transformed(
    problem: Problem, options: Options, kernel: Kernel, reg: jax.Array, state: State
) -> State:
    """Move each frame near the c-transform of the other side, so that no row underflows.

    A solve that is then seen to have no plan, or to be beyond the dtype, is told to stop.
    """
    scale, facts = problem.cost_range.scale(reg), problem.facts
    row_marginal, col_marginal = problem.marginals.sides
    # A side that is its own partner takes half of a move, which then acts on both ends of a pair.
    share = jnp.where(options.step.is_symmetric, 0.5, jnp.ones_like(reg))
    highest_gap = _HIGHEST_TRIMMED_GAP if kernel.largest_omitted else _HIGHEST_GAP

    def transform(kernel: Kernel, marginal: Marginal, side: Side, other: Side) -> _Transform:
        logs = other.bits + jnp.log2(other.target)
        bound, cut_off = kernel.c_transform(scale, logs), side.cut_off
        if facts.may_forbid:
            cut_off |= bound > _ONLY_FORBIDDEN
        if facts.may_have_zero_weights and kernel.leaves_out_weightless():
            cut_off |= (marginal.weights == 0) & (lax.abs(bound) > _LARGEST_FRAME / 2)
        gap = _in_range(bound - side.frame.astype(bound.dtype))
        move = jnp.where((gap < _LOWEST_GAP) | (gap > highest_gap), share * gap, 0)
        frame = jnp.where(cut_off, 0, side.frame + move.astype(np.int32))
        side = side._replace(frame=frame, ratio=jnp.ones_like(side.ratio), cut_off=cut_off)
        return _Transform(marginal.retargeted(side, reg, may_reframe=True), bound, logs)

    by_row = transform(kernel, row_marginal, state.rows, state.cols)
    rows = by_row.side
    cols = options.step.dispatch(
        lambda step: (
            rows if step.is_symmetric else transform(kernel.T, col_marginal, state.cols, rows).side
        )
    )

    fits = everywhere(lax.abs(rows.frame) <= _LARGEST_FRAME)
    fits &= everywhere(lax.abs(cols.frame) <= _LARGEST_FRAME)
    # If the frames do not fit, the stage ends with a step that only measures the error.
    control = state.control
    last_step = control.changed(out_of_range=True, max_iter=control.n_iter, mode=Mode.MEASURE.value)
    control = select(fits, control.changed(out_of_range=False), last_step)
    if facts.may_forbid and problem.marginals.is_balanced:
        dual = _mean(rows, by_row.own) + _mean(cols, by_row.other)
        highest = (problem.cost_range.highest - scale.reference) * scale.bits
        has_no_plan = problem.forbids & (dual > _PROOF_FACTOR * highest + _PROOF_BITS)
        ended = control.changed(
            status=Status.INFEASIBLE.value, error=np.inf, cancels=False, out_of_range=False
        )
        control = select(has_no_plan, ended, control)
    return state._replace(rows=rows, cols=cols, control=control)


def _mean(side: Side, potential: jax.Array) -> jax.Array:
    """`target @ potential`. It is inf if a point with mass is cut off, as its potential may be."""
    terms = side.target * jnp.where(side.cut_off, np.inf, potential)
    return jnp.where(side.target > 0, terms, 0).sum()


def _in_range(bits: jax.Array) -> jax.Array:
    return clamp(bits, -2 * _LARGEST_FRAME, 2 * _LARGEST_FRAME)
