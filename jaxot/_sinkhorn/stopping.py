"""One iteration: take a step, then decide whether the stage ends, and what the next step is.

The status rests on a measured error. A plain alternating step meets the row marginals exactly, so
the error that it measures on the columns is the whole error of the plan. After an over-relaxed step
the rows are off too, by an amount that is only estimated. So when a stage seems ready to end, it
takes a plain step, and ends only if that step confirms it. The symmetric step measures the rows,
and counts their error for both sides.

A stage ends on a plain step whose products can be trusted (see `_Doubts`), if

- the error is within tol, and nothing asks for overtime (`_has_converged`);
- the best error so far has stopped falling, at the level of rounding (`_is_at_noise`); or
- the iterations have run out, or the stage has stalled and cut its own `max_iter`. If that last
  step cannot be trusted, one more only measures.

*Overtime* is iterating on although the error is within tol: for the sake of light points, or
towards a goal from `links.py`. Each has a limit on the one count, `Control.overtime`.

A stage that ends so is CONVERGED if the error is within tol. If not, it is PRECISION_LIMIT at the
level of rounding, and MAX_ITER above it. `links.resumed` may reopen a converged stage, with a goal.

There are three other ways out:

- A stage that `gives_up_if_slow` ends on any slow step whose error is above tol.
- `frames.py` ends a stage that it proves INFEASIBLE.
- If the frames are out of range, one more step measures, and the status is PRECISION_LIMIT.

A stage's status steers the schedule and names a failure. `solution.py` decides whether the *solve*
has converged. The error of the last plan must be within tol, the dtype must resolve its value and
hold its frames, and no point may be left without a partner.

`_marginals/side.py` defines a side's fields, and `_operators/kernel.py` frames and products.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base import progress
from jaxot._base.arrays import epsilon
from jaxot._base.status import Status, status_if
from jaxot._jax.batching import where_active
from jaxot._jax.xla import everywhere
from jaxot._marginals.marginal import Marginals
from jaxot._marginals.side import DRIFT_BITS, Side
from jaxot._operators.kernel import Products
from jaxot._sinkhorn import links
from jaxot._sinkhorn.state import RUNNING, Control, Mode, State
from jaxot._sinkhorn.steps import ALTERNATING, MeasuredSide, Step

_PROGRESS = 0.99  # an error is a new best if it is below this share of the old best
_NOISE_ULPS = 200  # an error below this many ulps of 1 may be rounding alone
_NOISE_PATIENCE = 60  # iterations without a new best, at such an error, before the stage ends
_STALL_PATIENCE = 150  # the same at any error, in a stage that `gives_up_on_stall`

# A point of little weight hardly shows in the L1 error, but its potential is a gradient all the
# same. So while some column's marginal is off by more than a factor of `1 + _WORST_OVER_TOL * tol`,
# a stage goes on, for at most `_LIGHT_POINTS_OVERTIME` iterations.
_WORST_OVER_TOL, _LIGHT_POINTS_OVERTIME = 1000, 30

# Much of an over-relaxed error is an oscillation, which one plain step removes. So once the error
# is within `_NEAR_TOL * tol`, every `_TRIAL_PERIOD`-th step is plain.
_NEAR_TOL, _TRIAL_PERIOD = 30, 6

_OMITTED_OVER_TOL = 1 / 8  # the share of a point's mass that a kernel may leave out, over tol

# A stage that `gives_up_if_slow` does so at an error that is above tol, above `_LARGE_ERROR`, and
# above `_SLOW_RATE` times the error before it.
_SLOW_RATE, _LARGE_ERROR = 0.75, 0.05


@dataclasses.dataclass(frozen=True)
class Method:
    """How to iterate. All of it is fixed in the compiled program."""

    step: Step = ALTERNATING
    relaxes: bool = True  # whether omega adapts
    tries_plain_steps: bool = False  # to end early, which pays if products are costly
    drift_bits: int = DRIFT_BITS  # how far a scaling may move before the frames must
    largest_omitted: float = 0.0  # the largest entry of the kernel that its products leave out
    shows_progress: bool = False


class _Doubts(NamedTuple):
    """Reasons not to trust a step's products. `cancels` is no reason if they were the exact ones.

    `loop.py` builds the kernel again on drift, or when `cancels` calls for the other products.
    """

    drifted: jax.Array  # they may have left the float range, or left out entries that matter
    cancels: jax.Array  # the fast products lose digits by cancellation


def iteration(
    method: Method, marginals: Marginals, reg: jax.Array, K: Products, state: State
) -> tuple[State, tuple[MeasuredSide, ...]]:
    """The next state, and the products that the step took."""
    before = state.control
    rows, cols, measured = method.step(marginals, reg, K, state)
    error, doubts = method.step.error(cols, before.step_omega), _doubts(K, measured, method)
    if method.largest_omitted:
        error += omitted_error(method.largest_omitted, rows, cols)
        omits_too_much = _omits_too_much(method.largest_omitted, before.tol, rows, cols)
        doubts = doubts._replace(drifted=doubts.drifted | omits_too_much)
    if K.relative_error is not None:
        error += approximation_error(K.relative_error, error)

    control = _next_control(method, K.exact, before, cols, error, doubts)
    if method.largest_omitted:  # only such a kernel may approximate its entries too
        control = control.changed(product_error=0 if K.relative_error is None else K.relative_error)
    control = where_active(before.is_running, control, before)
    if method.shows_progress:
        progress.tick(control.n_iter, control.error, reg)
    return state._replace(rows=rows, cols=cols, control=control), measured


def omitted_error(largest_omitted: float, rows: Side, cols: Side) -> jax.Array:
    """The most that the entries which a kernel leaves out could add to the two marginals."""
    return 2 * largest_omitted * rows.vector.sum() * cols.vector.sum()


def approximation_error(relative_error: jax.Array, error: jax.Array) -> jax.Array:
    """The most that this relative error in each entry of a kernel could add to the two marginals.

    Each marginal has a mass of at most `1 + error`.
    """
    return 2.01 * relative_error * (1 + jnp.minimum(error, 2))


def _omits_too_much(largest_omitted: float, tol: jax.Array, rows: Side, cols: Side) -> jax.Array:
    """Whether the entries that are left out could matter to some point, however light it is."""
    for_row = rows.scaling.max() * cols.vector.sum()
    for_col = cols.scaling.max() * rows.vector.sum()
    allowed = jnp.maximum(_OMITTED_OVER_TOL * tol, epsilon(tol))
    return largest_omitted * jnp.maximum(for_row, for_col) > allowed


def _doubts(K: Products, measured: tuple[MeasuredSide, ...], method: Method) -> _Doubts:
    drifted = cancels = jnp.array(False)
    for side, product in measured:
        if K.flat is not True:
            drifted |= jnp.logical_not(K.flat) & side.has_drifted(method.drift_bits)
        if product.rank_one is not None:
            # Exact products report whether the fast ones would cancel. They ask for a margin, so
            # that a solve does not switch to and fro between the two.
            cancels |= ~everywhere(side.cut_off | product.is_safe(margin=K.exact))
    return _Doubts(drifted, cancels)


@jax.jit(inline=True, static_argnums=(0, 1))  # traced once, for all forms of the products
def _next_control(
    method: Method, is_exact: bool, before: Control, cols: Side, error: jax.Array, doubts: _Doubts
) -> Control:
    error = jnp.maximum(error, epsilon(error) / 4)  # a smaller one cannot be measured
    is_best = error < _PROGRESS * before.best_error
    seen = _Seen(
        n_iter=jnp.minimum(before.n_iter + 1, before.max_iter),
        error=error,
        best_error=jnp.where(is_best, error, before.best_error),
        since_best=jnp.where(is_best, 0, before.since_best + 1),
    )

    is_trusted = ~doubts.drifted if is_exact else ~doubts.drifted & ~doubts.cancels
    is_confirmed = (before.mode == Mode.PLAIN.value) & is_trusted
    # A step that only measures is a stage's last, since no update can follow it.
    may_end = is_confirmed | (before.mode == Mode.MEASURE.value)
    is_done = _has_converged(method.step, before, seen, cols) | _is_at_noise(seen)
    ends = may_end & (is_done | (seen.n_iter == before.max_iter))
    # The schedule has another attempt to follow a stage that gives up here.
    is_slow = error > jnp.maximum(_SLOW_RATE * before.error, _LARGE_ERROR)
    ends |= before.gives_up_if_slow & is_slow & (error > before.tol)

    status = status_if(_is_at_noise(seen), Status.PRECISION_LIMIT, Status.MAX_ITER)
    status = status_if(error <= before.tol, Status.CONVERGED, status)
    status = status_if(before.out_of_range, Status.PRECISION_LIMIT, status)

    # A stage that has stalled gets one more step, which is plain, to end on.
    has_stalled = before.gives_up_on_stall & (seen.since_best >= _STALL_PATIENCE)
    max_iter = jnp.where(
        has_stalled, jnp.minimum(seen.n_iter + 1, before.max_iter), before.max_iter
    )
    relaxation = before.relaxation
    if method.relaxes:
        relaxation = method.step.relaxation_after(before, error)
    is_overtime = (error <= before.tol) | (before.goal < np.inf)

    return before.changed(
        status=jnp.where(ends, status, RUNNING),
        mode=_next_mode(method, before, seen, max_iter, relaxation.omega),
        max_iter=max_iter,
        overtime=before.overtime + is_overtime.astype(np.int32),
        drifted=doubts.drifted & ~ends,
        cancels=doubts.cancels & ~ends,
        **seen._asdict(),
        **relaxation._asdict(),
    )


class _Seen(NamedTuple):
    """The control's record of the errors, once this step is counted."""

    n_iter: jax.Array
    error: jax.Array
    best_error: jax.Array
    since_best: jax.Array


def _wanted_error(control: Control) -> jax.Array:
    """tol, or the tighter goal from `links.py` until the overtime for that goal is spent."""
    goal = jnp.where(control.overtime < links.MOST_OVERTIME, control.goal, np.inf)
    return jnp.minimum(control.tol, goal)


def _has_converged(step: Step, before: Control, seen: _Seen, cols: Side) -> jax.Array:
    """Whether the error is small enough, and the potentials, which it may hide, are good too."""
    light_points_are_near = cols.is_within(1 + _WORST_OVER_TOL * before.tol)
    light_points_are_near |= before.overtime >= _LIGHT_POINTS_OVERTIME
    # The first alternating step leaves the columns' potentials as they started.
    has_updated_columns = step.is_symmetric | (before.n_iter > 0)
    potentials_are_good = before.is_rough | (light_points_are_near & has_updated_columns)
    return (seen.error <= _wanted_error(before)) & potentials_are_good


def _is_at_noise(seen: _Seen) -> jax.Array:
    """Whether the best error has stopped falling, at a level that rounding explains."""
    is_small = seen.best_error < _NOISE_ULPS * epsilon(seen.error)
    return is_small & (seen.since_best >= _NOISE_PATIENCE)


def _next_mode(
    method: Method, before: Control, seen: _Seen, max_iter: jax.Array, omega: jax.Array
) -> jax.Array:
    """The next step is plain if the stage might end on it, and over-relaxed otherwise."""
    wanted = _wanted_error(before)
    might_end = (seen.error <= wanted) | _is_at_noise(seen) | (seen.n_iter + 1 >= max_iter)
    if method.tries_plain_steps:
        might_end |= (seen.error < _NEAR_TOL * wanted) & (seen.n_iter % _TRIAL_PERIOD == 0)
    mode = jnp.where(might_end | (omega == 1), Mode.PLAIN.value, Mode.RELAXED.value)
    return jnp.where(seen.n_iter < max_iter, mode, Mode.MEASURE.value)
