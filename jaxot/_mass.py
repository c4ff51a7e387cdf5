"""From the normalised problem back to the caller's: total mass and constants, in closed form."""

import jax
import jax.numpy as jnp

from jaxot import _implicit as implicit
from jaxot._forward import Solved
from jaxot._linear import Pair
from jaxot._problem import Problem

_UNREACHABLE = 100  # a potential of this many rho leaves no mass


def _log_growth(problem: Problem, rho: jax.Array, objective: jax.Array) -> jax.Array:
    """The log of an unbalanced plan's mass over the geometric mean of the two totals."""
    reg = problem.parameters.reg
    return (reg * (jnp.log(problem.mass_a) + jnp.log(problem.mass_b)) / 2 - objective) / (
        2 * rho + reg
    )


def plan_mass(problem: Problem, objective: jax.Array) -> jax.Array:
    rho = problem.parameters.rho
    if rho is None:
        return problem.mass_a
    return (
        jnp.sqrt(problem.mass_a)
        * jnp.sqrt(problem.mass_b)
        * jnp.exp(_log_growth(problem, rho, objective))
    )


def value(problem: Problem, objective: jax.Array) -> jax.Array:
    """Arranged so that neither a large reg nor a large rho multiplies a cancelling difference."""
    reg, rho, mass = problem.parameters.reg, problem.parameters.rho, problem.mass_a
    if rho is None:
        return mass * (objective + reg * (mass - 1 - jnp.log(mass)))
    root_a, root_b = jnp.sqrt(problem.mass_a), jnp.sqrt(problem.mass_b)
    mean, growth = root_a * root_b, _log_growth(problem, rho, objective)
    log_mean = (jnp.log(problem.mass_a) + jnp.log(problem.mass_b)) / 2
    entropic = reg * (jnp.expm1(log_mean) - jnp.expm1(growth))
    return rho * (root_a - root_b) ** 2 + mean * (entropic - 2 * rho * jnp.expm1(growth))


def potentials_and_mass(
    problem: Problem, solved: Solved, found: Pair, symmetric: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`f`, `g` and the plan's mass, differentiable in both modes.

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
            rho * jnp.where(side.cut_off, _UNREACHABLE, x / (rho + reg) + sign * excess - growth)
            for x, side, sign in ((f, solved.state.rows, 1), (g, solved.state.cols, -1))
        )
    if symmetric:
        f = g = (f + g) / 2
    return f, g, plan_mass(problem, objective)
