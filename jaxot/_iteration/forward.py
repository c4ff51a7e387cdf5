"""The forward solve of a regularised problem. Nothing differentiates through it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base import progress as _progress
from jaxot._base.batching import batch_max, select, sharing_kernel
from jaxot._base.status import Status, status_if
from jaxot._iteration.annealing import Potentials, ordinary_span, potentials, solve_from
from jaxot._iteration.iteration import Iterate, Options, Setting
from jaxot._iteration.problem import Problem
from jaxot._iteration.stopping import Budget
from jaxot._kernel.kernel import Rows
from jaxot._kernel.values import Extent
from jaxot._layouts.pattern import Pattern

_LARGEST_TILT = 25


class Limits(NamedTuple):
    tol: Any
    max_iter: Any
    linear_max_iter: Any


class Solved(NamedTuple):
    """A solution of the normalised problem. Its potentials leave out `extent.reference`."""

    pattern: Pattern
    state: Iterate
    potentials: Potentials
    extent: Extent
    limits: Limits


@jax.jit(static_argnames="options")
def solve(problem: Problem, init: Potentials | None, limits: Limits, options: Options) -> Solved:
    problem, init, limits = lax.stop_gradient((problem, init, limits))
    costs, a, b, reg, rho = problem.parameters
    extent = Extent.of(costs)
    if init is not None:
        f, g = (
            init
            if rho is None
            else (_untilted(x, w, reg, rho) for x, w in zip(init, (a, b), strict=True))
        )
        f += reg * jnp.log(problem.mass_a) - extent.reference
        init = ((f + g) / 2,) * 2 if options.symmetric else (f, g)
    max_iter = jnp.where(problem.fault == 0, limits.max_iter, 0)
    run = sharing_kernel(functools.partial(_run, options))
    state, found = run((problem.pattern, costs, reg), (a, b, rho, init, limits.tol, max_iter))
    if options.progress:
        _progress.finish(state.n_iter)
    return Solved(problem.pattern, state, found, extent, limits)


def _untilted(
    potential: jax.Array, weights: jax.Array, reg: jax.Array, rho: jax.Array
) -> jax.Array:
    """An unbalanced warm start, capped so that no point starts too light to be noticed."""
    lowest = jnp.where(weights > 0, potential, jnp.inf).min()
    return jnp.minimum(potential, lowest + _LARGEST_TILT * rho) * (1 + reg / rho)


def _run(options: Options, common: Any, own: Any, *, shared: bool) -> tuple[Iterate, Potentials]:
    (pattern, costs, reg), (a, b, rho, start, tol, max_iter) = common, own
    setting = Setting.of(pattern, costs, a, b, rho)
    ordinary, options = ordinary_span(setting, reg), dataclasses.replace(options, shared=shared)
    state = solve_from(setting, start, ordinary, reg, Budget(tol, max_iter), options)
    found, extent = potentials(state, reg), setting.extent
    blurred = ~extent.forbids & (extent.span < reg * float(jnp.finfo(reg.dtype).eps) ** 0.25)
    refine = blurred & (state.status == Status.CONVERGED)
    found = lax.cond(
        batch_max(refine),
        lambda: select(refine, _blurred_potentials(setting, state, reg), found),
        lambda: found,
    )
    drowned = _is_drowned(setting, state, found, ordinary, reg, tol)
    status = status_if(
        drowned & (state.status == Status.CONVERGED), Status.PRECISION_LIMIT, state.status
    )
    return state._replace(status=status), found


def _is_drowned(
    setting: Setting,
    state: Iterate,
    found: Potentials,
    ordinary: jax.Array,
    reg: jax.Array,
    tol: jax.Array,
) -> jax.Array:
    """Parts of a plan that barely exchange mass can hold large potentials that cancel in the value.

    Say whether those magnify the rounding, or the marginal error, beyond the value's own scale.
    """
    extent, sides = setting.extent, (state.rows, state.cols)
    terms = [side.weights * potential for side, potential in zip(sides, found, strict=True)]
    value = terms[0].sum() + terms[1].sum()
    noise = jnp.finfo(reg.dtype).eps * (jnp.abs(terms[0]).sum() + jnp.abs(terms[1]).sum())
    # The value less that of the returned plan. It matters only where costs are far from ordinary.
    drift = sum((term * (1 - side.ratio)).sum() for term, side in zip(terms, sides, strict=True))
    scale = ordinary + 10 * reg
    penalty = jnp.maximum(value + extent.reference - extent.lowest - scale, 0)
    drifted = (ordinary < extent.span) & (jnp.abs(drift) > 10 * tol * scale + penalty / 2)
    return drifted | (noise > 1e-3 * jnp.maximum(jnp.abs(value), 10 * reg))


def _blurred_potentials(setting: Setting, state: Iterate, reg: jax.Array) -> Potentials:
    """The potentials when reg dwarfs the cost, and so would magnify the rounding of the scalings.

    Everything here is a deviation from 1. Each update gains a factor of reg over the cost's span.
    """
    background = setting.costs.background
    entries = setting.costs.map(lambda cost: jnp.expm1((background - cost) / reg))
    by_row, by_col = Rows.both_ways(setting.pattern, entries)

    def update(rows: Rows, weights: jax.Array, other: jax.Array) -> jax.Array:
        deviation = jnp.expm1((other - (background - setting.extent.reference)) / reg)
        stored = rows.multiply(rows.values, weights * (1 + deviation))
        return -reg * jnp.log1p((weights * deviation).sum() + stored)

    def sweep(_: jax.Array, pair: Potentials) -> Potentials:
        f = update(by_row, state.cols.weights, pair[1])
        return f, update(by_col, state.rows.weights, f)

    return lax.fori_loop(0, 3, sweep, (jnp.zeros_like(setting.a), jnp.zeros_like(setting.b)))
