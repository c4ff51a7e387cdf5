"""The programs behind a plan's methods, which carry an invalid plan's NaN to their results."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.programs import plan_jit
from jaxot._base.tangents import dependence, substitute, void, without_derivative
from jaxot._iteration.problem import open_cost
from jaxot._kernel import parts, sample
from jaxot._kernel.coupling import Coupling, Factors
from jaxot._kernel.full import Pairs
from jaxot.costs._cost import Cost
from jaxot.costs._full import FullCost


@plan_jit
def evaluate(
    method: Callable[..., jax.Array], cost: Cost, factors: Factors, *arguments: Any
) -> jax.Array:
    factors, invalid = harmless(factors)
    coupling = Coupling(*open_cost(cost, factors.left.dtype)[:2], factors)
    return void(method(coupling, *arguments), invalid)


@plan_jit
def by_pair(static: Any, cost: Cost, factors: Factors, *arguments: Any) -> Any:
    """A method that visits single pairs. Its masses are NaN, and its indices -1, if the plan is."""
    (method, sizes), link = static, dependence((cost, factors), factors.left.dtype)
    cost, (factors, invalid) = lax.stop_gradient((cost, harmless(factors)))
    pattern, costs, *_ = open_cost(cost, factors.left.dtype)
    if isinstance(cost, FullCost):  # a grid's pairs too, which its products never visit
        costs = Pairs(cost._formula(factors.left.dtype)[0])
        pattern = dataclasses.replace(pattern, sharding=None)  # rows are picked by their numbers

    def marked(x: jax.Array) -> jax.Array:
        if checks.is_float(x):
            return without_derivative(jnp.where(invalid, jnp.nan, x), link)
        return jnp.where(invalid, -1, x)

    return jax.tree.map(marked, method(Coupling(pattern, costs, factors), *arguments, *sizes))


def draw(plan: Coupling, key: jax.Array, count: int) -> Any:
    factors = plan.factors
    masses = [factors.left] * factors.has_kernel + [p for p, _ in factors.extra]
    empty = sum(x.sum() for x in [*masses, *(factors.listed or ())[2:]]) == 0
    return tuple(jnp.where(empty, -1, x) for x in sample.pairs(plan, key, count))


def some_rows(plan: Coupling, start: jax.Array, height: int) -> jax.Array:
    return parts.dense_rows(plan)(start + lax.iota(np.int32, height))


def project(coupling: Coupling, y: jax.Array) -> jax.Array:
    means = coupling.means(y.astype(coupling.factors.left.dtype).reshape(len(y), -1))
    return means.reshape(-1, *y.shape[1:]).astype(checks.working_dtype(y, means))


@plan_jit
def extend(_: None, cost: Cost, factors: Factors, a: Any) -> tuple[Factors, jax.Array]:
    (factors, invalid), dtype, n = harmless(factors), factors.left.dtype, cost.shape[0]
    pattern, costs, extent, fault = open_cost(cost, dtype)
    a = jnp.full(n, 1 / n, dtype) if a is None else a.astype(dtype).ravel()
    invalid |= (fault != 0) | ~((a >= 0) & (a < np.inf)).all()
    factors, lost = Coupling(pattern, costs, factors).with_rows(
        substitute(a, invalid, 0), extent.top
    )
    return factors._replace(left=void(factors.left, invalid | lost)), lost


def check_columns(old: Cost, new: Cost) -> None:
    remedy = "Build it from the new points to the plan's columns, in that order."
    if new.shape[1] != old.shape[1]:
        raise ValueError(f"new_cost has {new.shape[1]} columns, not {old.shape[1]}. {remedy}")
    if not (isinstance(old, FullCost) and isinstance(new, FullCost)):
        return
    if type(old._values.rule) is not type(new._values.rule) or old._pattern.grid:
        return
    given = (cost._values.x if cost._pattern.transposed else cost._values.y for cost in (old, new))
    ours, theirs = map(checks.on_host, given)
    if old._values.y is None or new._pattern.grid or ours is None or theirs is None:
        return
    # A builder may have moved the origin.
    ours, theirs = (x.astype(float) - x[:1] for x in (ours, theirs))
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > 1e-2 * np.abs(ours).max():
        raise ValueError(f"new_cost has other points for its columns than the plan has. {remedy}")


def harmless(factors: Factors) -> tuple[Factors, jax.Array]:
    """An invalid problem's factors are NaN, which would reach a gradient through any mask."""
    invalid = jnp.isnan(factors.left[0]) | jnp.isnan(factors.right[0])
    left, right = (substitute(x, invalid, 0) for x in (factors.left, factors.right))
    return factors._replace(left=left, right=right), invalid


def apply(coupling: Coupling, x: jax.Array) -> jax.Array:
    result_dtype = checks.working_dtype(x, coupling.factors.left)
    x = x.astype(coupling.factors.left.dtype)
    result = coupling.apply(x) if x.ndim == 1 else jax.vmap(coupling.apply, 1, 1)(x)
    return result.astype(result_dtype)
