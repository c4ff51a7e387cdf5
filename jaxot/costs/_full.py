"""Full costs: every pair has a cost of its own, which is computed when it is needed."""

import math
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot._base.programs import plan_jit
from jaxot._base.tangents import substitute, void
from jaxot._layouts.blocks import HEADROOM, AllPairs, Formula
from jaxot._layouts.sharded import entry_sharding
from jaxot.costs import _formats as formats
from jaxot.costs._cost import Cost
from jaxot.costs._entry_checks import check_costs
from jaxot.costs._rules import Distance, Expanded, Matrix

_SPARSE_ONLY = ("background", "nse", "rows", "cols", "values")


class FullCost(Cost):
    """An untruncated cost. It holds its inputs, not its n x m entries.

    `costs.points`, `costs.grid` and `costs.cosine` give one when they have no radius, as do
    `costs.pairwise` and `costs.dense`. It has no background and no stored entries.

    Examples:
        >>> import jaxot
        >>> cost = jaxot.costs.points([0.0, 1.0], [0.0, 3.0])
        >>> print(cost.todense()[0], cost.mean())
        [0. 9.] 3.5
    """

    _values: Any  # a Formula
    _pattern: Any  # AllPairs
    _needed = None
    _distinct: Any = np.False_

    _FIELDS = ("_values", "_pattern", "_fault")

    def __getattr__(self, name: str) -> Any:
        hint = " A full cost lists no entries: use todense(), or build the cost with a radius."
        raise AttributeError(f"FullCost has no {name}.{hint if name in _SPARSE_ONLY else ''}")

    def __repr__(self) -> str:
        return f"FullCost(shape={self.shape})"

    @property
    def _precision(self) -> Any:
        dtype = getattr(self._values.rule, "dtype", self._values.x.dtype)
        return None if self._pattern.grid else np.zeros((), dtype)

    @property
    def _is_batch(self) -> bool:
        return bool(jnp.ndim(self._fault))

    def _formula(self, dtype: np.dtype | None = None) -> tuple[Formula, jax.Array]:
        """Ready to evaluate, and whether it is invalid. Then its points have been made harmless."""
        x, y, rule = self._values.x, self._values.y, self._values.rule
        invalid = self._fault != 0
        if self._pattern.grid:
            x, y, rule = jax.lax.stop_gradient((x, y, rule))
        elif y is not None:
            for points in filter(checks.is_float, (x, y)):
                invalid |= jnp.where(jnp.isfinite(points), np.float32(0), 1).sum() > 0
            x, y = (substitute(z, invalid, 0) if checks.is_float(z) else z for z in (x, y))
        own = rule.spacing if self._pattern.grid else self._precision
        return rule.prepared(x, y, dtype or own.dtype), invalid

    def _self_costs(self) -> tuple["FullCost", "FullCost"] | None:
        """The costs within each cloud, or None if the rows and columns must be the same points."""
        formula, pattern = self._values, self._pattern
        if formula.y is None or pattern.grid:
            return None
        if (formula.x.shape[1:], formula.x.dtype) != (formula.y.shape[1:], formula.y.dtype):
            raise ValueError(
                "The points of x and y differ in shape or dtype, so function gives no cost within "
                "each cloud. Pass self_costs=(cost_aa, cost_bb)."
            )

        def within(points: Any) -> FullCost:
            own = AllPairs(
                (len(points),) * 2, None, formula.rule.is_bounded, False, pattern.sharding
            )
            return self._replace(_values=replace(formula, x=points, y=points), _pattern=own)

        rows, cols = (formula.y, formula.x) if pattern.transposed else (formula.x, formula.y)
        return within(rows), within(cols)

    def todense(self, *, max_entries: int = MAX_ENTRIES) -> jax.Array:
        """The n x m matrix. It is NaN if a traced input is invalid."""
        size = math.prod(self.shape)
        checks.within_budget("todense() would form", size, max_entries, "Use fewer points")
        return _matrix(None, self)

    def mean(self) -> jax.Array:
        """The mean over all pairs, a good scale for `reg`."""
        formula, rule = self._values, self._values.rule
        plain = isinstance(rule, Distance) and rule.p == 2 and rule.period is None
        if not plain or self._pattern.grid:
            return _mean(None, self)
        hosts = [checks.on_host(z) for z in (formula.x, formula.y)]
        if any(z is None for z in hosts):
            return _mean_square(None, self)
        # In NumPy, a loop over clouds of new sizes compiles nothing.
        mean = _spread(*(np.asarray(z, np.float64) for z in hosts))
        return checks.to_device(np.asarray(mean, formula.x.dtype))

    def with_values(self, values: ArrayLike, background: ArrayLike | None = None) -> Any:
        """Not for a full cost: build it again, which takes no search."""
        raise TypeError("A full cost lists no values. Build it again, or use costs.dense(C).")

    def shard(self, mesh: Mesh, axis_name: str) -> Self:
        """This cost with the work on its rows spread over one axis of `mesh`."""
        if self._pattern.sharding is not None:
            raise ValueError("cost is already sharded. Shard the original cost instead.")
        sharding = entry_sharding(mesh, axis_name)
        return self._replace(_pattern=replace(self._pattern, sharding=sharding))


def full_cost(formula: Formula, shape: tuple[int, int], fault: Any = 0, **pattern: Any) -> FullCost:
    # JAX may alias a NumPy buffer, which its owner is free to overwrite.
    formula = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, formula)
    fault = fault if isinstance(fault, jax.Array) else np.int32(fault)
    held = checks.to_device({"_values": formula, "_fault": fault})
    return FullCost._assemble(**held, _pattern=AllPairs(shape, **pattern))


def dense(C: ArrayLike) -> FullCost:
    """Any matrix, differentiable in its entries. `inf`, or 1e30 and more, forbids a pair.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.dense([[0, 1], [2, 5]]).mean())
        2.0
    """
    if formats.is_sparse(C):
        raise TypeError("C is sparse. Use SparseCost(C, background=...).")
    matrix = formats.check_matrix("C", checks.real_array("C", C))
    check_costs("C", matrix)
    matrix = checks.cast(matrix, checks.working_dtype(matrix))
    return full_cost(Formula(matrix, None, Matrix()), (matrix.shape[0], matrix.shape[1]))


def _by_rows(cost: FullCost, reduce: Any) -> jax.Array:
    (formula, invalid), pattern = cost._formula(), cost._pattern
    formula = pattern.oriented(formula)

    def block(rows: Any) -> jax.Array:
        costs = formula.rule(rows, formula.y)
        if isinstance(formula.rule, Expanded):  # whose rounding may dip below 0
            costs = substitute(costs, costs < 0, 0)
        return reduce(costs)

    numbers = cost.shape[1] * max(formula.rule.width, HEADROOM)
    return void(pattern.map_rows(block, formula.x, numbers), invalid)


@plan_jit
def _matrix(_: None, cost: FullCost) -> jax.Array:
    return _by_rows(cost, lambda costs: costs)


@plan_jit
def _mean(_: None, cost: FullCost) -> jax.Array:
    if not cost._pattern.grid:
        return _by_rows(cost, lambda costs: (costs / cost.shape[1]).sum(1)).mean()
    # The first point has every offset to the others, and each offset is worth its count of pairs.
    formula, offsets = cost._formula()[0], cost._values.x
    sides = np.array([cost._pattern.grid], offsets.dtype)
    shares = (jnp.where(offsets > 0, 2 * (sides - offsets), sides) / sides**2).prod(1)
    first = formula.rule(jax.tree.map(lambda x: x[:1], formula.x), formula.y)[0]
    return (first * shares.astype(first.dtype)).sum()


def _spread(x: Any, y: Any) -> Any:
    """The mean of `|x - y| ** 2`, with no pass over the pairs."""
    x, y = x - y[:1], y - y[:1]
    return (x.var(0) + y.var(0) + (x.mean(0) - y.mean(0)) ** 2).sum()


@plan_jit
def _mean_square(_: None, cost: FullCost) -> jax.Array:
    x, y, invalid = cost._values.x, cost._values.y, cost._formula()[1]
    return void(_spread(substitute(x, invalid, 0), substitute(y, invalid, 0)), invalid)
