"""A point of the descent: the solution of the problem that is linearised at some summary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxot._base.arrays import tiny
from jaxot._gromov.distance import l1_distance
from jaxot._gromov.model import Model, Posed
from jaxot._gromov.structures import Joint, pairing
from jaxot._iteration.solution import Solution

_SHORT = 0.1  # a symmetrised KL divergence up to which its two halves are about equal


class Point(NamedTuple):
    linearised_at: jax.Array  # a summary
    solution: Solution
    summary: jax.Array  # of its own plan
    dual: jax.Array
    reference: jax.Array  # of its cost
    mass: jax.Array
    merit: (
        jax.Array
    )  # the objective up to a constant, with no error of first order in the marginals
    value: jax.Array
    distortion: jax.Array


def point_of(model: Model, posed: Posed, linearised_at: jax.Array, solution: Solution) -> Point:
    """The objective is the linearised one, with Q's tangent exchanged for Q itself."""
    structures, marginals, objective = model.structures, model.marginals, posed.objective(solution)
    found = structures.measured(Joint.of_plan(posed.plan(solution)), may_assume_symmetry=True)
    tangent, distortion = pairing(found.dual, linearised_at), structures.distortion(found)
    linear, own = (
        model.unit * marginals.value(x, model.reg)
        for x in (objective, objective + posed.misfit(solution))
    )
    return Point(
        linearised_at=linearised_at,
        solution=solution,
        summary=found.summary,
        dual=found.dual,
        reference=posed.problem.extent.reference,
        mass=marginals.plan_mass(objective, model.reg),
        merit=linear + structures.alpha * (pairing(found.dual, found.summary) / 2 - tangent),
        value=own + structures.alpha * (jnp.maximum(distortion, 0) - tangent),
        distortion=jnp.maximum(distortion, 0),
    )


def distance_between(model: Model, old: Point, posed: Posed, new: Point) -> jax.Array:
    """Over the old plan's mass."""
    before = model.posed(old.linearised_at).plan(old.solution)
    distance = l1_distance(posed.plan(new.solution), before, (new.mass, old.mass))
    return distance / jnp.maximum(old.mass, tiny(distance))


def is_no_higher(model: Model, old: Point, new: Point, span: jax.Array) -> jax.Array:
    """Whether the objective has not risen, as far as plans with these marginal errors can show.

    Rounding and marginal errors hide a small change from the merits, so work with differences.
    Write G for the two linearised costs, and dP for the change of plan. Then exactly

        change = <dP, mean of the two gradients - G_new> - reg * KL(P_old | P_new),

    and `-<dP, dG>` is reg times the sum of the two KL divergences.
    """

    def along_step(summary: jax.Array) -> jax.Array:
        return model.structures.alpha * pairing(new.dual - old.dual, summary)

    bound = along_step(((old.summary - new.linearised_at) + (new.summary - new.linearised_at)) / 2)
    both_ways = -along_step(new.linearised_at - old.linearised_at)
    is_short = both_ways < _SHORT * model.reg * model.unit * old.mass
    # Marginal errors alone could account for a step this short, which then cannot be judged.
    noise = (old.solution.error + new.solution.error) ** 2 * span * model.unit * old.mass
    is_lower = jnp.where(is_short, bound <= both_ways / 2, new.merit <= old.merit)
    return (bound <= 0) | is_lower | (both_ways <= noise)
