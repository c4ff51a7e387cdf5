"""The certificate: a feasible plan above the optimum, and feasible potentials below it.

Both values leave out the cost's reference, and are moved outwards by more than their own rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.powers import accurate_sum
from jaxot._iteration.annealing import potentials
from jaxot._iteration.control import State
from jaxot._iteration.problem import Problem
from jaxot._iteration.solution import level
from jaxot._kernel.coupling import Coupling, Factors
from jaxot._kernel.full import Pairs
from jaxot._kernel.kernel import Kernel
from jaxot._kernel.values import FORBIDDEN_COST, bits_per_unit


class Upper(NamedTuple):
    value: jax.Array
    factors: Factors


class Lower(NamedTuple):
    value: jax.Array
    f: jax.Array
    g: jax.Array
    allowance: jax.Array  # what rounding the weights or the sums could change either bound by


def dual_terms(problem: Problem, f: jax.Array, g: jax.Array) -> jax.Array:
    """What adds up to the dual objective. Mass that may stay is priced at the highest potential."""
    if problem.mass is None:
        return jnp.concatenate([problem.a * f, problem.b * g])
    sides = enumerate(((problem.a, f), (problem.b, g)))
    return jnp.concatenate(
        [jnp.append(problem.cap(k) * w * (x - x.max()), x.max()) for k, (w, x) in sides]
    )


def lower_bound(
    problem: Problem, kernels: tuple[Kernel, Kernel], state: State, reg: jax.Array, symmetric: bool
) -> Lower:
    a, b, extent, eps = problem.a, problem.b, problem.extent, jnp.finfo(reg.dtype).eps

    def transform(direction: int, other: jax.Array, counted: jax.Array | bool) -> jax.Array:
        found = kernels[direction].c_transform(jnp.where(counted, other, -np.inf))
        # Any potential is feasible for a point whose every partner is forbidden.
        return jnp.where((found < FORBIDDEN_COST / 2) & (found > -np.inf), found, extent.lowest)

    sides = state.rows, state.cols

    def levelled(k: int, x: jax.Array, reg: jax.Array) -> jax.Array:
        """In a partial problem, a potential gains nothing above the level where mass stays."""
        return x if problem.mass is None else jnp.minimum(x, level(problem, k, sides[k], x, reg))

    real, sharp = problem.real or (True, True), reg / 16
    g = levelled(1, potentials(state.rows, state.cols, reg)[1], reg)
    g += reg * jnp.log(jnp.where(b > 0, b, 1))
    f = levelled(0, transform(0, g - (b * g).sum(), b > 0), sharp)
    # A point without weight may be far from every partner, and must not drag their potentials.
    f = jnp.where(a > 0, f, jnp.minimum(f, jnp.where(a > 0, f, -np.inf).max()))
    g = levelled(1, transform(1, f, real[0]), sharp)
    if symmetric:
        # The mean is feasible if the cost is exactly symmetric; the minimum makes sure.
        mean = (f + g) / 2
        f = g = jnp.minimum(mean, transform(0, mean, real[1]))
    # A step down outweighs the rounding above, so f + g <= C holds in exact arithmetic too.
    f, g = (x - 2 * eps * jnp.abs(x) for x in (f, g))
    terms = dual_terms(problem, f - extent.reference, g)
    allowance = (
        (3 if problem.mass is None else 16)
        * eps
        * (jnp.abs(terms).sum() + jnp.abs(extent.reference))
    )
    if isinstance(problem.costs, Pairs):
        rows, cols = problem.costs.rounding(problem.pattern)
        allowance += 4 * ((a * rows).sum() + (b * cols).sum())
    return Lower(accurate_sum(terms) - allowance, f, g, allowance)


def upper_bound(
    problem: Problem, state: State, reg: jax.Array, lower: Lower, symmetric: bool
) -> Upper:
    (rows, cols, *_), extent, eps = state, problem.extent, jnp.finfo(reg.dtype).eps
    frames, reference = (rows.frame, cols.frame), extent.reference
    factors = Factors(frames, reference, bits_per_unit(reg), rows.vector, cols.vector)
    plan = Coupling(problem.pattern, problem.costs, factors)
    a, b = problem.a, problem.b
    if problem.mass is not None:
        a, b = (jnp.where(side.is_held(x), 0, side.weights) for side, x in ((rows, a), (cols, b)))
    plan, (p, q) = plan.rounded(a, b, symmetric=symmetric)
    value = accurate_sum(plan.row_costs(problem.costs.finite(reference)))
    # The cost of the plan's rank-one parts is a difference, which a huge background leaves coarse.
    added = plan.factors.extra[0][0].sum() * plan.factors.extra[0][1].sum()
    coarse = 16 * eps * extent.span * (added + jnp.exp(-extent.span / reg))
    # What rounding left unmoved has the price that the potentials put on it.
    unmoved = (p * jnp.abs(lower.f - reference)).sum() + (q * jnp.abs(lower.g)).sum()
    value += coarse + unmoved + lower.allowance + 3 * eps * jnp.abs(value)
    infeasible = extent.forbids & (added > 0)
    if problem.mass is not None:
        for k, weights in enumerate((problem.a, problem.b)):
            infeasible |= ~(state[k].weights <= problem.cap(k) * weights * (1 + 16 * eps)).all()
    return Upper(jnp.where(infeasible, np.inf, value), plan.factors)
