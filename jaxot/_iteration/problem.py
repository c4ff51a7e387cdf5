"""From a solver's arguments to a clean problem: weights of mass 1, and nothing invalid inside."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import dependence, divide, void_array, void_scalar
from jaxot._kernel.kernel import Rows
from jaxot._kernel.values import Extent, Values
from jaxot._layouts.layout import static
from jaxot._layouts.pattern import Pattern
from jaxot.costs._cost import Cost, check_cost

ASYMMETRIC = "cost is not symmetric."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Marginals:
    """Weights as given, checked as far as they are concrete. None means uniform."""

    a: Any
    b: Any
    dtype: np.dtype = static()
    tolerance: float | None = static()  # on the totals, or None if they may differ

    @classmethod
    def check(cls, cost: Cost, a: Any, b: Any, *, balanced: bool = True) -> "Marginals":
        check_cost("cost", cost)
        a, b = (
            None if x is None else checks.weights(name, x, domain)
            for name, x, domain in zip("ab", (a, b), cost._pattern.domains, strict=True)
        )
        tolerance = checks.mass_tolerance(a, b) if balanced else None
        if tolerance is not None:
            checks.equal_totals(a, b, tolerance)
        # A grid's values come from Python numbers, so they yield to the weights' dtype.
        deciding = [a, b, None if cost._pattern.is_stencil else cost._values]
        return cls(a, b, checks.working_dtype(*(x for x in deciding if x is not None)), tolerance)


class Parameters(NamedTuple):
    """All that the normalised problem is differentiable in."""

    costs: Values
    a: jax.Array
    b: jax.Array
    reg: jax.Array
    rho: jax.Array | None


class Problem(NamedTuple):
    """Invalid inputs are replaced with harmless ones, and `fault` remembers it."""

    pattern: Pattern
    parameters: Parameters
    mass_a: jax.Array
    mass_b: jax.Array
    fault: jax.Array
    link: jax.Array  # see `dependence`

    def refuse(self, condition: jax.Array) -> "Problem":
        return self._replace(
            fault=jnp.maximum(self.fault, status_if(condition, Status.INVALID_INPUT))
        )

    def scalar_result(self, x: jax.Array) -> jax.Array:
        return void_scalar(x, self.fault != 0, self.link)

    def array_result(self, x: jax.Array) -> jax.Array:
        return void_array(x, self.fault != 0, self.link)


def everywhere(condition: jax.Array) -> jax.Array:
    """`condition.all()`. On CPU a float reduction is faster, and needs no kernels compiled."""
    return jnp.where(condition, jnp.float32(0), 1).sum() == 0


def _opaque(tree: Any) -> Any:
    """Keep XLA from folding constants, which for a closed-over cost would take it minutes."""
    return jax.tree.map(lax.optimization_barrier, tree)


def open_cost(cost: Cost, dtype: np.dtype) -> tuple[Pattern, Values, jax.Array]:
    """The pattern, the values in `dtype`, and the status that the cost fails with, or 0."""
    cost = _opaque(cost)
    pattern, background = cost._pattern, cost.background.astype(dtype)
    stored = pattern.mask(cost._values.astype(dtype), lax.stop_gradient(background))
    valid = everywhere((stored <= background if pattern.is_stencil else True) & (stored > -jnp.inf))
    valid &= background > -jnp.inf
    covered = pattern.covers_all()
    if covered is not False:
        # A background that no pair has should not widen the range or make entries dear.
        highest = lax.stop_gradient(pattern.mask(stored, -np.inf).max())
        background = jnp.where(covered, highest, background)
        stored = pattern.mask(stored, background)
    costs = Values(stored, background).map(lambda x: jnp.where(valid, x, 0))
    return pattern, costs, jnp.maximum(cost._fault, status_if(~valid, Status.INVALID_INPUT))


def _normalise(
    weights: jax.Array | None, size: int, dtype: np.dtype
) -> tuple[jax.Array, jax.Array, jax.Array]:
    if weights is None:
        return _opaque(jnp.full(size, 1 / size, dtype)), jnp.ones((), dtype), jnp.array(True)
    weights = _opaque(weights).astype(dtype).ravel()
    valid = everywhere(weights >= 0) & _is_positive(weights.sum())
    weights = jnp.where(valid, weights, 1)
    return divide(weights, weights.sum()), weights.sum(), valid


def _is_positive(x: jax.Array) -> jax.Array:
    return (x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf)


def admit(
    cost: Cost, marginals: Marginals, reg: jax.Array, rho: jax.Array | None = None
) -> Problem:
    """The traced half of the input checks."""
    dtype = marginals.dtype
    pattern, costs, fault = open_cost(cost, dtype)
    a, mass_a, valid_a = _normalise(marginals.a, cost.shape[0], dtype)
    b, mass_b, valid_b = _normalise(marginals.b, cost.shape[1], dtype)
    valid = valid_a & valid_b & _is_positive(reg) & (rho is None or _is_positive(rho))
    if marginals.tolerance is not None:
        # The slack covers summing in `dtype` what the host check summed in float64.
        tolerance = marginals.tolerance + 8 * float(jnp.finfo(dtype).eps)
        valid &= jnp.abs(mass_a - mass_b) <= tolerance * jnp.maximum(mass_a, mass_b)
        mass_b = mass_a
    link = dependence((cost, marginals, reg, rho), dtype)
    reg, rho = jax.tree.map(lambda x: jnp.where(_is_positive(x), x, 1), (reg, rho))
    problem = Problem(pattern, Parameters(costs, a, b, reg, rho), mass_a, mass_b, fault, link)
    return problem.refuse(~valid)


def check_square(cost: Cost, remedy: str) -> None:
    check_cost("cost", cost)
    if cost.shape[0] != cost.shape[1]:
        raise ValueError(f"cost must be square and symmetric, but has shape {cost.shape}. {remedy}")


def refuse_if(found: jax.Array | None, cost: Any, message: str) -> None:
    """Raise about something that a compiled solver found in a concrete cost."""
    if not checks.is_traced(found, cost) and found:
        raise ValueError(message)


def is_asymmetric(problem: Problem) -> jax.Array:
    """Compare `C @ x` with `C.T @ x`, row by row, for an x without regularities."""
    pattern, costs = problem.pattern, lax.stop_gradient(problem.parameters.costs)
    extent = Extent.of(costs)
    size = jnp.abs(extent.highest) + extent.span
    costs = costs.map(lambda x: jnp.minimum(x, extent.highest + jnp.where(size > 0, size, 1)))
    scrambled = jnp.arange(pattern.shape[0], dtype=jnp.uint32) * jnp.uint32(2654435761)
    probe = 1 + ((scrambled * scrambled) >> 16).astype(extent.span.dtype) / 2**16

    by_row, by_col = Rows.both_ways(pattern, costs)

    def slack(value: jax.Array, background: jax.Array) -> jax.Array:
        return jnp.where(
            value == background, 0, 1e-4 * jnp.abs(value - background) + 1e-6 * jnp.abs(value)
        )

    forth, back = (rows.multiply(rows.relative(jnp.subtract), probe) for rows in (by_row, by_col))
    return ~everywhere(jnp.abs(forth - back) <= by_row.multiply(by_row.relative(slack), probe))
