"""From the normalised problem back to the caller's: total mass and constants, in closed form."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxot._derivatives import implicit
from jaxot._derivatives.linear import Pair
from jaxot._iteration.forward import Solved
from jaxot._iteration.problem import Problem


def _log_mean(problem: Problem) -> jax.Array:
    return (jnp.log(problem.mass_a) + jnp.log(problem.mass_b)) / 2


def _log_growth(problem: Problem, rho: jax.Array, objective: jax.Array) -> jax.Array:
    """The log of an unbalanced plan's mass over the geometric mean of the two totals."""
    reg = problem.parameters.reg
    return (reg * _log_mean(problem) - objective) / (2 * rho + reg)


def _log_plan_mass(problem: Problem, objective: jax.Array) -> jax.Array:
    rho, log_mean = problem.parameters.rho, _log_mean(problem)
    return log_mean if rho is None else log_mean + _log_growth(problem, rho, objective)


def plan_mass(problem: Problem, objective: jax.Array, power: float = 1) -> jax.Array:
    if problem.parameters.rho is None:
        return problem.mass_a**power
    return jnp.exp(power * _log_plan_mass(problem, objective))


def divergence(problems: Sequence[Problem], objectives: Sequence[jax.Array]) -> jax.Array:
    """From the terms ab, aa and bb, whose values each hold a `reg * mass ** 2` that cancels."""
    reg, rho = problems[0].parameters.reg, problems[0].parameters.rho
    excess = objectives[0] - (objectives[1] + objectives[2]) / 2
    if rho is None:
        return problems[0].mass_a * excess
    own_a, own_b = map(_log_plan_mass, problems[1:], objectives[1:])
    unequal, width = 2 * jnp.sinh((own_a - own_b) / 4) ** 2, 2 * rho + reg
    return width * jnp.exp((own_a + own_b) / 2) * (unequal - jnp.expm1(-excess / width))


def value(problem: Problem, objective: jax.Array) -> jax.Array:
    """Arranged so that neither a large reg nor a large rho multiplies a cancelling difference."""
    reg, rho, mass = problem.parameters.reg, problem.parameters.rho, problem.mass_a
    if rho is None:
        return mass * (objective + reg * (mass - 1 - jnp.log(mass)))
    root_a, root_b = jnp.sqrt(problem.mass_a), jnp.sqrt(problem.mass_b)
    mean, growth = root_a * root_b, _log_growth(problem, rho, objective)
    entropic = reg * (jnp.expm1(_log_mean(problem)) - jnp.expm1(growth))
    return rho * (root_a - root_b) ** 2 + mean * (entropic - 2 * rho * jnp.expm1(growth))


def potentials_and_mass(
    problem: Problem, solved: Solved, found: Pair, symmetric: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`f`, `g` and the square root of the plan's mass.

    A balanced `g` has mean zero under `b`, which makes `f` and `g` the gradients of the value.
    """
    reg, rho = problem.parameters.reg, problem.parameters.rho
    means = implicit.soft_means(problem.parameters, solved, found)
    objective = means[0] + means[1] + solved.extent.reference
    f, g = found[0] - means[0], found[1] - means[1]
    if rho is None:
        f += objective - reg * jnp.log(problem.mass_a)
    else:
        growth = _log_growth(problem, rho, objective)
        excess = (jnp.log(problem.mass_a) - jnp.log(problem.mass_b)) / 2
        f, g = (
            rho
            * jnp.where(
                side.cut_off, implicit.UNREACHABLE, x / (rho + reg) + sign * excess - growth
            )
            for x, side, sign in ((f, solved.state.rows, 1), (g, solved.state.cols, -1))
        )
    if symmetric:
        f = g = (f + g) / 2
    return f, g, plan_mass(problem, objective, 0.5)
