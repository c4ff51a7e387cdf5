"""Long steps on a large full cost, proposed by a sparse sample of its plan.

A pass over a large cost is slow, and plain Sinkhorn needs many. So each pass also draws a few pairs
for each point, which favour the plan's large entries. One iteration is then:

1. Take a plain step, which updates the rows, measures the error and draws the pairs.
2. If the last iteration took a long step, judge it: see `_has_not_paid`. If it has failed and the
   stage goes on, the columns go back to the plain update that the last iteration would have made,
   and 3 and 4 have no effect.
3. Make a *model* of the plan from the drawn pairs, and solve the problem on the model, which is
   cheap. The change in the model's column potentials is the *proposal*.
4. Move the columns by their plain update, plus `trust` times what the proposal adds to that. This
   addition is the *long step*. It is left out if the plain update is the larger, and within tol
   unless the stage is rough.

The rows follow in the next plain step. The error and the status come from step 1 alone, so a poor
sample can cost time but not accuracy.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, epsilon, select, tiny
from jaxot._base.powers import clamp, shifted
from jaxot._jax.batching import aligned, batch_max, light_loop, where_active
from jaxot._marginals.marginal import Marginal, Marginals, SmoothMarginal
from jaxot._marginals.side import CAPPED_BITS, Side
from jaxot._operators.draws import Draws
from jaxot._operators.kernel import DrawingProducts, Kernel, Multiply, Product, Products
from jaxot._operators.sparse.layout import take
from jaxot._sinkhorn.options import Options
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.state import Checkpoint, Control, Stage, State
from jaxot._sinkhorn.stopping import Method, iteration

# Rates, each an error over the one before it. Long steps begin once a plain step's rate is above
# `_SLOW`. They grow longer than proposed only while their own rate is above `_PLATEAU`.
_SLOW, _PLATEAU = 0.35, 0.9
_MOST_TRUST = 16
_LARGEST_ERROR = 2.01  # between two marginals of mass 1. Beyond it, a product has overflowed.

# On sharp plans in many dimensions, solving the model takes a third of each iteration. A heavier
# blanket, shorter steps and a looser fit of the model are no faster.
_MODEL_ITERATIONS = 300
_MODEL_ERROR = 1 / 30  # of the plan's error. A closer fit would only fit the sample's noise.
_LONGEST_STEP = 12  # in `log(scaling)`, beyond the plain update
_BLANKET = 0.1  # over `n + m`, the mass of the model's blanket: about a pair too light to draw
# A long step may make a light pair matter, so each drawn pair gets this share of its point's mass.
_ADDED_SHARE = 1e-3


def applies(problem: Problem, options: Options, kernel: Kernel) -> bool:
    """Whether this solve's alternating steps are sampled ones."""
    is_smooth = all(isinstance(side, SmoothMarginal) for side in problem.marginals.sides)
    may_alternate = options.step.is_symmetric is not True
    return kernel.draws_pairs() and options.accelerate and may_alternate and is_smooth


def with_checkpoint(state: State, is_slow: Flag) -> State:
    """At the start of a stage. Long steps begin at once if the problem `is_slow` for plain ones."""
    dtype = state.rows.scaling.dtype
    trust = jnp.asarray(is_slow).astype(dtype)
    checkpoint = Checkpoint(state.rows, state.cols, jnp.asarray(np.inf, dtype), trust)
    return state._replace(checkpoint=checkpoint)


def sampled_iteration(
    method: Method, marginals: Marginals, reg: jax.Array, K: Products, before: State
) -> State:
    """The four steps above."""
    assert isinstance(K, DrawingProducts) and before.checkpoint is not None
    last, was_running = before.checkpoint, before.control.is_running

    # 1. The last iteration's step 4 has updated the columns and set their ratio to 1, so this moves
    # only the rows. A long step may take a scaling far, which is harmless up to CAPPED_BITS.
    plain = dataclasses.replace(method, relaxes=False, drift_bits=CAPPED_BITS)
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
    model = _SampledPlan.of(by_row.product.draws, by_col.product.draws, rows.target, cols.marginal)
    plain_change = -jnp.log(cols.ratio)
    beyond_plain = jnp.log(_proposal(model, marginals, reg, state, goes_far) * cols.ratio)
    beyond_plain = jnp.where(jnp.isfinite(beyond_plain), beyond_plain, 0)
    beyond_plain -= (cols.target * beyond_plain).sum()
    # If the plain update does most of the work, the rest is mostly the sample's noise.
    goes_far &= (cols.target * (lax.abs(beyond_plain) - lax.abs(plain_change))).sum() > 0

    # 4.
    def cols_times(factor: jax.Array) -> Side:
        side = cols._replace(scaling=cols.scaling * factor, ratio=jnp.ones_like(factor))
        return marginals.sides[1].retargeted(side, reg)

    further = jnp.where(goes_far, clamp(trust * beyond_plain, -_LONGEST_STEP, _LONGEST_STEP), 0)
    back = shifted(last.cols.scaling / cols.scaling, last.cols.frame - cols.frame)
    moved = cols_times(jnp.where(is_undone, back, jnp.exp(further) / cols.ratio))
    moved = select(moves, moved, cols)

    error = jnp.where(goes_far, control.error, np.inf)
    checkpoint = where_active(
        was_running, Checkpoint(rows, cols_times(1 / cols.ratio), error, trust), last
    )
    # This kernel is computed in each pass, so new frames cost nothing: ask for them early.
    drifted = control.drifted | (control.is_running & (rows.has_drifted() | moved.has_drifted()))
    return State(rows, moved, control.changed(drifted=drifted), checkpoint)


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
    # On a plateau, mass must cross a gap that the model's blanket makes look narrower than it is.
    most = jnp.where(error > _PLATEAU * last.error, _MOST_TRUST, jnp.ones_like(error))
    trust = jnp.where(last.went_far, jnp.minimum(2 * last.trust, most), last.trust)
    trust = jnp.where((trust == 0) & (error > _SLOW * previous_error), 1, trust)
    return jnp.where(is_undone, last.trust / 4, trust)


class _SampledPlan(NamedTuple):
    """The model: a sparse estimate of a plan P. Here a and b are its marginals, not its targets.

    The pairs that row i drew stand for `P[i] / a[i]`, and those that column j drew for
    `P[:, j] / b[j]`, each with `_ADDED_SHARE` more. The model is the mean of the two estimates,
    plus a thin *blanket* in the shape of `outer(a, b)`, which keeps it connected.
    """

    by_row: Draws
    by_col: Draws
    a: jax.Array
    b: jax.Array

    @classmethod
    def of(cls, by_row: Draws, by_col: Draws, a: jax.Array, b: jax.Array) -> "_SampledPlan":
        by_row, by_col = (
            x._replace(shares=jnp.where(x.shares > 0, x.shares + _ADDED_SHARE, 0))
            for x in (by_row, by_col)
        )
        return cls(by_row, by_col, a, b)

    def products(self, scalings: Pair) -> Products:
        """Those of the kernel `model / outer(a, b)`, with its rows and columns rescaled."""
        transposed = _SampledPlan(self.by_col, self.by_row, self.b, self.a)
        return Products(self._times(*scalings), transposed._times(*scalings[::-1]), flat=True)

    def _times(self, left: jax.Array, right: jax.Array) -> Multiply:
        over_a, over_b = (jnp.where(x >= tiny(x), 1 / x, 0) for x in (self.a, self.b))
        blanket = _BLANKET / (len(self.a) + len(self.b))

        def multiply(x: jax.Array) -> Product:
            x = x * right
            from_rows = (self.by_row.shares * take(x * over_b, self.by_row.cols)).sum(1)
            places = jnp.zeros_like(from_rows).at[self.by_col.cols]
            from_cols = places.add(self.by_col.shares * x[:, None], mode="promise_in_bounds")
            return Product(left * ((from_rows + from_cols * over_a) / 2 + blanket * x.sum()))

        return multiply


class _Fit(NamedTuple):
    scalings: Pair
    omega: jax.Array


@jax.named_scope("sampled_model")  # for profiles
def _proposal(
    model: _SampledPlan, marginals: Marginals, reg: jax.Array, state: State, is_wanted: jax.Array
) -> jax.Array:
    """The factor by which the model would multiply the columns' scaling.

    Sinkhorn scales the model twice. The first fit is onto the marginals that the true plan has,
    which takes the sample's noise out of them. The second goes on from there to the marginals that
    the plan should have, and its scaling is the proposal. Each fit stops at `_MODEL_ERROR` times
    the plan's error. So near the solution, where the two goals agree, the proposal is near 1
    whatever was drawn.
    """
    rows, cols, (row_marginal, col_marginal) = state.rows, state.cols, marginals.sides
    stage = Stage(
        reg, _MODEL_ERROR * state.control.error, jnp.where(is_wanted, _MODEL_ITERATIONS, 0)
    )

    def fitted(last: _Fit, goal: tuple[Marginals, jax.Array]) -> tuple[_Fit, None]:
        (own, ratio), (left, right) = goal, last.scalings
        # `iteration` multiplies by this fit's own weights, and `model.b * right` is those weights
        # times `right * ratio`. So the second fit starts from the plan at which the first ended.
        K, (a, b) = model.products((left, right * ratio)), own.weights
        sides = Side.start(a, rows.cut_off), Side.start(b, cols.cut_off)
        end = light_loop(
            lambda state: batch_max(state.control.is_running),
            lambda state: iteration(Method(), own, reg, K, state)[0],
            State(*sides, Control.start(stage, last.omega)),
        )
        return _Fit((end.rows.scaling, end.cols.scaling), end.control.omega), None

    ones = jnp.ones_like(rows.target), jnp.ones_like(cols.target)
    row_marginal = row_marginal.with_weights(rows.target)
    as_it_is = marginals.between(
        _smooth(row_marginal).rigid(), _smooth(col_marginal).with_weights(model.b).rigid()
    )
    as_it_should_be = marginals.between(row_marginal, col_marginal.with_weights(cols.target))
    # A scan, so that the model's loop is compiled once.
    goals = jax.tree.map(
        lambda *x: jnp.stack(x), (as_it_is, ones[1]), (as_it_should_be, cols.ratio)
    )
    fit, _ = lax.scan(fitted, aligned(_Fit(ones, jnp.ones_like(reg)), state), goals)
    return fit.scalings[1]
