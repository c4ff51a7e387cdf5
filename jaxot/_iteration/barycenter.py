"""Sinkhorn for several plans whose common column marginal is free: it becomes their barycenter.

All is in bits. The state has each plan's column potential and, last, their weighted sum. That is 0,
or when debiased the potential that scales the kernel onto the barycenter on both sides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import progress
from jaxot._base.batching import loop
from jaxot._base.powers import clamp
from jaxot._base.status import Status, status_if
from jaxot._iteration.annealing import FIRST_SHARPNESS
from jaxot._iteration.problem import Options, Problem
from jaxot._kernel.coupling import Coupling, Factors

_RANGE, _LARGEST = 100, 2**26  # in bits: of a product in its frame, and of a potential
_MEMORY, _LONGEST_LEAP = 8, 8
_PATIENCE = 200


class Mixture(NamedTuple):
    problem: Problem  # for its cost and reg
    histograms: jax.Array  # each sums to 1
    weights: jax.Array  # and so do these


class Sweep(NamedTuple):
    following: jax.Array
    histogram: jax.Array
    error: jax.Array
    products: Any  # their logarithms, which frame the next sweep's


def _log_product(plan: Coupling, x: Any, bits: jax.Array, guess: jax.Array) -> jax.Array:
    """`log2(K @ (x * 2 ** bits))`, or else as near to it as `_RANGE` from the guess allows."""
    row, col = (lax.round(clamp(lax.stop_gradient(z), -_LARGEST, _LARGEST)) for z in (guess, bits))
    factors = plan.factors._replace(frames=(-row.astype(np.int32), col.astype(np.int32)))
    product = plan._replace(factors=factors).kernel_product(x * jnp.exp2(clamp(bits - col, -2, 2)))
    return row + jnp.log2(clamp(product, 2.0**-_RANGE, 2.0**_RANGE))


def sweep(mixture: Mixture, debiased: bool, reg: jax.Array, state: jax.Array, guess: Any) -> Sweep:
    """Meet each plan's rows, and then move all their columns to their geometric mean."""
    problem, histograms, weights = mixture
    blank = jnp.zeros_like(state[0])
    factors = Factors((blank, blank), *problem.scale(reg), blank, blank)
    plan = Coupling(problem.pattern, problem.costs, factors)
    count = len(weights) + debiased
    rows = lax.map(lambda x: _log_product(plan, 1, *x), (state[:count], guess[0]))
    own = rows[: len(weights)]
    cols = lax.map(lambda x: _log_product(plan.T, *x), (histograms, -own, guess[1]))
    bar = state[-1] + (weights[:, None] * cols).sum(0)
    marginals = state[:count] + jnp.concatenate([cols, rows[len(weights) :]])
    histogram, marginals = (jnp.exp2(jnp.minimum(x, _RANGE)) for x in (bar, marginals))
    astray = jnp.where(jnp.abs(own - guess[0][: len(own)]) >= _RANGE - 1, histograms, 0)
    errors, last = jnp.abs(marginals - histogram[None]).sum(1), blank
    if debiased:  # only at the last reg, since no later stage could tell stale detail from true
        errors = errors.at[-1].multiply((reg <= problem.reg).astype(errors.dtype))
        last = jnp.where(reg <= problem.reg, (state[-1] + bar - rows[-1]) / 2, 0)
    error = jnp.maximum(errors.max(), jnp.abs(histogram.sum() - 1)) + astray.sum(1).max()
    return Sweep(jnp.concatenate([bar[None] - cols, last[None]]), histogram, error, (rows, cols))


class _History(NamedTuple):
    results: jax.Array  # of the last few sweeps, each flat
    changes: jax.Array  # that they made, weighed by mass
    gram: jax.Array  # of those

    def added(self, place: jax.Array, point: jax.Array, new: Sweep) -> "_History":
        change = ((new.following - point) * jnp.sqrt(new.histogram)[None]).ravel()
        changes = self.changes.at[place].set(change)
        products = jnp.matmul(changes, change, precision="highest")
        gram = self.gram.at[place].set(products).at[:, place].set(products)
        return _History(self.results.at[place].set(new.following.ravel()), changes, gram)


class _State(NamedTuple):
    point: jax.Array
    reg: jax.Array
    last: Sweep  # the best one since the history began
    at: jax.Array  # the point that it was taken at
    history: _History
    known: jax.Array  # how many sweeps it has had
    n_iter: jax.Array
    stale: jax.Array  # sweeps since the best one


def solve(mixture: Mixture, options: Options, debiased: bool) -> tuple[Any, ...]:
    """The state, its sweep, the iterations and the status. reg halves its way down."""
    problem, (count, n) = mixture.problem, mixture.histograms.shape
    reg, span, dtype = problem.reg, problem.extent.span, problem.reg.dtype
    max_iter = jnp.where(problem.invalid, 0, options.max_iter)

    def step(state: _State) -> _State:
        new = sweep(mixture, debiased, state.reg, state.point, state.last.products)
        if options.progress:
            progress.tick(state.n_iter, new.error, state.reg)
        # A leap that has gone far wrong is undone, by a plain step from the best point so far.
        undone = (state.known > 1) & ~(new.error < 4 * state.last.error)
        better = (new.error < state.last.error) | (state.known == 0)
        last, at = jax.tree.map(
            lambda x, y: jnp.where(better, x, y), (new, state.point), (state.last, state.at)
        )
        last = last._replace(
            products=jax.tree.map(lambda x, y: jnp.where(undone, x, y), last.products, new.products)
        )
        history = state.history.added(state.known % _MEMORY, state.point, new)
        point = jnp.where(undone, last.following, _leap(history, state.known + 1, new))
        known, stale = jnp.where(undone, 0, state.known + 1), jnp.where(better, 0, state.stale + 1)

        good_enough = new.error <= jnp.maximum(options.tol, jnp.minimum(8 * state.reg / span, 0.1))
        cools = (state.reg > reg) & (good_enough | (stale >= _PATIENCE))
        factor = jnp.where(cools, 2, 1).astype(dtype)
        point = factor * jnp.where(cools, last.following, point)
        products = jax.tree.map(lambda x: factor * x, last.products)
        last = last._replace(products=products, error=jnp.where(cools, np.inf, last.error))
        counts = jnp.where(cools, 0, known), state.n_iter + 1, jnp.where(cools, 0, stale)
        return _State(point, state.reg / factor, last, at, history, *counts)

    def reached(state: _State) -> jax.Array:
        return (state.reg <= reg) & (state.last.error <= options.tol)

    def running(state: _State) -> jax.Array:
        return ~reached(state) & (state.n_iter < max_iter) & (state.stale < _PATIENCE)

    halvings = clamp(jnp.ceil(jnp.log2(span / (FIRST_SHARPNESS * reg))), 0, 40).astype(np.int32)
    point, zero = jnp.zeros((count + 1, n), dtype), jnp.int32(0)
    blank = Sweep(
        point, point[0] + 1 / n, jnp.asarray(np.inf, dtype), (point[: count + debiased], point[1:])
    )
    history = _History(*(jnp.zeros((_MEMORY, k), dtype) for k in (point.size, point.size, _MEMORY)))
    end = loop(
        running,
        step,
        _State(point, jnp.ldexp(reg, halvings), blank, point, history, zero, zero, zero),
    )
    stalled = status_if(
        problem.extent.forbids & (end.last.error > 0.01), Status.INFEASIBLE, Status.PRECISION_LIMIT
    )
    short = status_if(end.n_iter >= max_iter, Status.MAX_ITER, stalled)
    last = end.last._replace(error=jnp.where(end.reg > reg, np.inf, end.last.error))
    return end.at, last, end.n_iter, status_if(reached(end), Status.CONVERGED, short)


def _leap(history: _History, known: jax.Array, new: Sweep) -> jax.Array:
    """Anderson's step: the mix of the last results whose changes, weighed by mass, cancel best."""
    used, tiny = lax.iota(np.int32, _MEMORY) < known, jnp.finfo(history.gram.dtype).tiny
    sizes = jnp.sqrt(jnp.diag(history.gram) + tiny)
    cosines = jnp.where(used[:, None] & used[None], history.gram / jnp.outer(sizes, sizes), 0)
    wanted = jnp.where(used, jnp.where(used, sizes, np.inf).min() / sizes, 0)
    mix = wanted * jnp.linalg.solve(cosines + 1e-5 * jnp.eye(_MEMORY, dtype=sizes.dtype), wanted)
    mixed = jnp.matmul(mix / mix.sum(), history.results, precision="highest")
    leap = mixed.reshape(new.following.shape) - new.following
    # One factor for all plans at a point keeps their weighted sum.
    leap *= _LONGEST_LEAP / jnp.maximum(jnp.abs(leap).max(0, keepdims=True), _LONGEST_LEAP)
    return new.following + jnp.where(jnp.isfinite(leap), leap, 0)
