"""From the normalised problem back to the caller's: total mass and constants, in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.tangents import differentiated_as, divide, substitute, void
from jaxot._derivatives import implicit
from jaxot._derivatives.partial import Filled
from jaxot._iteration.problem import Pair, Problem
from jaxot._iteration.solution import Solution


def _log_growth(problem: Problem, rho: jax.Array, objective: jax.Array) -> jax.Array:
    """The log of an unbalanced plan's mass over each side's total."""
    logs, reg = jnp.log(jnp.stack(problem.totals)), problem.reg
    width = rho.sum() + reg
    return divide(reg * logs[::-1] - objective, width) + divide(rho[::-1], width) * (
        logs[::-1] - logs
    )


def _empty_sides(problem: Problem) -> jax.Array:
    """An empty side has the least total there is, which keeps its derivatives finite."""
    return jnp.stack(problem.totals) <= jnp.finfo(problem.reg.dtype).tiny


def _plan_mass(problem: Problem, objective: jax.Array, power: float = 1) -> jax.Array:
    if problem.rho is None:
        return problem.moved**power
    growth = _log_growth(problem, problem.rho, objective)
    logarithm = (jnp.log(jnp.stack(problem.totals)) + growth).mean()
    return substitute(jnp.exp(power * logarithm), _empty_sides(problem).any(), 0)


def value(problem: Problem, objective: jax.Array) -> jax.Array:
    """Arranged so that neither a large reg nor a large rho multiplies a cancelling difference."""
    reg, rho, mass, (total_a, total_b) = problem.reg, problem.rho, problem.moved, problem.totals
    if problem.mass is not None:
        logarithm = jnp.log(mass) - jnp.log(total_a) - jnp.log(total_b)
        return mass * (objective + reg * (logarithm - 1)) + reg * total_a * total_b
    if rho is None:
        return mass * (objective + reg * (mass - 1 - jnp.log(mass)))
    # Each of the three divergences leaves its weight times its reference's total, less the mass.
    growth, totals = _log_growth(problem, rho, objective), jnp.stack(problem.totals)
    logs = jnp.append(growth, growth[0] - jnp.log(total_b))
    references, mass = jnp.append(totals, total_a * total_b), jnp.exp(growth[0] + jnp.log(total_a))
    lost = jnp.where(logs < 1, -references * jnp.expm1(jnp.minimum(logs, 1)), references - mass)
    empty = _empty_sides(problem)
    penalty = (rho * jnp.where(empty, 0, totals)).sum()
    return substitute((jnp.append(rho, reg) * lost).sum(), empty.any(), penalty)


def drown_value(problem: Problem, objective: jax.Array) -> jax.Array:
    """Whether the value's term in `reg * sum(a) * sum(b)` leaves the rest under three digits."""
    reg, mean = problem.reg, jnp.sqrt(problem.totals[0]) * jnp.sqrt(problem.totals[1])
    mean = mean if problem.mass is None else mean * (mean / problem.mass)
    return jnp.finfo(reg.dtype).eps * reg * mean > 1e-3 * jnp.maximum(jnp.abs(objective), reg)


def divergence(problems: list[Problem], objectives: list[Any], excess: jax.Array) -> jax.Array:
    """From the self terms, and the `excess` of the cross term's objective over their mean.

    The values of the three each hold a `reg * mass ** 2`, which cancels here.
    """
    reg, rho = problems[0].reg, problems[0].rho
    if rho is None:
        return problems[0].totals[0] * excess
    root_a, root_b = (_plan_mass(*term, 0.5) for term in zip(problems, objectives, strict=True))
    width = rho.sum() + reg
    return width * ((root_a - root_b) ** 2 / 2 - root_a * root_b * jnp.expm1(-excess / width))


def _potentials(problem: Problem, solution: Solution, found: Pair) -> tuple[Pair, jax.Array]:
    """`(f, g)`, and the objective.

    A balanced `g` has mean zero under `b`, which makes `f` and `g` the gradients of the value.
    """
    reg, rho, (mass_a, mass_b) = problem.reg, problem.rho, problem.totals
    means = implicit.soft_means(problem, solution, found)
    objective = means[0] + means[1] + problem.extent.reference
    f, g = found[0] - means[0], found[1] - means[1]
    if problem.mass is not None:
        rows, cols = (Filled.of(problem, k, solution, found[k]) for k in (0, 1))
        logarithm = jnp.log(problem.mass) - jnp.log(mass_a) - jnp.log(mass_b)
        shift = cols.level + reg * logarithm + problem.extent.reference
        return (rows.potential + shift, cols.potential - cols.level), objective
    if rho is None:
        return (f + (objective - reg * jnp.log(mass_a)), g), objective
    growth = _log_growth(problem, rho, objective)
    f, g = (
        rho[k] * jnp.where(side.cut_off, implicit.UNREACHABLE, divide(x, rho[k] + reg) - growth[k])
        for k, (x, side) in enumerate(((f, solution.rows), (g, solution.cols)))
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
