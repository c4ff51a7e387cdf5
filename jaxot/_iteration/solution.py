"""From the loop's last state to a solution: its true error, its potentials and its status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import loop, when
from jaxot._base.status import Status, status_if
from jaxot._iteration.annealing import potentials
from jaxot._iteration.control import State
from jaxot._iteration.filling import water_level
from jaxot._iteration.problem import Options, Pair, Problem
from jaxot._iteration.sides import Side
from jaxot._kernel.full import Pairs
from jaxot._kernel.kernel import Kernel
from jaxot._kernel.values import bits_per_unit


class Solution(NamedTuple):
    """Of the normalised problem. Its potentials leave out `extent.reference`."""

    rows: Side
    cols: Side
    potentials: Pair
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array
    levels: Any = None  # of a partial problem: the potentials above which mass starts to stay


def conclude(
    problem: Problem,
    options: Options,
    kernels: tuple[Kernel, Kernel],
    state: State,
    ordinary: jax.Array,
) -> Solution:
    (rows, cols, control, _), extent, reg = state, problem.extent, problem.reg
    eps, idle, status = float(jnp.finfo(reg.dtype).eps), control.n_iter == 0, control.status
    # A plain row update leaves a mass of 1; without one, the mass is set here.
    mass = jnp.where(idle, (cols.weights * cols.ratio).sum(), 1)
    rows, cols = rows.lightened(mass), cols.lightened(mass)
    checked = cols
    if options.symmetric and not (problem.is_full and problem.pattern.symmetric):
        # The cost may be symmetric only up to rounding, which a small reg magnifies.
        transposed = kernels[1].in_bits(*problem.scale(reg))
        checked = rows.measured(transposed.exact((rows.frame, rows.frame), rows.vector).value)
    errors = rows.misfit.sum(), checked.misfit.sum()
    error = jnp.maximum(errors[0] + errors[1], eps / 4)
    if not options.symmetric:
        # The rows' rounding alone must not undo what the loop stopped on.
        error = jnp.where(~idle & (errors[0] < 4 * eps), control.error, error)
    # A solve that met an obstacle has not measured its last plan.
    error = jnp.where(control.error == np.inf, np.inf, error)
    short = status_if(idle, Status.MAX_ITER, Status.PRECISION_LIMIT)
    status = jnp.where(status == Status.CONVERGED, short, status)
    status = status_if(error <= options.tol, Status.CONVERGED, status)

    # The points without weight get their exact potentials. The plan does not change.
    factors = [jnp.where(side.weights == 0, 1 / side.ratio, 1) for side in (rows, cols)]
    rows, cols = map(Side.rescaled, (rows, cols), factors, factors)
    found = potentials(rows, cols, reg)
    blurred = ~extent.forbids & (extent.span < reg * eps**0.25) & (error <= options.tol) & ~idle
    found = when(blurred, lambda: _blurred_potentials(problem, kernels, rows, cols), found)

    terms = rows.weights * found[0], cols.weights * found[1]
    value, size = (sum(part(term).sum() for term in terms) for part in (lambda x: x, lax.abs))
    drift = (terms[1] * (1 - cols.ratio)).sum() * (1 + options.symmetric)
    # Parts of a plan that barely exchange mass can hold large potentials that cancel in the value.
    # They magnify the rounding and, where costs are far from ordinary, the marginal error.
    scale = ordinary + 10 * reg
    penalty = jnp.maximum(value + extent.reference - extent.lowest - scale, 0)
    drowned = (ordinary < extent.span) & (jnp.abs(drift) > 10 * options.tol * scale + penalty / 2)
    drowned |= eps * size > 1e-3 * jnp.maximum(jnp.abs(value), 10 * reg)
    if problem.is_full:
        drowned |= _smeared_mass(problem, (rows, cols), found) > jnp.maximum(options.tol, 3e-3)
    status = status_if(drowned & (status == Status.CONVERGED), Status.PRECISION_LIMIT, status)
    if problem.rho is None and problem.mass is None:
        return Solution(rows, cols, found, error, control.total, status)
    status = status_if(is_stranded(problem, rows, cols), Status.INFEASIBLE, status)
    sides = enumerate(zip((rows, cols), found, strict=True))
    levels = None if problem.mass is None else [level(problem, k, *own, reg) for k, own in sides]
    return Solution(rows, cols, found, error, control.total, status, levels)


def level(problem: Problem, k: int, side: Side, potential: jax.Array, reg: jax.Array) -> jax.Array:
    """`water_level`, in cost units."""
    weights, bits = jnp.where(side.cut_off, 0, (problem.a, problem.b)[k]), bits_per_unit(reg)
    guess = (side.weights * potential).sum() * bits
    return water_level(potential * bits, weights, problem.cap(k), guess) / bits


def is_stranded(problem: Problem, *sides: Side) -> jax.Array:
    """Whether mass that has to move has no partner."""
    eps, found = jnp.finfo(problem.reg.dtype).eps, jnp.array(False)
    for k, (weights, side) in enumerate(zip((problem.a, problem.b), sides, strict=True)):
        alone = jnp.where(side.cut_off, weights, 0).sum()
        if problem.rho is None:
            found |= problem.cap(k) * (1 - alone) < 1 - 16 * eps
        else:
            found |= (alone > 0) & (problem.rho[k] * eps**2 > problem.reg / 2)
    return found


def _smeared_mass(problem: Problem, sides: tuple[Side, Side], found: Pair) -> jax.Array:
    """How much of the plan the rounding of a computed cost could move."""
    noise = problem.costs.rounding(problem.pattern) if isinstance(problem.costs, Pairs) else (0, 0)
    eps, total = jnp.finfo(problem.reg.dtype).eps, jnp.zeros_like(problem.reg)
    for side, potential, own in zip(sides, found, noise, strict=True):
        total += (
            side.weights * jnp.minimum((eps * lax.abs(potential) + own) / problem.reg, 1)
        ).sum()
    return total / 2


def _blurred_potentials(
    problem: Problem, kernels: tuple[Kernel, Kernel], rows: Side, cols: Side
) -> Pair:
    """The potentials when reg dwarfs the cost, and so would magnify the rounding of the scalings.

    Everything here is a deviation from 1. Each update gains a factor of reg over the cost's span.
    Series are exact to rounding here, and compile faster than the functions.
    """
    reg, level = problem.reg, kernels[0].background - problem.extent.reference
    inverse = 1 / reg

    def update(kernel: Kernel, weights: jax.Array, other: jax.Array) -> jax.Array:
        deviation = _expm1((other - level) * inverse)
        x = (weights * deviation).sum() + kernel.faint(_expm1, inverse, weights * (1 + deviation))
        return -reg * x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))))  # log1p

    def sweep(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        f = update(kernels[0], cols.weights, carry[2])
        return carry[0] + 1, f, update(kernels[1], rows.weights, f)

    start = jnp.int32(0), jnp.zeros_like(rows.weights), 0 * cols.weights
    return loop(lambda carry: carry[0] < 3, sweep, start)[1:]


def _expm1(x: jax.Array) -> jax.Array:
    return x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
