"""Long steps on a large full cost, proposed by a sparse sample of its plan.

Each pass over the cost also draws a few pairs for each point. Those, over a faint rank-one floor,
are a model of the plan. Sinkhorn scales the model onto the marginals that the plan has, and then
onto those that it should have. The second scaling is the step, so at the solution it is zero.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import batch_max, loop, unless_resting
from jaxot._base.powers import clamp, shifted
from jaxot._iteration.control import Control, Stage, State
from jaxot._iteration.problem import Options, Problem
from jaxot._iteration.sides import Side
from jaxot._kernel.draws import Draws
from jaxot._kernel.kernel import Product, Products
from jaxot._layouts.layout import take

_SLOW, _PLATEAU = 0.35, 0.9  # an error over the one before it
_MOST_TRUST = 16
_MODEL_ITERATIONS = 300
_LONGEST_LEAP = 12  # in nats, beyond the plain step
_FLOOR = 0.1  # the floor's mass, in points: about that of a link too weak to be drawn


class Guard(NamedTuple):
    """Where a plain step would have led. A leap that ends lower in the dual objective is undone."""

    rows: Side
    cols: Side
    error: jax.Array  # before the leap; inf if the step was plain
    trust: jax.Array  # the share of a proposal to take; 0 until plain steps have proved slow

    @classmethod
    def start(cls, rows: Side, cols: Side, slow: Any) -> "Guard":
        dtype = rows.scaling.dtype
        return cls(rows, cols, jnp.asarray(np.inf, dtype), jnp.asarray(slow, dtype))


def _rise(old: Side, new: Side, softness: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The change in a side's term of the dual objective, and the size of what it adds up."""
    change = jnp.log(new.scaling / old.scaling)
    change += (new.frame - old.frame).astype(change.dtype) * np.log(2).item()
    change = jnp.where(old.weights > 0, change, 0)
    size = (old.weights * lax.abs(change)).sum()
    if softness is None:
        return (old.weights * change).sum(), size
    return -jnp.log1p((old.weights * jnp.expm1(-softness * change)).sum()) / softness, size


def _model(drawn: tuple[Draws, Draws], marginals: Any, scalings: Any) -> Products:
    """The sample of a plan with these `marginals`, as a kernel relative to them, and rescaled."""
    inverses = [jnp.where(x >= jnp.finfo(x.dtype).tiny, 1 / x, 0) for x in marginals]
    floor = _FLOOR / sum(map(len, marginals))

    def multiply(k: int, x: jax.Array) -> Product:
        own, other, x = drawn[k], drawn[1 - k], x * scalings[1 - k]
        gathered = (own.shares * take(x * inverses[1 - k], own.cols)).sum(1)
        targets = jnp.zeros_like(gathered).at[other.cols]
        scattered = targets.add(other.shares * x[:, None], mode="promise_in_bounds")
        mean = (gathered + scattered * inverses[k]) / 2
        return Product(scalings[k] * (mean + floor * x.sum()), None)

    return Products(lambda x: multiply(0, x), lambda x: multiply(1, x), True, False)


def _proposal(
    step: Callable[..., Any], problem: Problem, stage: Stage, state: State, drawn: Any, wanted: Any
) -> jax.Array:
    """What the model would multiply the columns' scaling by."""
    rows, cols, control, _ = state
    marginals = rows.weights, cols.weights * cols.ratio
    tol = control.error / 30
    no = jnp.array(False)
    stage = Stage(stage.reg, tol, jnp.where(wanted, _MODEL_ITERATIONS, 0), no, no, None)

    def scale(carry: Any, target: Any) -> Any:
        (scalings, factor), (b, rho, boost) = carry, target
        own = problem._replace(a=rows.weights, b=b, rho=rho)
        K = _model(drawn, marginals, (scalings[0], scalings[1] * boost))
        sides = (
            Side(0 * side.frame, *(jnp.ones_like(x), x, jnp.ones_like(x)), side.cut_off)
            for side, x in ((rows, own.a), (cols, b))
        )
        start = State(next(sides), next(sides), Control.start(stage, factor))
        options = Options(tol, stage.max_iter)
        end = loop(
            lambda state: batch_max(state.control.running),
            lambda state: step(own, options, stage, K, state)[0],
            start,
        )
        return ((end.rows.scaling, end.cols.scaling), end.control.factor), None

    ones = jnp.ones_like(rows.weights), jnp.ones_like(cols.weights)
    rhos = None if problem.rho is None else jnp.stack([problem.rho * np.inf, problem.rho])
    weights, boosts = jnp.stack([marginals[1], cols.weights]), jnp.stack([ones[1], cols.ratio])
    start = ones, jnp.ones_like(tol)
    return lax.scan(scale, start, (weights, rhos, boosts))[0][0][1]


def _judged(state: State, last_error: jax.Array, softness: list[Any]) -> Any:
    """Whether to undo the last leap, and how far to trust the next."""
    rows, cols, control, guard = state
    rises = _rise(guard.rows, rows, softness[0]), _rise(guard.cols, cols, softness[1])
    rise, size = (x + y for x, y in zip(*rises, strict=True))
    noise, leapt = 4 * jnp.finfo(rise.dtype).eps * (1 + size), guard.error < np.inf
    # Near the solution rounding hides the objective, and the error decides.
    undone = leapt & ~((rise > noise) | ((rise > -noise) & (control.error <= guard.error)))
    # On a plateau, mass must cross a gap that is wider than the model's floor lets it see.
    most = jnp.where(control.error > _PLATEAU * guard.error, _MOST_TRUST, jnp.ones_like(rise))
    trust = jnp.where(leapt, jnp.minimum(2 * guard.trust, most), guard.trust)
    trust = jnp.where((trust == 0) & (control.error > _SLOW * last_error), 1, trust)
    return undone, jnp.where(undone, guard.trust / 4, trust)


def sampled_step(
    step: Callable[..., Any],
    problem: Problem,
    options: Options,
    stage: Stage,
    K: Any,
    before: State,
) -> State:
    """A plain `step`. Then the columns leap, or go back if their last leap has not paid."""
    plain_options = dataclasses.replace(options, accelerate=False)
    state, products = step(problem, plain_options, stage, K.drawing(before.control.total), before)
    (rows, cols, control, guard), softness = state, [problem.softness(k, stage.reg) for k in (0, 1)]

    undone, trust = _judged(state, before.control.error, softness)

    # A solve that ends, or only measures once more, must keep the plan that it measured.
    warming = stage.warming is not None and stage.warming
    moves = (control.running & (control.omega > 0)) | (warming & before.control.running)
    wanted = moves & ~undone & (trust > 0) & ((control.error > stage.tol) | warming)
    proposal = _proposal(step, problem, stage, state, [x.draws for x in products], wanted)
    beyond, plain = jnp.log(proposal * cols.ratio), -jnp.log(cols.ratio)
    beyond = jnp.where(jnp.isfinite(beyond), beyond, 0)
    beyond -= (cols.weights * beyond).sum()
    # Where the plain step does most of the work, the rest is mostly the sample's noise.
    wanted &= (cols.weights * (lax.abs(beyond) - lax.abs(plain))).sum() > 0

    def moved(factor: jax.Array) -> Side:
        side = cols._replace(scaling=cols.scaling * factor, ratio=jnp.ones_like(factor))
        return problem.tilted(1, side, stage.reg)

    back = shifted(guard.cols.scaling / cols.scaling, guard.cols.frame - cols.frame)
    leap = jnp.where(wanted, clamp(trust * beyond, -_LONGEST_LEAP, _LONGEST_LEAP), 0)
    factor = jnp.where(undone, back, jnp.exp(leap) / cols.ratio)
    guard = Guard(rows, moved(1 / cols.ratio), jnp.where(wanted, control.error, np.inf), trust)
    cols = jax.tree.map(lambda new, old: jnp.where(moves, new, old), moved(factor), cols)
    # With no kernel to rebuild, new frames are free.
    drifted = control.running & (rows.has_drifted() | cols.has_drifted())
    control = control.changed(drifted=control.drifted | drifted)
    return State(rows, cols, control, unless_resting(before.control.running, guard, before.guard))
