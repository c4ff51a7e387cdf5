"""Implicit differentiation of the normalised problem.

A solve stops at marginals a little off its weights. Every derivative here is the exact one of the
problem that has those marginals, so the linear systems are consistent whatever `tol` is.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.tangents import differentiated_as, divide, nonzero, replaced, variation
from jaxot._derivatives.linear import Linearisation, felt, solve_marginals
from jaxot._derivatives.partial import Filled
from jaxot._iteration.problem import Options, Pair, Problem, everywhere
from jaxot._iteration.sides import Side
from jaxot._iteration.solution import Solution
from jaxot._kernel.coupling import Coupling, Factors
from jaxot._kernel.kinds import batch_room
from jaxot._kernel.values import bits_per_unit

UNREACHABLE = 100  # a potential of this many rho leaves no mass


class _Half(NamedTuple):
    weights: jax.Array
    scaling: jax.Array
    decay: Any = None  # see `linear.felt`


def _exponent(side: Side, potential: jax.Array, level: jax.Array, width: jax.Array) -> jax.Array:
    """The log of the factor that tilts unbalanced weights, kept finite where they are zero."""
    limit = 0.6 * jnp.finfo(potential.dtype).maxexp
    return jnp.where(side.cut_off, -2 * limit, jnp.minimum((level - potential) / width, limit))


def _soft_mean(problem: Problem, k: int, solution: Solution, potential: jax.Array) -> jax.Array:
    """A side's term of the dual objective: its mean potential, or a soft minimum if it may vary."""
    weights, side = (problem.a, problem.b)[k], (solution.rows, solution.cols)[k]
    if problem.mass is not None:
        return Filled.of(problem, k, solution, potential).mean
    if problem.rho is None:
        return (weights * potential).sum()
    width, live = problem.rho[k] + problem.reg, (weights > 0) & ~side.cut_off
    held = lax.stop_gradient(jnp.log(weights) - potential / width)
    level = jnp.where(live.any(), -jax.nn.logsumexp(held, where=live), UNREACHABLE) * width
    mean = (weights * potential).sum()
    near = everywhere((weights == 0) | (live & (jnp.abs(potential - mean) < 1e-3 * width)))
    level = jnp.where(near, mean, level)
    # The estimate is off by an ulp of `width`, which a large rho makes too much. Two corrections
    # in expm1 form remove that; only the last is differentiated.
    for _ in range(2):
        level = lax.stop_gradient(level)
        deviation = (weights * jnp.expm1(_exponent(side, potential, level, width))).sum()
        level -= width * jnp.log1p(jnp.where(live.any(), deviation, 0))
    return level


def soft_means(problem: Problem, solution: Solution, found: Pair) -> Pair:
    return _soft_mean(problem, 0, solution, found[0]), _soft_mean(problem, 1, solution, found[1])


def _halves(problem: Problem, solution: Solution, found: Pair) -> tuple[_Half, _Half]:
    """The solution's two sides. Their values are the solver's; their derivatives are new."""
    reg, rho = problem.reg, problem.rho

    def half(k: int, weights: jax.Array) -> _Half:
        side, potential = solution.cols if k else solution.rows, found[k]
        scaling = side.scaling / side.ratio * jnp.exp(variation(potential / reg))
        if problem.mass is not None:
            filled = Filled.of(problem, k, solution, potential)
            return _Half(filled.weights, scaling, filled.pinned.astype(reg.dtype))
        if rho is None:
            return _Half(side.weights * side.ratio + variation(weights), scaling)
        level, width = _soft_mean(problem, k, solution, potential), rho[k] + reg
        tilt = lax.stop_gradient(jnp.exp(_exponent(side, potential, level, width)))
        tilted = side.weights * side.ratio + tilt * variation(weights)
        tilted *= jnp.exp(-variation(potential / width))
        return _Half(tilted / tilted.sum(), scaling, divide(rho[k], width))

    return half(0, problem.a), half(1, problem.b)


def _coupling(problem: Problem, solution: Solution, rows: _Half, cols: _Half) -> Coupling:
    frames = solution.rows.frame, solution.cols.frame
    vectors = rows.weights * rows.scaling, cols.weights * cols.scaling
    factors = Factors(frames, problem.extent.reference, bits_per_unit(problem.reg), *vectors)
    return Coupling(problem.pattern, problem.costs, factors)


def coupling(problem: Problem, solution: Solution, found: Pair) -> Coupling:
    return _coupling(problem, solution, *_halves(problem, solution, found))


def _drift(problem: Problem, solution: Solution, found: Pair, moved: Problem) -> jax.Array:
    """Has the derivative in `moved` of both sides' `scaling * product`, in cost units.

    This form needs no product's value, nor in a Hessian the derivatives of those.
    """
    (rows, cols), fixed = _halves(moved, solution, found), _halves(problem, solution, found)
    plan = _coupling(moved, solution, rows, cols)
    ratios = (
        jnp.log(rows.scaling) + fixed[0].scaling * plan.kernel_product(plan.factors.right),
        jnp.log(cols.scaling) + fixed[1].scaling * plan.T.kernel_product(plan.factors.left),
    )
    # Joined, because JAX cannot transpose a solve whose right side has one half constant.
    return problem.reg * jnp.concatenate(ratios)


def _undo(problem: Problem, solution: Solution, options: Options, found: Pair, drift: Any) -> Pair:
    """The change of potentials that keeps the marginals, as a solve that JAX can transpose."""
    halves = _halves(problem, solution, found)
    plan, ((a, u, row_decay), (b, v, col_decay)) = _coupling(problem, solution, *halves), halves

    def coupled(x: jax.Array, y: jax.Array) -> Pair:
        """The plan's conditional means, of vectors already multiplied by the weights."""
        return u * plan.kernel_product(v * y), v * plan.T.kernel_product(u * x)

    def weighted(pair: Pair) -> Pair:
        return a * felt(row_decay, a, pair[0]), b * felt(col_decay, b, pair[1])

    def matvec(pair: Pair) -> Pair:
        return jax.tree.map(jnp.add, pair, coupled(*weighted(pair)))

    def solve(rhs: Pair) -> Pair:
        system = Linearisation(plan.factors.frames, (a, b), (u, v), (row_decay, col_decay))
        return solve_marginals(batch_room(*problem[:2]), problem[:4], (system, rhs, options))

    def solve_transposed(rhs: Pair) -> Pair:
        # The transpose is the same system between weighted vectors. Taking one block step first
        # avoids dividing by the weights, which may be zero.
        return jax.tree.map(jnp.subtract, rhs, weighted(solve(coupled(*rhs))))

    def parted(joined: jax.Array) -> Pair:
        return joined[: len(a)], joined[len(a) :]

    def on_joined(function: Callable[[Pair], Pair]) -> Callable[..., jax.Array]:
        return lambda *given: jnp.concatenate(function(parted(given[-1])))

    solves = on_joined(solve), on_joined(solve_transposed)
    return parted(lax.custom_linear_solve(on_joined(matvec), -drift, *solves))


@jax.custom_jvp
def _differentiable(problem: Problem, solution: Solution, options: Options) -> Pair:
    return solution.potentials


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    # The rule calls the function that it belongs to, which makes higher derivatives right.
    (problem, solution, options), found = primals, _differentiable(*primals)
    moving = nonzero(tangents[0])
    here = {k: x for k, x in enumerate(jax.tree.leaves(problem)) if k in moving}
    drift = functools.partial(_drift, problem, solution, found)
    change = jax.jvp(lambda moved: drift(replaced(problem, moved)), (here,), (moving,))[1]
    return found, _undo(problem, solution, options, found, change)


def _response(moved: Any, held: tuple[Problem, Solution, Options], found: Pair) -> Pair:
    return _undo(*held, found, _drift(held[0], held[1], found, moved[0]))


@differentiated_as(_response, 0)
def potentials(problem: Problem, solution: Solution, options: Options) -> Pair:
    """The solver's potentials, differentiable to any order up to a constant on each side."""
    return _differentiable(problem, solution, options)


def _dual(moved: Any, held: tuple[Problem, Solution, Pair], _: Any) -> Any:
    """The dual is stationary in the potentials, so they are held fixed and nothing is solved."""
    problem, (_, solution, found) = moved[0], held
    means = sum(soft_means(problem, solution, found))
    if all(map(operator.is_, *(jax.tree.leaves((x.costs, x.reg)) for x in (problem, held[0])))):
        return means  # only the weights or rho move, and the plan's mass does not depend on them
    pairs = zip(_halves(*held), _halves(problem, solution, found), strict=True)
    halves = (_Half(fixed.weights, half.scaling) for fixed, half in pairs)
    return means - held[0].reg * _coupling(problem, solution, *halves).row_sums().sum()


@differentiated_as(_dual, 0)
def objective(problem: Problem, solution: Solution, found: Pair) -> jax.Array:
    return sum(soft_means(problem, solution, found), problem.extent.reference)
