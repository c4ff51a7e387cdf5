"""From any entropic solution to a lower and an upper bound on the exact optimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Pair, epsilon, extra_ulps
from jaxot._base.powers import accurate_sum
from jaxot._certificate.enclosure import CostEnclosure
from jaxot._certificate.margins import stepped_down
from jaxot._certificate.measuring import measured, product_ulps
from jaxot._certificate.repair import balanced_repair_cost, partial_repair_cost
from jaxot._marginals.marginal import Constraint, Marginals, Solved
from jaxot._operators.blocks.matrix import reduced_costs
from jaxot._operators.energy import FORBIDDEN_COST
from jaxot._operators.matrix import CostMatrix
from jaxot._plans.coupling import Coupling, KernelCoupling, PlanOnMatrix
from jaxot._plans.rounding import Rounded, rounded, rounded_on_allowed
from jaxot._plans.terms import ScaledKernel
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.solution import Solution

_LEVEL_SHARPENING = 16  # a level found at a reg this much smaller is nearly the unregularised one
_NEGLIGIBLE_SHARE = 0.1  # of the gap: a repair this cheap is not worth a search for a cheaper one
_CONVERSION_ULPS = 2  # of adding the reference to a bound, and multiplying it by the caller's mass


class LowerBound(NamedTuple):
    """Potentials with `f[i] + g[j] <= C[i, j]`, and `value <= OPT - reference`."""

    value: jax.Array
    f: jax.Array  # unlike `value`, these are for the costs with their reference
    g: jax.Array
    margin: jax.Array  # see `margins.py`. It has been taken off `value`.


class UpperBound(NamedTuple):
    """A plan, and `value >= OPT - reference`. The value is inf if no feasible plan was found."""

    value: jax.Array
    coupling: Coupling
    float_error: jax.Array  # the part of `value` that pays for floating-point error in the plan


def _constraints(marginals: Marginals) -> tuple[Constraint, Constraint]:
    rows, cols = marginals.sides
    assert isinstance(rows, Constraint) and isinstance(cols, Constraint)
    return rows, cols


def dual_terms(marginals: Marginals, f: jax.Array, g: jax.Array) -> jax.Array:
    """The terms whose sum is the dual objective, which is at most OPT if `f + g <= C`.

    A side adds `a @ f` in balanced transport, and `cap * a @ (f - max f) + max f` in partial.
    """
    rows, cols = _constraints(marginals)
    return jnp.concatenate([rows.dual_terms(f), cols.dual_terms(g)])


def lower_bound(
    problem: Problem, floor: CostMatrix, solution: Solution, symmetric: bool
) -> LowerBound:
    """Take any f, and `g[j] = min_i floor[i, j] - f[i]`. Then `f + g <= floor <= C`.

    Lowering either potential afterwards keeps that true.
    """
    rows, cols = _constraints(problem.marginals)
    f = _row_potential(problem, solution)
    g = _c_transform(problem, floor.T, f, among=~rows.masked)
    g = _clipped_at_level(cols, solution.cols, g, problem.reg)
    if symmetric:
        # The mean is feasible if the floor is exactly symmetric, and the minimum even if it is not.
        mean = (f + g) / 2
        f = g = jnp.minimum(mean, _c_transform(problem, floor, mean, among=~cols.masked))
    eps, reference = epsilon(f), problem.cost_range.reference
    f, g = stepped_down(f, eps), stepped_down(g, eps)

    terms = dual_terms(problem.marginals, f - reference, g)
    # `dual_ulps` covers the weights' distance from the caller's exact ones, and the sum's error.
    # The potentials' own ulps are covered by `stepped_down`.
    size = jnp.abs(terms).sum() + jnp.abs(reference)
    ulps = rows.dual_ulps + rows.dual_divisions * extra_ulps("div", f) + _CONVERSION_ULPS
    margin = ulps * eps * size
    return LowerBound(accurate_sum(terms) - margin, f, g, margin)


def zero_potentials(problem: Problem, floor: CostMatrix) -> Pair:
    """Feasible potentials whose objective is 0, if no cost between points with weight is negative.

    They are 0, except at the points without weight, whose costs may be negative all the same.
    """
    rows, cols = problem.marginals.sides
    if not problem.facts.may_have_zero_weights:
        return jnp.zeros_like(rows.weights), jnp.zeros_like(cols.weights)
    lowest = jnp.minimum(floor.cost_range((~rows.masked, ~cols.masked)).lowest, 0)
    return jnp.where(rows.weights > 0, 0, lowest), jnp.where(cols.weights > 0, 0, lowest)


def _row_potential(problem: Problem, solution: Solution) -> jax.Array:
    """An f near the unregularised optimum's. It decides how good the bound is, not if it holds."""
    (rows, _), (a, b) = _constraints(problem.marginals), problem.marginals.weights
    # Sinkhorn's f is the soft minimum of `C - (g + reg * log(b))`. Take the hard minimum instead.
    g = jnp.minimum(solution.cols.potential, solution.cols.level)
    g += problem.reg * jnp.log(jnp.where(b > 0, b, 1))
    f = _c_transform(problem, problem.matrix, g - (b * g).sum(), among=b > 0)
    f = _clipped_at_level(rows, solution.rows, f, problem.reg)
    # A row without weight may be far from every column. Its huge f would then lower their g.
    return jnp.where(a > 0, f, jnp.minimum(f, jnp.where(a > 0, f, -np.inf).max()))


def _c_transform(problem: Problem, matrix: CostMatrix, g: jax.Array, among: jax.Array) -> jax.Array:
    """`min_j matrix[i, j] - g[j]`, over the columns j that are `among`."""
    found = matrix.c_transform(jnp.where(among, g, -np.inf))
    # Any finite potential is feasible for a point whose every partner is forbidden.
    return jnp.where(found < FORBIDDEN_COST / 2, found, problem.cost_range.lowest)


def _clipped_at_level(
    marginal: Constraint, at: Solved, potential: jax.Array, reg: jax.Array
) -> jax.Array:
    """In partial transport, points whose potential is above a *level* keep their mass.

    A higher potential would only lower the dual objective. Any level keeps the bound true. In
    balanced transport the level is inf.
    """
    return jnp.minimum(potential, marginal.level(at.side, potential, reg / _LEVEL_SHARPENING))


def upper_bound(
    problem: Problem,
    enclosure: CostEnclosure,
    solution: Solution,
    lower: LowerBound,
    *,
    symmetric: bool,
    may_forbid: bool,
) -> UpperBound:
    """Round the solution's plan to P, and bound OPT by its cost and that of its errors.

    Write U for the ceiling less the reference, and r and c for the true marginals of P. Then

        <P, U> = <P, U - f - g> + r @ f + c @ g.

    A full cost is priced in the second form, where an error in P multiplies only the small reduced
    costs `U - f - g`. The targets a and b stand in for r and c there. The bound is

        cost + cost_error + repair + margin.

    The first two terms are at least `<P, U>`, from which the simple and the partial repair start.
    They are also at least the second form with the caller's exact weights for r and c, from which
    the routed repair starts. `repair` bounds how far OPT is above its start.
    """
    cost_range, eps = problem.cost_range, epsilon(lower.f)
    rounding, (a, b), is_feasible = _rounded_plan(problem, solution, symmetric, may_forbid)
    f, g = jnp.where(a > 0, lower.f - cost_range.reference, 0), jnp.where(b > 0, lower.g, 0)
    # `prices` is `U - f_taken - g_taken`. A kind that cannot subtract potentials takes zeros.
    prices, (f_taken, g_taken) = reduced_costs(enclosure.ceiling, cost_range.reference, (f, g))
    P = measured(PlanOnMatrix(problem.matrix, rounding.coupling), prices, (a, b))
    cost = accurate_sum(jnp.concatenate([P.priced_rows, a * f_taken, b * g_taken]))

    # A product with a term of rank one may cancel, so its error follows that term's mass and not
    # the result. Rounding adds one such term. A sparse kernel has another, which prices all pairs
    # at the background s, measured from the lowest cost. On a stored pair of cost c, the term
    # cancels `P[i, j] * s * exp((c - s) / reg)`. By convexity that is at most
    # `P[i, j] * (c + s * exp(-s / reg))`, and `price_error` has the c. The span stands in for s,
    # which it equals unless some entry is dear: see the assumptions in `__init__.py`.
    rank_one_mass = rounding.added_mass + jnp.exp(-cost_range.span / problem.reg)
    cost_error = P.price_error + product_ulps(f) * eps * cost_range.span * rank_one_mass
    # This is for `(r - a) @ f + (c - b) @ g`, and for the last ulp of each `U - f - g`.
    cost_error += (P.rows.error * jnp.abs(f)).sum() + (P.cols.error * jnp.abs(g)).sum()

    if problem.marginals.is_balanced:
        gap = jnp.where(is_feasible, cost + cost_error + lower.margin - lower.value, np.inf)
        potentials, negligible = (lower.f, lower.g), _NEGLIGIBLE_SHARE * gap
        repair = balanced_repair_cost(problem, enclosure, P, potentials, negligible)
    else:
        repair = partial_repair_cost(problem, enclosure, P)
    float_error = cost_error + repair
    # The lower bound's margin covers `a @ f + b @ g` and the reference, and `price_error` has ulps
    # to spare for converting the rest of `cost`.
    value = cost + (float_error + lower.margin)
    is_feasible &= jnp.isfinite(value)
    return UpperBound(
        value=jnp.where(is_feasible, value, np.inf),
        coupling=rounding.coupling,
        float_error=jnp.where(is_feasible, float_error, 0),
    )


def _rounded_plan(
    problem: Problem, solution: Solution, symmetric: bool, may_forbid: bool
) -> tuple[Rounded, Pair, jax.Array]:
    """The solution's plan rounded onto two *targets*, the targets, and whether that succeeded.

    The targets are the weights, or in partial transport the part of them that the solution moves.
    It fails if those exceed their caps, or if the missing mass finds no allowed pairs.
    """
    rows, cols = solution.rows.side, solution.cols.side
    kernel = ScaledKernel(problem.scale, (rows.frame, cols.frame), rows.vector, cols.vector)
    plan = PlanOnMatrix(problem.matrix, KernelCoupling(kernel, ()))
    row_constraint, col_constraint = _constraints(problem.marginals)
    a, rows_fit = row_constraint.feasible_target(rows)
    b, cols_fit = col_constraint.feasible_target(cols)
    if may_forbid:
        rounding = rounded_on_allowed(plan, a, b, problem.cost_range.forbids, symmetric=symmetric)
    else:
        rounding = rounded(plan, a, b, symmetric=symmetric)
    return rounding, (a, b), rounding.is_complete & rows_fit & cols_fit
