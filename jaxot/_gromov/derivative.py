"""Derivatives at a stationary plan.

The plan's summary is a fixed point of "linearise, solve, summarise", so the implicit function
theorem gives its derivative. That takes an outer linear solve, each product of which takes an inner
one, for Sinkhorn's potentials. The value needs neither. It is stationary in the plan, so its
gradient is the objective's at a plan that is held fixed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxot._base.tangents import dependence, differentiated_as, without_derivative
from jaxot._derivatives import implicit
from jaxot._derivatives.fixed_point import fixed_point, residual_goal
from jaxot._gromov.point import Point
from jaxot._gromov.problem import GromovProblem, Subproblem
from jaxot._gromov.structures import Masses
from jaxot._sinkhorn.options import LinearOptions
from jaxot._sinkhorn.solution import Solution

_INNER_TOL = 0.1  # the inner linear solve's tolerance, over the outer one's


class Stationary(NamedTuple):
    """A point's linearised problem and its solution, both differentiable in the whole problem."""

    summary: jax.Array
    sub: Subproblem
    solution: Solution


def _through_fixed_point(
    moving: tuple[GromovProblem, Point, LinearOptions],
    held: tuple[GromovProblem, Point, LinearOptions],
    found: jax.Array,
) -> jax.Array:
    gw, (_, point, options) = moving[0], held

    def step(summary: jax.Array) -> jax.Array:
        sub, inner = gw.subproblem(summary), options._replace(tol=_INNER_TOL * options.tol)
        solution = implicit.differentiable_forwards(sub.problem, point.solution, inner)
        return gw.structures.summarised(Masses.of_plan(sub.plan(solution))).summary

    return fixed_point(step, found, jnp.zeros_like(found), options)


@differentiated_as(_through_fixed_point, 0)
def _summary(gw: GromovProblem, point: Point, options: LinearOptions) -> jax.Array:
    # Only a second derivative reaches this body. The rule is of first order, so that gets NaN.
    return without_derivative(point.linearised_at, dependence(gw, gw.reg.dtype))


def stationary(gw: GromovProblem, point: Point, options: LinearOptions) -> Stationary:
    tol = residual_goal(options.tol)
    summary = _summary(gw, point, options._replace(tol=tol))
    sub = gw.subproblem(summary)
    return Stationary(summary, sub, implicit.differentiable(sub.problem, point.solution, options))


_Arguments = tuple[GromovProblem, Stationary, jax.Array]


def _distortion_of(gw: GromovProblem, at: Stationary) -> jax.Array:
    plan = Masses.of_plan(at.sub.plan(at.solution))
    return gw.structures.distortion(gw.structures.summarised(plan))


@differentiated_as(lambda moving, *_: _distortion_of(moving[0], moving[1]), 0, 1)
def distortion(gw: GromovProblem, at: Stationary, found: jax.Array) -> jax.Array:
    return found


def _objective_at_fixed_plan(moving: _Arguments, held: _Arguments, _: jax.Array) -> jax.Array:
    """The subproblem's value gives the derivative in the weights, reg and the fused cost.

    The distortion and the marginal terms add what the subproblem leaves out.
    """
    gw, (fixed, at, _found) = moving[0], held
    structures = fixed.structures.with_fused_of(gw.structures)
    sub = replace(gw, structures=structures).subproblem(at.summary)
    objective = implicit.objective(sub.problem, at.solution) + sub.constant
    linear = gw.unit * gw.marginals.value(objective, gw.reg)
    return linear + gw.structures.alpha * _distortion_of(gw, at) + _marginal_terms(gw, fixed)


def _marginal_terms(gw: GromovProblem, fixed: GromovProblem) -> jax.Array:
    """The marginal terms, which a balanced subproblem leaves out, as functions of the weights."""
    if not gw.marginals.is_balanced:
        return jnp.zeros_like(gw.reg)
    (a, b), mass = gw.marginals.weights, gw.marginals.nominal_mass
    return fixed.structures.alpha * fixed.structures.marginal_terms(mass * a, mass * b)


@differentiated_as(_objective_at_fixed_plan, 0)
def value(gw: GromovProblem, at: Stationary, found: jax.Array) -> jax.Array:
    return found
