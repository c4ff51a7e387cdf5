"""The certificate on the device: a feasible plan above the optimum, feasible potentials below it.

The potentials are feasible for a matrix that is nowhere above the caller's exact cost, and the plan
is priced at one that is nowhere below it. Both values leave out the cost's reference, and are moved
outwards by more than their own rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Pair, epsilon
from jaxot._base.powers import accurate_sum
from jaxot._certificate.bracket import stepped_down
from jaxot._iteration.problem import Problem
from jaxot._iteration.solution import Solution
from jaxot._kernel.energy import FORBIDDEN_COST
from jaxot._kernel.matrix import CostMatrix
from jaxot._marginals.marginal import Constraint, Marginals, Solved
from jaxot._plans.coupling import Coupling, KernelCoupling, OpenPlan
from jaxot._plans.rounding import rounded, rounded_on_allowed
from jaxot._plans.terms import ScaledKernel

_LEVEL_SHARPENING = 16  # a level found at a reg this much smaller is nearly the unregularised one
# The price of a rank-one term on a sparse cost is a difference from the background's.
_RANK_ONE_ULPS = 16
_NOISE_ULPS, _MOST_NOISE = 32, 1e-3  # the share of its weight that a point may miss as mere noise
_SHARE_OF_GAP = 0.02  # too little to cost the driver another stage
_SUM_ULPS = 3  # of a priced row, and of adding the reference and multiplying by the mass


class Enclosure(NamedTuple):
    """The caller's exact cost lies between these, entry by entry."""

    lower: CostMatrix
    upper: CostMatrix


class Upper(NamedTuple):
    value: jax.Array
    coupling: Coupling


class Lower(NamedTuple):
    value: jax.Array
    f: jax.Array  # with the reference in it
    g: jax.Array
    allowance: jax.Array  # what rounding the weights or the sums could change either bound by


def constraints(marginals: Marginals) -> tuple[Constraint, Constraint]:
    rows, cols = marginals.sides
    assert isinstance(rows, Constraint) and isinstance(cols, Constraint)
    return rows, cols


def dual_terms(marginals: Marginals, f: jax.Array, g: jax.Array) -> jax.Array:
    """What adds up to the dual objective of transport without reg."""
    rows, cols = constraints(marginals)
    return jnp.concatenate([rows.dual_terms(f), cols.dual_terms(g)])


def lower_bound(problem: Problem, floor: CostMatrix, solution: Solution, symmetric: bool) -> Lower:
    """Two c-transforms make the solution's potentials feasible: `f + g <= floor`."""
    (rows, cols), (a, b) = constraints(problem.marginals), problem.marginals.weights
    reg, extent = problem.reg, problem.extent

    def transform(matrix: CostMatrix, other: jax.Array, among: jax.Array) -> jax.Array:
        found = matrix.c_transform(jnp.where(among, other, -np.inf))
        # Any potential is feasible for a point whose every partner is forbidden.
        return jnp.where(found < FORBIDDEN_COST / 2, found, extent.lowest)

    def levelled(marginal: Constraint, at: Solved, potential: jax.Array) -> jax.Array:
        """A potential gains nothing above the level where mass stays."""
        return jnp.minimum(potential, marginal.level(at.side, potential, reg / _LEVEL_SHARPENING))

    # f is the soft minimum of C - g - reg * log(b), so that is the g whose hard one is nearest.
    g = jnp.minimum(solution.cols.potential, solution.cols.level)
    g += reg * jnp.log(jnp.where(b > 0, b, 1))
    f = levelled(rows, solution.rows, transform(problem.matrix, g - (b * g).sum(), b > 0))
    # A point without weight may be far from every partner, and must not drag their potentials.
    f = jnp.where(a > 0, f, jnp.minimum(f, jnp.where(a > 0, f, -np.inf).max()))
    g = levelled(cols, solution.cols, transform(floor.T, f, ~rows.masked))
    if symmetric:
        # The mean is feasible if the cost is exactly symmetric; the minimum makes sure.
        mean = (f + g) / 2
        f = g = jnp.minimum(mean, transform(floor, mean, ~cols.masked))
    f, g = stepped_down(f, epsilon(f)), stepped_down(g, epsilon(g))
    terms = dual_terms(problem.marginals, f - extent.reference, g)
    allowance = rows.dual_ulps * epsilon(f) * (jnp.abs(terms).sum() + jnp.abs(extent.reference))
    return Lower(accurate_sum(terms) - allowance, f, g, allowance)


def upper_bound(
    problem: Problem,
    ceiling: CostMatrix,
    solution: Solution,
    lower: Lower,
    *,
    symmetric: bool,
    may_forbid: bool,
) -> Upper:
    """Round the solution's plan onto the marginals, and price it. If that fails, it is inf."""
    rows, cols, extent, eps = (
        solution.rows.side,
        solution.cols.side,
        problem.extent,
        epsilon(lower.f),
    )
    kernel = ScaledKernel(problem.scale, (rows.frame, cols.frame), rows.vector, cols.vector)
    plan = OpenPlan(problem.matrix, KernelCoupling(kernel, ()))
    row_constraint, col_constraint = constraints(problem.marginals)
    a, rows_fit = row_constraint.feasible_target(rows)
    b, cols_fit = col_constraint.feasible_target(cols)
    if may_forbid:
        moved = rounded_on_allowed(plan, a, b, extent.forbids, symmetric=symmetric)
    else:
        moved = rounded(plan, a, b, symmetric=symmetric)

    # <P, C> = <P, C - f - g> + a @ f + b @ g. A kernel that is computed anew in each pass differs
    # between passes by an ulp of its exponents. In this form, that error only multiplies the gap.
    potentials = jnp.where(a > 0, lower.f - extent.reference, 0), jnp.where(b > 0, lower.g, 0)
    prices, (f, g) = ceiling.reduced(extent.reference, potentials)
    excess = OpenPlan(problem.matrix, moved.coupling).priced_rows(prices)
    value = accurate_sum(jnp.concatenate([excess, a * f, b * g]))
    # The kernel's background is a term of rank one too, whose mass is about its Gibbs weight.
    rank_one_mass = moved.added_mass + jnp.exp(-extent.span / problem.reg)
    unmoved = _price_of_unmoved(problem, moved.unmoved, (a, b), lower, gap=value - lower.value)
    rounding = _RANK_ONE_ULPS * eps * extent.span * rank_one_mass + _SUM_ULPS * eps * jnp.abs(value)
    value += unmoved + rounding + lower.allowance
    is_feasible = moved.is_complete & rows_fit & cols_fit & jnp.isfinite(value)
    return Upper(jnp.where(is_feasible, value, np.inf), moved.coupling)


def _price_of_unmoved(
    problem: Problem, unmoved: Pair, targets: Pair, lower: Lower, gap: jax.Array
) -> jax.Array:
    """Of the mass that a rounded plan misses through floating-point error.

    The potentials' price is exact for optimal ones, and so right to first order. That is the one
    step here that is not a proof. The costs' span is a safe price, but would often swamp the
    bracket. So it is paid where the potentials are least to be trusted: for a point that misses
    more than its own marginal's rounding, and as far as a wide gap can afford it.
    """
    (p, q), (a, b), extent = unmoved, targets, problem.extent
    f, g = lower.f - extent.reference, lower.g
    by_potentials = (p * jnp.abs(f)).sum() + (q * jnp.abs(g)).sum()
    # A marginal is as noisy as the exponents of the kernel.
    by_row, by_col = problem.matrix.rounding((f, g))
    exponents = ((a * by_row).sum() + (b * by_col).sum()) / problem.reg
    noise = jnp.minimum(_NOISE_ULPS * (epsilon(f) + exponents), _MOST_NOISE)
    far_short = jnp.where(p > noise * a, p, 0).sum() + jnp.where(q > noise * b, q, 0).sum()
    affordable = jnp.minimum(extent.span * (p.sum() + q.sum()), _SHARE_OF_GAP * jnp.abs(gap))
    return by_potentials + extent.span * far_short + affordable
