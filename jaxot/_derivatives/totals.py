"""From the normalised problem back to the caller's: total mass and constants, in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.tangents import differentiated_as, substitute, void
from jaxot._derivatives import implicit
from jaxot._iteration.problem import Pair, Problem
from jaxot._iteration.solution import Solution


def _log_mean(problem: Problem) -> jax.Array:
    return (jnp.log(problem.totals[0]) + jnp.log(problem.totals[1])) / 2


def _log_growth(problem: Problem, rho: jax.Array, objective: jax.Array) -> jax.Array:
    """The log of an unbalanced plan's mass over the geometric mean of the two totals."""
    return (problem.reg * _log_mean(problem) - objective) / (2 * rho + problem.reg)


def _empty_sides(problem: Problem) -> jax.Array:
    """An empty side has the least total there is, which keeps its derivatives finite."""
    return jnp.stack(problem.totals) <= jnp.finfo(problem.reg.dtype).tiny


def _plan_mass(problem: Problem, objective: jax.Array, power: float = 1) -> jax.Array:
    if problem.rho is None:
        return problem.totals[0] ** power
    logarithm = _log_mean(problem) + _log_growth(problem, problem.rho, objective)
    return substitute(jnp.exp(power * logarithm), _empty_sides(problem).any(), 0)


def value(problem: Problem, objective: jax.Array) -> jax.Array:
    """Arranged so that neither a large reg nor a large rho multiplies a cancelling difference."""
    reg, rho, mass = problem.reg, problem.rho, problem.totals[0]
    if rho is None:
        return mass * (objective + reg * (mass - 1 - jnp.log(mass)))
    root_a, root_b = map(jnp.sqrt, problem.totals)
    mean, growth = root_a * root_b, _log_growth(problem, rho, objective)
    entropic = reg * (jnp.expm1(_log_mean(problem)) - jnp.expm1(growth))
    total = rho * (root_a - root_b) ** 2 + mean * (entropic - 2 * rho * jnp.expm1(growth))
    empty = _empty_sides(problem)
    penalty = rho * jnp.where(empty, 0, jnp.stack(problem.totals)).sum()
    return substitute(total, empty.any(), penalty)


def drown_value(problem: Problem, objective: jax.Array) -> jax.Array:
    """Whether the value's term in `reg * sum(a) * sum(b)` leaves the rest under three digits."""
    reg, mean = problem.reg, jnp.sqrt(problem.totals[0]) * jnp.sqrt(problem.totals[1])
    return jnp.finfo(reg.dtype).eps * reg * mean > 1e-3 * jnp.maximum(jnp.abs(objective), reg)


def divergence(problems: list[Problem], objectives: list[Any], excess: jax.Array) -> jax.Array:
    """From the self terms, and the `excess` of the cross term's objective over their mean.

    The values of the three each hold a `reg * mass ** 2`, which cancels here.
    """
    reg, rho = problems[0].reg, problems[0].rho
    if rho is None:
        return problems[0].totals[0] * excess
    root_a, root_b = (_plan_mass(*term, 0.5) for term in zip(problems, objectives, strict=True))
    width = 2 * rho + reg
    return width * ((root_a - root_b) ** 2 / 2 - root_a * root_b * jnp.expm1(-excess / width))


def _potentials(problem: Problem, solution: Solution, found: Pair) -> tuple[Pair, jax.Array]:
    """`(f, g)`, and the objective.

    A balanced `g` has mean zero under `b`, which makes `f` and `g` the gradients of the value.
    """
    reg, rho, (mass_a, mass_b) = problem.reg, problem.rho, problem.totals
    means = implicit.soft_means(problem, solution, found)
    objective = means[0] + means[1] + problem.extent.reference
    f, g = found[0] - means[0], found[1] - means[1]
    if rho is None:
        return (f + (objective - reg * jnp.log(mass_a)), g), objective
    growth, excess = _log_growth(problem, rho, objective), (jnp.log(mass_a) - jnp.log(mass_b)) / 2
    f, g = (
        rho
        * jnp.where(side.cut_off, implicit.UNREACHABLE, x / (rho + reg) + sign * excess - growth)
        for x, side, sign in ((f, solution.rows, 1), (g, solution.cols, -1))
    )
    return (f, g), objective


def _readings(problem: Problem, solution: Solution, found: Pair, offset: Any = 0) -> Any:
    (f, g), objective = _potentials(problem, solution, found)
    plan, reference = implicit.coupling(problem, solution, found), problem.extent.reference - offset
    mean_cost = plan.inner(problem.costs.finite(reference)) + reference
    mass, root = (_plan_mass(problem, objective, power) for power in (1, 0.5))
    factors = plan.factors.scaled(root, root)
    outputs = f, g, mass * mean_cost, factors.left, factors.right
    f, g, cost, left, right = (void(x, problem.invalid) for x in outputs)
    return f, g, cost, factors._replace(left=left, right=right)


def _offset_readings(moved: Any, held: Any, _: Any) -> Any:
    # The mass is constant, so an offset changes no derivative. It gives the linear solve a scale
    # to judge its residual by when the plan moves next to nothing.
    offset = lax.stop_gradient(jnp.minimum(held[0].reg, held[0].extent.span))
    return _readings(moved[0], moved[1], moved[2], offset)


@differentiated_as(_offset_readings, 0, 2)
def readings(problem: Problem, solution: Solution, found: Pair) -> Any:
    """The caller's `f` and `g`, the transport cost and the plan's factors."""
    return _readings(problem, solution, found)
