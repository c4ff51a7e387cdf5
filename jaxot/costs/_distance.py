"""Two rules for `|x - y| ** p`: from differences, and for p = 2 from a matrix product."""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon, tiny, total
from jaxot._base.powers import clamp, power_of_two, raised
from jaxot._base.records import record, static
from jaxot._operators.blocks.embedding import Embedding
from jaxot._operators.blocks.rule import Formula, Rule, within_error
from jaxot._operators.energy import CostRange
from jaxot.costs._clouds import Parts, difference, difference_roundings
from jaxot.costs._entry_checks import POWER_ROUNDINGS, extra_roundings

# Lengths between these powers of two have squares that are far inside float32.
_SHORTEST_BITS, _LONGEST_BITS = -10, 30
# Taking whole periods from a gap leaves behind its own rounding, and these more: the period's, the
# product's, and that of a quotient which falls on the wrong side of a half.
_WRAPPING_ROUNDINGS = 6

Axes = tuple[Parts[jax.Array], ...]
"""A cloud as one vector for each axis, which is fastest on a CPU, or else as a single matrix."""


def by_axis(cloud: Parts[jax.Array]) -> Axes:
    return tuple(zip(*(tuple(part.T) for part in cloud), strict=True))


def _as_matrix(axes: Axes) -> jax.Array:
    """The leading digits, as (n, d)."""
    return jnp.concatenate([parts[0].reshape(len(parts[0]), -1) for parts in axes], 1)


def _bounding_box(axes: Axes, counted: jax.Array | bool) -> Pair:
    """The lowest and the highest coordinate of the `counted` points, along each axis."""
    points, among = lax.stop_gradient(_as_matrix(axes)), jnp.asarray(counted).reshape(-1, 1)
    # The leading digits are within half an ulp of a point that has more.
    margin = epsilon(points) * jnp.abs(points) if len(axes[0]) > 1 else 0
    lows, highs = (jnp.where(among, sign * points + margin, -np.inf) for sign in (-1, 1))
    # One reduction of both compiles to one kernel. A `min` and a `max` take three each.
    start = (np.asarray(-np.inf, points.dtype),) * 2
    low, high = lax.reduce((lows, highs), start, lambda x, y: tuple(map(lax.max, x, y)), [0])
    return -low, high


def _power(squares: jax.Array, p: float) -> jax.Array:
    """`sqrt(squares) ** p`. Where a distance is 0, so is its gradient."""
    if p == 2:
        return squares
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return jnp.where(squares > 0, lengths if p == 1 else lengths**p, 0)


@jax.custom_jvp
def _rounded_square(gaps: jax.Array) -> jax.Array:
    """`gaps ** 2`. The minimum keeps a compiler from fusing it into a sum in only some passes."""
    return lax.min(lax.square(gaps), np.finfo(gaps.dtype).max)


_rounded_square.defjvps(lambda change, _, gaps: change * (2 * gaps))


def _sum_over_axes(block: jax.Array) -> jax.Array:
    return block.sum(2) if block.ndim == 3 else block


def _square_factors(x: jax.Array, y: jax.Array) -> Pair:
    """`|x - y| ** 2 = |x| ** 2 - 2 x @ y + |y| ** 2`, as `U @ V.T`."""
    x_squares, y_squares = (lax.square(z).sum(1, keepdims=True) for z in (x, y))
    U = jnp.hstack([x_squares, -2 * x, jnp.ones_like(x_squares)])
    return U, jnp.hstack([jnp.ones_like(y_squares), y, y_squares])


@record
class Distance(Rule[Axes]):
    """`factor * |spacing * (x - y)| ** p`, from differences. None leaves a step out."""

    period: jax.Array | None  # for each axis, in the units of x; inf for one that does not wrap
    spacing: jax.Array | None  # for each axis
    factor: jax.Array | None
    position_error: jax.Array  # no point is farther than this from the caller's, after `spacing`
    relative_position_error: jax.Array  # and this share of its distance from the origin more
    p: float = static()
    numbers: int = static(default=1)  # for each pair

    may_forbid: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return self.numbers

    @property
    def rounds_alike(self) -> bool:
        """A compiler is free in a long sum, in a general power, and in taking off whole periods."""
        return self.numbers == 1 and self.p in (1, 2) and self.period is None

    def _along(self, vector: jax.Array, axis: int, block: jax.Array) -> jax.Array:
        return vector[None, None] if block.ndim == 3 else vector[axis]

    def _gaps(self, x: Axes, y: Axes) -> list[tuple[jax.Array, jax.Array | None]]:
        """For each axis, the shortest differences, and the whole periods that were taken off."""
        found = []
        for axis, (own, other) in enumerate(zip(x, y, strict=True)):
            gaps = difference(tuple(z[:, None] for z in own), tuple(z[None] for z in other))
            turns = None
            if self.period is not None:
                period = self._along(self.period, axis, gaps)
                turns = jnp.where(period < np.inf, period, 0) * jnp.rint(gaps * (1 / period))
                gaps = gaps - turns
            if self.spacing is not None:
                gaps = gaps * self._along(self.spacing, axis, gaps)
            found.append((gaps, turns))
        return found

    def _square(self, gaps: jax.Array) -> jax.Array:
        return _rounded_square(gaps)

    def _cost_of(self, squares: jax.Array) -> jax.Array:
        costs = _power(squares, self.p)
        return costs if self.factor is None else costs * self.factor

    @property
    def takes_any_columns(self) -> bool:
        return True

    def __call__(self, x: Axes, y: Axes) -> jax.Array:
        squares = (_sum_over_axes(self._square(gaps)) for gaps, _ in self._gaps(x, y))
        return self._cost_of(total(squares))

    def enclosure(self, x: Axes, y: Axes) -> Pair:
        """Bound the length first, and then its power. Errors are counted in u, half an ulp."""
        gaps, d = self._gaps(x, y), _as_matrix(x).shape[1]
        length = jnp.sqrt(total(_sum_over_axes(lax.square(gap)) for gap, _ in gaps))
        u, in_difference = epsilon(length) / 2, difference_roundings(x[0], y[0])
        # A gap has 1 more from wrapping, and 2 from the spacing. A sum of d squares has d, of which
        # the root keeps half. The root, the two steps below and squaring again add 6.
        in_root = extra_roundings("sqrt", length)
        error = (in_difference + 3 + d / 2 + 6 + 2 * in_root) * u * length + 2 * self.position_error
        error += math.sqrt(d * tiny(length))  # for squares that underflow
        error += self._origin_error(x)[:, None] + self._origin_error(y)[None]
        if self.spacing is None:  # a grid wraps whole numbers, exactly
            for _, turns in gaps:
                if turns is not None:
                    in_wrapping = _WRAPPING_ROUNDINGS + 2 * extra_roundings("div", length)
                    slip = (in_difference + in_wrapping) * u
                    error += slip * _sum_over_axes(jnp.abs(turns))
        lower = self._cost_of(lax.square(jnp.maximum(length - error, 0)))
        upper = self._cost_of(lax.square(length + error))
        # Rounding p itself, and a power as exp(p log(length)), each add |log(cost)| <= |log(tiny)|.
        in_power: jax.Array | float = 2
        if self.p not in (1, 2):
            in_pow = POWER_ROUNDINGS + extra_roundings("pow", length)
            in_power = 2 * (in_pow - math.log(tiny(length)))
        return lower * (1 - in_power * u), upper * (1 + in_power * u) + tiny(length)

    def _origin_error(self, points: Axes) -> jax.Array:
        return self.relative_position_error * jnp.abs(_as_matrix(points)).sum(1)

    def rounding(self, points: Axes) -> jax.Array:
        return self._cost_of(lax.square(self._origin_error(points) / 2))

    def _reach(self, x: Axes, y: Axes, counted: tuple[jax.Array | bool, ...]) -> jax.Array:
        """For each axis, a bound on `|x[i] - y[j]|` among the `counted` points."""
        (x_low, x_high), (y_low, y_high) = map(_bounding_box, (x, y), counted)
        reach = jnp.maximum(x_high - y_low, y_high - x_low).clip(0)
        reach = reach if self.period is None else jnp.minimum(reach, self.period / 2)
        return lax.stop_gradient(reach if self.spacing is None else reach * self.spacing)

    def cost_range(self, x: Axes, y: Axes, counted: Pair) -> CostRange:
        def highest_among(points: tuple[jax.Array, ...]) -> jax.Array:
            return self._cost_of(lax.square(self._reach(x, y, points)).sum())

        counted_and_all = tuple(jnp.stack([mask, jnp.ones_like(mask)]) for mask in counted)
        highest, top = jax.vmap(highest_among)(counted_and_all)
        return CostRange(jnp.zeros_like(top), highest, top)

    def _stretched(self, x: Axes, y: Axes, ratio: jax.Array) -> Formula[Axes]:
        """With every length times `ratio`, which is a power of two."""
        rule = replace(self, position_error=ratio * self.position_error)
        if self.spacing is not None:
            return Formula(x, y, replace(rule, spacing=ratio * self.spacing))
        x, y, period = jax.tree.map(lambda z: ratio * z, (x, y, self.period))
        return Formula(x, y, replace(rule, period=period))

    def in_range(self, x: Axes, y: Axes) -> Formula[Axes]:
        """In a unit of length at which squares fit the dtype, as they do if they are the costs."""
        if self.p == 2:
            return Formula(x, y, self)
        longest = self._reach(x, y, (True, True)).max()
        order = jnp.log2(jnp.where(longest > 0, longest, 1))
        bits = lax.round(order - clamp(order, _SHORTEST_BITS, _LONGEST_BITS)).astype(np.int32)
        rule = replace(self, factor=raised(power_of_two(bits, longest.dtype), self.p))
        return rule._stretched(x, y, power_of_two(-bits, longest.dtype))

    def in_units(self, x: Axes, y: Axes, unit: jax.Array) -> Formula[Axes]:
        if self.factor is None:
            return self._stretched(x, y, 1 / jnp.sqrt(unit))
        return Formula(x, y, replace(self, factor=self.factor / unit))

    def factors(self, x: Axes, y: Axes) -> Pair | None:
        if self.p != 2 or self.period is not None or len(x[0]) + len(y[0]) > 2:
            return None
        rows, cols = _as_matrix(x), _as_matrix(y)
        centre = lax.stop_gradient(jnp.median(cols[:: 1 + len(cols) // 9], 0, keepdims=True))
        spacing = 1 if self.spacing is None else self.spacing[None]
        return _square_factors((rows - centre) * spacing, (cols - centre) * spacing)

    def embedding(self, x: Axes, y: Axes) -> Embedding | None:
        if self.p < 1:
            return None
        rows, cols, period = _as_matrix(x), _as_matrix(y), self.period
        if self.spacing is not None:
            rows, cols = rows * self.spacing[None], cols * self.spacing[None]
            period = None if period is None else period * self.spacing
        factor, is_exact = 1.0 if self.factor is None else self.factor, len(x[0]) + len(y[0]) == 2
        return Embedding(rows, cols, factor, period, self.p, is_exact)


class Centred(NamedTuple):
    points: jax.Array
    squares: jax.Array

    @classmethod
    def of(cls, points: jax.Array) -> "Centred":
        return cls(points, lax.square(points).sum(1))


@record
class Expanded(Rule[Centred]):
    """`|x| ** 2 + |y| ** 2 - 2 x @ y`, about a centre among the points."""

    position_error: jax.Array

    may_forbid: ClassVar[bool] = False

    @property
    def takes_any_columns(self) -> bool:
        return True

    def __call__(self, x: Centred, y: Centred) -> jax.Array:
        inner = lax.dot_general(x.points, y.points, (((1,), (1,)), ((), ())), precision="highest")
        return (x.squares[:, None] + y.squares[None]) - 2 * inner

    def enclosure(self, x: Centred, y: Centred) -> Pair:
        """Each term is a sum of d products. Centring moves a length by up to 8 u of its ends'."""
        d, u = x.points.shape[1], epsilon(x.points) / 2
        ends = jnp.sqrt(x.squares)[:, None] + jnp.sqrt(y.squares)[None]
        slip = 8 * u * ends + 2 * self.position_error
        error = 1.01 * (d + 3) * u * lax.square(ends) + slip * (2 * ends + slip) + d * tiny(ends)
        lower, upper = within_error(self(x, y), error)
        return jnp.maximum(lower, 0), upper

    def alone(self, x: Centred, y: Centred) -> jax.Array:
        """From differences, so that equal points are at exactly 0."""
        return lax.square(x.points - y.points).sum()

    def cost_range(self, x: Centred, y: Centred, counted: Pair) -> CostRange:
        def bound(rows: jax.Array | bool, cols: jax.Array | bool) -> jax.Array:
            squares = jnp.where(rows, x.squares, 0), jnp.where(cols, y.squares, 0)
            return (jnp.sqrt(squares[0].max()) + jnp.sqrt(squares[1].max())) ** 2

        top = bound(True, True)
        return CostRange(jnp.zeros_like(top), bound(*counted), top)

    def in_units(self, x: Centred, y: Centred, unit: jax.Array) -> Formula[Centred]:
        ratio = 1 / jnp.sqrt(unit)
        rule = Expanded(ratio * self.position_error)
        return Formula(Centred.of(ratio * x.points), Centred.of(ratio * y.points), rule)

    def factors(self, x: Centred, y: Centred) -> Pair:
        return _square_factors(x.points, y.points)

    def embedding(self, x: Centred, y: Centred) -> Embedding:
        return Embedding(x.points, y.points)

    def rounding(self, points: Centred) -> jax.Array:
        return epsilon(points.squares) * points.squares
