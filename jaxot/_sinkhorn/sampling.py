"""Long steps on a large full cost, proposed by a sparse model of its plan.

A pass over a large cost is slow, and plain Sinkhorn needs many. So each pass also picks a few pairs
for each point: its heaviest ones, and a draw from the rest. One iteration is then:

1. Take a plain step, which updates the rows, measures the error and picks the pairs.
2. If the last iteration took a long step, judge it: see `_has_not_paid`. If it has failed and the
   stage goes on, the columns go back to the plain update that the last iteration would have made,
   and 3 and 4 have no effect.
3. Make a *model* of the plan from those pairs, and solve the problem on the model, which is cheap:
   see `model.py`. The change in the model's column potentials is the *proposal*.
4. Move the columns by their plain update, plus `trust` times what the proposal adds to that. This
   addition is the *long step*. It is left out if the plain update is the larger, and within tol
   unless the stage is rough.

The rows follow in the next plain step. The error and the status come from step 1 alone, so a poor
sample can cost time but not accuracy.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, epsilon, select
from jaxot._base.powers import clamp, shifted
from jaxot._jax.batching import where_active
from jaxot._marginals.marginal import Marginal, Marginals, SmoothMarginal
from jaxot._marginals.side import CAPPED_BITS, Side
from jaxot._operators.kernel import DrawingProducts, Kernel
from jaxot._sinkhorn.model import Model, Wanted, column_scaling
from jaxot._sinkhorn.options import Options
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.state import Checkpoint, Control, Mode, State
from jaxot._sinkhorn.stopping import Method, iteration

# Rates, each an error over the one before it. Long steps begin once a plain step's rate is above
# `_SLOW`. They grow longer than proposed only while their own rate is above `_PLATEAU`.
_SLOW, _PLATEAU = 0.35, 0.9
_MOST_TRUST = 16
_LARGEST_ERROR = 2.01  # between two marginals of mass 1. Beyond it, a product has overflowed.

_MODEL_ERROR = 1 / 30  # of the plan's error. A closer fit would only fit the sample's noise.
_LONGEST_STEP = 40  # in `log(scaling)`, beyond the plain update: well within float32
# This kernel is computed in each pass, so new frames cost little. With scalings beyond this many
# bits, the next step could find that its tiles had left out too much, and be wasted.
_EARLY_DRIFT_BITS = 8


def applies(problem: Problem, options: Options, kernel: Kernel) -> bool:
    """Whether this solve's alternating steps are sampled ones, on products that can draw."""
    is_smooth = all(isinstance(side, SmoothMarginal) for side in problem.marginals.sides)
    may_alternate = options.step.is_symmetric is not True
    return kernel.draws_pairs() and options.accelerate and may_alternate and is_smooth


def with_checkpoint(state: State, is_slow: Flag) -> State:
    """At the start of a stage. Long steps begin at once if the problem `is_slow` for plain ones."""
    dtype = state.rows.scaling.dtype
    trust = jnp.asarray(is_slow).astype(dtype)
    checkpoint = Checkpoint(state.rows, state.cols, jnp.asarray(np.inf, dtype), trust)
    return state._replace(checkpoint=checkpoint)


def without_long_step(state: State) -> State:
    """After a step of another kind, there is no long step left to judge or to undo."""
    if state.checkpoint is None:
        return state
    error = jnp.full_like(state.checkpoint.error, np.inf)
    return state._replace(checkpoint=state.checkpoint._replace(error=error))


def sampled_iteration(
    method: Method, marginals: Marginals, reg: jax.Array, K: DrawingProducts, before: State
) -> State:
    """The four steps above."""
    assert before.checkpoint is not None
    last, was_running = before.checkpoint, before.control.is_running

    # 1. The last iteration's step 4 has updated the columns and set their ratio to 1, so this moves
    # only the rows. A long step may take a scaling far, which is harmless up to CAPPED_BITS. Steps
    # on a lattice may have come before, whose over-relaxation ends here.
    plain = dataclasses.replace(method, relaxes=False, drift_bits=CAPPED_BITS)
    mode = jnp.maximum(before.control.mode, Mode.PLAIN.value)
    before = before._replace(control=before.control.changed(omega=1, mode=mode))
    state, (by_row, by_col) = iteration(
        plain, marginals, reg, K.drawing(before.control.total_iter), before
    )
    rows, cols, control = state.rows, state.cols, state.control

    # 2.
    is_undone = _has_not_paid(marginals, reg, last, state)
    trust = _next_trust(last, control.error, before.control.error, is_undone)

    # A solve that ends, or only measures once more, must keep the plan whose error it reports. A
    # rough stage reports nothing, so it takes one more step for the next stage's sake.
    moves = control.updates | (control.is_rough & was_running)
    goes_far = moves & ~is_undone & (trust > 0) & _allows_long_step(control)

    # 3. Step 1 has met the rows' target, so that is their marginal. Changes are in `log(scaling)`,
    # up to a constant that the rows would undo.
    assert by_row.product.draws and by_col.product.draws
    model = Model.of(by_row.product.draws, by_col.product.draws, (rows.target, cols.marginal))
    plain_change = -jnp.log(cols.ratio)
    beyond_plain = _proposal(model, marginals, reg, state, goes_far) - plain_change
    beyond_plain = jnp.where(jnp.isfinite(beyond_plain), beyond_plain, 0)
    beyond_plain -= (cols.target * beyond_plain).sum()
    # If the plain update does most of the work, the rest is mostly the sample's noise.
    goes_far &= (cols.target * (lax.abs(beyond_plain) - lax.abs(plain_change))).sum() > 0

    # 4.
    def cols_times(factor: jax.Array) -> Side:
        side = cols._replace(scaling=cols.scaling * factor, ratio=jnp.ones_like(factor))
        return marginals.sides[1].retargeted(side, reg)

    further = jnp.where(goes_far, clamp(trust * beyond_plain, -_LONGEST_STEP, _LONGEST_STEP), 0)
    moved = cols_times(jnp.where(is_undone, _over(last.cols, cols), jnp.exp(further) / cols.ratio))
    # The rows' next update will about undo their partners' move. Going there now changes no result,
    # but puts their frames where the next kernel needs them.
    undoing = jnp.exp(-model.row_means(further))
    following = jnp.where(is_undone, _over(last.rows, rows), undoing) * rows.scaling
    new_rows, new_cols = select(moves, (rows._replace(scaling=following), moved), (rows, cols))

    error = jnp.where(goes_far, control.error, np.inf)
    checkpoint = where_active(
        was_running, Checkpoint(rows, cols_times(1 / cols.ratio), error, trust), last
    )
    has_drifted = new_rows.has_drifted(_EARLY_DRIFT_BITS) | new_cols.has_drifted(_EARLY_DRIFT_BITS)
    drifted = control.drifted | (control.is_running & has_drifted)
    return State(new_rows, new_cols, control.changed(drifted=drifted), checkpoint)


def _over(old: Side, new: Side) -> jax.Array:
    """The factor that takes the `new` scaling back to the `old` potential."""
    return shifted(old.scaling / new.scaling, old.frame - new.frame)


def _proposal(
    model: Model, marginals: Marginals, reg: jax.Array, state: State, is_wanted: jax.Array
) -> jax.Array:
    """The change in the columns' `log(scaling)` that solves the problem on the model.

    The model's marginals are not quite the plan's. So it is asked to change its own by the factors
    that the plan's are off by. At the solution those are 1, and the change is 0 whatever was drawn.
    """
    a, b = model.row_sums(), model.T.row_sums() / state.cols.ratio
    by_row, by_col = (_smooth(side).elasticity(reg) for side in marginals.sides)
    tol = jnp.where(is_wanted, _MODEL_ERROR * state.control.error, np.inf)
    v = column_scaling(model, Wanted(a, by_row), Wanted(b * (a.sum() / b.sum()), by_col), tol)
    return (1 + by_col) * jnp.log(v)  # v is also the change in a penalised side's target


def _allows_long_step(control: Control) -> jax.Array:
    """Whether the stage has use for a long step, and iterations left in which to undo it.

    A rough stage needs neither. The next stage starts from its last step, and measures anew.
    """
    is_needed, can_be_undone = control.error > control.tol, control.n_iter + 1 < control.max_iter
    has_not_overflowed = control.error <= _LARGEST_ERROR
    return has_not_overflowed & (control.is_rough | (is_needed & can_be_undone))


def _smooth(marginal: Marginal) -> SmoothMarginal:
    assert isinstance(marginal, SmoothMarginal)
    return marginal


def _has_not_paid(marginals: Marginals, reg: jax.Array, last: Checkpoint, now: State) -> jax.Array:
    """Whether a long step was taken, and has left the dual objective below the checkpoint's.

    The checkpoint has the old rows and the columns' plain update. `now` has the long step and the
    rows' update after it. Both plans have just had one side updated, so both have mass 1, and the
    objectives differ only in the two marginals' terms.
    For fixed marginals, that is `a @ df + b @ dg`.
    """
    rise = size = jnp.zeros_like(reg)
    olds, news = (last.rows, last.cols), (now.rows, now.cols)
    for marginal, old, new in zip(marginals.sides, olds, news, strict=True):
        change = jnp.log(new.scaling / old.scaling)  # of `potential / reg`
        change += (new.frame - old.frame).astype(change.dtype) * math.log(2)
        change = jnp.where(old.target > 0, change, 0)
        rise += _smooth(marginal).rise(old.target, change, reg)
        size += (old.target * lax.abs(change)).sum()
    # Near the solution, rounding hides the rise, and the marginal error decides.
    noise = 4 * epsilon(reg) * (1 + size)
    has_paid = (rise > noise) | ((rise > -noise) & (now.control.error <= last.error))
    return last.went_far & ~has_paid


def _next_trust(
    last: Checkpoint, error: jax.Array, previous_error: jax.Array, is_undone: jax.Array
) -> jax.Array:
    """Trust is 0 until plain steps prove slow, and then 1. A failure quarters it.

    A success doubles it, up to 1, or up to `_MOST_TRUST` on a plateau.
    """
    # On a plateau, mass must cross a gap that the model's floor makes look narrower than it is.
    most = jnp.where(error > _PLATEAU * last.error, _MOST_TRUST, jnp.ones_like(error))
    trust = jnp.where(last.went_far, jnp.minimum(2 * last.trust, most), last.trust)
    trust = jnp.where((trust == 0) & (error > _SLOW * previous_error), 1, trust)
    return jnp.where(is_undone, last.trust / 4, trust)
