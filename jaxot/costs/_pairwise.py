"""A full cost from any function of two points."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxot._base import checks, labels
from jaxot._base.arrays import Pair
from jaxot._base.records import record
from jaxot._jax.jaxprs.program import PairFunction
from jaxot._jax.placement import on_inputs_device
from jaxot._operators.blocks.rule import Formula, Rule, within_error
from jaxot.costs._full import FullCost, from_rule
from jaxot.costs._traced import RoundedPoints, TracedFunction, traced_on


@on_inputs_device
def pairwise(function: PairFunction, x: ArrayLike, y: ArrayLike) -> FullCost:
    """The full cost of any function of two points.

        C[i, j] = function(x[i], y[j])

    The costs are computed a block at a time, and are differentiable in the points and in whatever
    `function` closes over. Where a root or an inverse cosine has no derivative, as between equal
    points, it gets 0. Matrix products have full precision whatever JAX's default, unless
    `function` chooses another.

    Args:
        function: From two points to a scalar, in JAX. A result of `inf` forbids the pair. New
            arrays or numbers in its closure compile nothing, unless a `custom_jvp` or
            `custom_vjp` function closes over them.
        x: The n row points, along the first axis. A point may have any shape, and be integers,
            whose arithmetic does not wrap round.
        y: The m column points.

    Returns:
        An n x m `FullCost`. It holds a function, so it cannot be pickled.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.pairwise(lambda x, y: abs(x - y), [0.0, 1.0], [3.0]).todense())
        [[3.]
         [2.]]
    """
    traced, rows, cols = traced_on(function, x, y)
    labels.warn_if_reordered("x", x, "y", y, "columns")
    cost = from_rule(TracedRule(traced), rows, cols, traced.dtype)
    return cost._replace(
        _hides_difference=checks.to_device(np.bool_(_hides_difference(x, y, rows, cols))),
        _labels=(labels.labels_of(x, "index"), labels.labels_of(y, "index")),
    )


def _hides_difference(x: object, y: object, rows: RoundedPoints, cols: RoundedPoints) -> bool:
    """Whether narrowing has made a coordinate of x[i] equal to a different one of y[i]."""
    if rows.points.shape != cols.points.shape:
        return False
    if checks.is_traced(rows, cols):  # only a concrete side can have lost digits
        return any(np.any(z.radii) for z in (rows, cols) if isinstance(z.radii, np.ndarray))
    given = checks.to_numpy(checks.as_array("x", x)) != checks.to_numpy(checks.as_array("y", y))
    return bool((given & (checks.to_numpy(rows.points) == checks.to_numpy(cols.points))).any())


@record
class TracedRule(Rule[RoundedPoints]):
    """The costs that a traced function gives."""

    function: TracedFunction

    @property
    def takes_any_columns(self) -> bool:
        return True

    def __call__(self, x: RoundedPoints, y: RoundedPoints) -> jax.Array:
        return self.function(x, y)

    def enclosure(self, x: RoundedPoints, y: RoundedPoints) -> Pair:
        lower, upper = within_error(self.function(x, y), self.function.error(x, y))
        return jnp.where(self.function.is_never_negative(x, y) & (lower < 0), 0, lower), upper

    @property
    def width(self) -> int:
        return self.function.width

    def transposed(self, x: RoundedPoints, y: RoundedPoints) -> Formula[RoundedPoints]:
        return Formula(y, x, TracedRule(self.function.T))

    def prepared(
        self, x: RoundedPoints, y: RoundedPoints, dtype: np.dtype
    ) -> Formula[RoundedPoints]:
        return Formula(x, y, TracedRule(self.function.astype(dtype)))

    def within(
        self, x: RoundedPoints, y: RoundedPoints
    ) -> tuple[Formula[RoundedPoints], Formula[RoundedPoints]]:
        function, x, y = self.function.within(x, y)
        return Formula(x, x, TracedRule(function)), Formula(y, y, TracedRule(function))
