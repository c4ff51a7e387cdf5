"""How a full cost computes a block of its pairs."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.records import record, static
from jaxot._layouts.blocks import Formula

_MOST_WRITTEN_OUT = 6  # above this many dimensions, a matrix product beats differences


class Rule:
    """Called on some rows of x and on y, it gives their costs."""

    width: Any = 1
    is_bounded: ClassVar[bool] = False  # whether it has a `bound`, and forbids no pair

    @property
    def T(self) -> Self:
        return self

    def prepared(self, x: Any, y: Any, dtype: np.dtype) -> Formula:
        """The formula in the form that is fastest to evaluate, computing in `dtype`."""
        raise NotImplementedError

    def paired(self: Any, x: Any, y: Any) -> jax.Array:
        """The cost from each point of x to the point of y in the same place."""
        return jax.vmap(lambda *pair: self(*jax.tree.map(lambda z: z[None], pair))[0, 0])(x, y)

    def rounding(self, points: Any) -> Any:
        """For each point, how far rounding may move a cost that is far smaller than the others."""
        return 0


@record
class Matrix(Rule):
    """The rows of x are the costs."""

    def __call__(self, x: jax.Array, y: None) -> jax.Array:
        return x

    def prepared(self, x: Any, y: None, dtype: np.dtype) -> Formula:
        return Formula(x.astype(dtype), None, self)


def wrapped(xp: Any, gaps: Any, period: Any) -> Any:
    """The shortest differences on axes with these periods, which are inf if they do not wrap."""
    return gaps - xp.where(period < np.inf, period, 0) * xp.rint(gaps * (1 / period))


def power(xp: Any, squares: Any, p: float) -> Any:
    """`sqrt(squares) ** p`. Where a distance is 0, so is its gradient."""
    if p == 2:
        return squares
    lengths = xp.sqrt(xp.where(squares > 0, squares, 1))
    return xp.where(squares > 0, lengths if p == 1 else lengths**p, 0)


@record
class Distance(Rule):
    """`|spacing * (x - y)| ** p`, from differences."""

    period: Any  # for each axis, in the units of x; or None
    spacing: Any  # for each axis; or None for 1
    p: float = static()
    width: int = static(default=1)
    unit: Any = None  # a length that `spacing` has been divided by, to keep the squares in range

    is_bounded: ClassVar[bool] = True

    def __call__(self, x: Any, y: Any) -> jax.Array:
        def squared(own: jax.Array, other: jax.Array, axis: Any) -> jax.Array:
            gaps = own[:, None] - other[None]
            if self.period is not None:
                gaps = wrapped(jnp, gaps, self.period[axis])
            return lax.square(gaps if self.spacing is None else gaps * self.spacing[axis])

        if not isinstance(x, tuple):
            return self._priced(squared(x, y, (None, None)).sum(-1))
        first, *rest = map(squared, x, y, range(len(x)))
        return self._priced(sum(rest, first))

    def _priced(self, squares: jax.Array) -> jax.Array:
        costs = power(jnp, squares, self.p)
        return costs if self.unit is None else costs * self.unit**self.p

    def _reach(self, x: Any, y: Any) -> jax.Array:
        """A bound on the difference along each axis."""
        x, y = (jnp.stack(z, 1) if isinstance(z, tuple) else z for z in lax.stop_gradient((x, y)))
        reach = jnp.maximum(x.max(0) - y.min(0), y.max(0) - x.min(0))
        reach = reach if self.period is None else jnp.minimum(reach, self.period / 2)
        return lax.stop_gradient(reach if self.spacing is None else reach * self.spacing)

    def bound(self, x: Any, y: Any) -> jax.Array:
        return self._priced(lax.square(self._reach(x, y)).sum())

    def prepared(self, x: Any, y: Any, dtype: np.dtype) -> Formula:
        (x, y, rule), d = jax.tree.map(lambda z: z.astype(dtype), (x, y, self)), x.shape[1]
        if self.p != 2:
            unit = jnp.maximum(rule._reach(x, y).max(), jnp.finfo(dtype).tiny ** 0.5)
            spacing = jnp.ones(d, dtype) if rule.spacing is None else rule.spacing
            rule = replace(rule, spacing=spacing / unit, unit=unit)
        if d <= _MOST_WRITTEN_OUT:
            return Formula(tuple(x.T), tuple(y.T), rule)
        if self.p != 2 or self.period is not None or self.spacing is not None:
            return Formula(x, y, replace(rule, width=d))
        # The median of a few points is a centre that no outlier can drag away.
        few = lax.stop_gradient(y[np.linspace(0, len(y) - 1, 9).astype(int)])
        x, y = (z - jnp.sort(few, 0)[4:5] for z in (x, y))
        return Formula((x, lax.square(x).sum(1)), (y, lax.square(y).sum(1)), Expanded())


@record
class Expanded(Rule):
    """`|x - y| ** 2` from a matrix product. Each side is its centred points and their squares."""

    is_bounded: ClassVar[bool] = True

    def __call__(self, x: Any, y: Any) -> jax.Array:
        inner = lax.dot_general(x[0], y[0], (((1,), (1,)), ((), ())), precision="highest")
        return (x[1][:, None] + y[1][None]) - 2 * inner

    def paired(self, x: Any, y: Any) -> jax.Array:
        return lax.square(x[0] - y[0]).sum(1)

    def bound(self, x: Any, y: Any) -> jax.Array:
        return (jnp.sqrt(x[1].max()) + jnp.sqrt(y[1].max())) ** 2

    def rounding(self, points: Any) -> jax.Array:
        return jnp.finfo(points[1].dtype).eps * points[1]
