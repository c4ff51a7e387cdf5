"""The untruncated distance between two clouds, held with every digit that the caller gave."""

import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.arrays import Flag, Pair, epsilon, total, uniform_on
from jaxot._base.checks import AnyArray
from jaxot._base.records import record, static
from jaxot._base.tangents import substitute
from jaxot._jax.xla import everywhere
from jaxot._operators.blocks.matrix import evenly_spread
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.blocks.rule import Formula, in_dtype
from jaxot._operators.choice import can_store_kernel, full_matrix
from jaxot._operators.matrix import CostMatrix
from jaxot._platforms.choice import platform
from jaxot.costs._clouds import GivenClouds, Parts, difference, split_digits
from jaxot.costs._distance import Centred, Distance, Expanded, by_axis
from jaxot.costs._entry_checks import check_full_powers
from jaxot.costs._full import FullCost, full_cost
from jaxot.costs._geometry import Geometry
from jaxot.costs._periodic import less_whole_turns
from jaxot.costs._source import (
    Source,
    Usable,
    are_equal_at,
    filled,
    repeating_last,
    zero_unless_finite,
)

_CENTRE_SAMPLE = 9  # points, whose median is a centre that no outlier can drag away
_FLOAT64_EPS = float(np.finfo(np.float64).eps)
_LARGEST_EXACT_INTEGER = 2.0**53

Cloud = Parts[jax.Array]


class _OnHost(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    added_error: float  # in their positions


@record
class FromClouds(Source):
    """A masked point may hold anything."""

    x: Cloud
    other: Cloud | None  # the columns' points, or None if they are x itself
    period: Cloud | None  # in parts too, each with a number for each axis
    position_error: jax.Array  # no point is farther than this from the caller's
    p: float = static()
    keeps_digits: bool = static(default=False)  # in its arithmetic too, which is slower

    is_distance: ClassVar[bool] = True

    @property
    def y(self) -> Cloud:
        return self.x if self.other is None else self.other

    @property
    def dtype(self) -> np.dtype:
        return self.x[0].dtype

    def _harmless(self, dtype: np.dtype, usable: Usable) -> tuple[Cloud, Cloud, jax.Array]:
        """Both clouds in `dtype`, with finite numbers only, and whether either was invalid."""
        # Neither cloud depends on the other, so a divergence's three costs share this work.
        x, x_is_invalid = zero_unless_finite(in_dtype(filled(self.x, usable[0]), dtype))
        y, y_is_invalid = zero_unless_finite(in_dtype(filled(self.y, usable[1]), dtype))
        return x, y, x_is_invalid | y_is_invalid

    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        x, y, invalid = self._harmless(dtype, usable)
        if self.other is None and usable[0] is None and usable[1] is None:
            pairs = replace(pairs, symmetric=True)
        period = None
        if self.period is not None:
            period = total(in_dtype(self.period, dtype))
            invalid |= ~everywhere(period > 0)
            period = substitute(period, invalid, 1)
        return full_matrix(pairs, self._formula(pairs, x, y, period, counted)), invalid

    def _formula(
        self, pairs: AllPairs, x: Cloud, y: Cloud, period: jax.Array | None, counted: Pair
    ) -> Formula[Any]:
        d, error = x[0].shape[1], lax.stop_gradient(self.position_error).astype(x[0].dtype)
        sizes, differences = platform(), math.prod(pairs.shape) * d
        differences_pay = (
            can_store_kernel(pairs) and differences <= sizes.most_certified_differences
        )
        can_expand = self.p == 2 and period is None and d > sizes.most_differenced_dimensions
        if can_expand and not (self.keeps_digits and differences_pay):
            rows, cols = _about_centre(x, y, counted[1])
            return Formula(Centred.of(rows), Centred.of(cols), Expanded(error))
        relative_error = jnp.zeros_like(error)
        if len(x) + len(y) > 2 and not self.keeps_digits:
            rows, cols = _about_centre(x, y, counted[1])
            x, y, relative_error = (rows,), (cols,), relative_error + epsilon(error)
        rule = Distance(period, None, None, error, relative_error, self.p)
        if d > sizes.most_differenced_dimensions:
            return replace(rule, numbers=d).in_range((x,), (y,))
        return rule.in_range(by_axis(x), by_axis(y))

    def within(self) -> tuple[Self, Self]:
        return replace(self, other=self.x), replace(self, x=self.y, other=self.y)

    def padded(self, size: int) -> Self:
        x, other = jax.tree.map(lambda part: repeating_last(part, size), (self.x, self.other))
        return replace(self, x=x, other=other)

    def for_certificate(self) -> Self:
        return replace(self, keeps_digits=True)

    def zeros_are_exact(self, counted: jax.Array) -> Flag:
        return are_equal_at(self.x, self.y, counted)

    def has_two_clouds(self, counted: jax.Array) -> Flag:
        return jnp.logical_not(self.zeros_are_exact(counted))

    def has_one_cloud(self) -> bool:
        def are_same(x: jax.Array, y: jax.Array) -> bool:
            # Under an eager `grad`, equal values may still have different derivatives.
            ours, theirs = checks.on_host(x), checks.on_host(y)
            return x is y or (
                ours is not None and theirs is not None and np.array_equal(ours, theirs)
            )

        return len(self.x) == len(self.y) and all(map(are_same, self.x, self.y))

    def _on_host(self, usable: Usable) -> _OnHost | None:
        """None unless both clouds are known and finite."""
        x_parts, y_parts = _known_parts(self.x, usable[0]), _known_parts(self.y, usable[1])
        if x_parts is None or y_parts is None:
            return None
        x, y = _summed(x_parts), _summed(y_parts)
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            return None
        if max(np.abs(x).max(), np.abs(y).max()) < _LARGEST_EXACT_INTEGER:
            return _OnHost(x, y, 0.0)
        # Only such integers have more digits than float64, and they lose few about an origin.
        origin = tuple(part[:1] for part in y_parts)
        x, y = difference(x_parts, origin), difference(y_parts, origin)
        return _OnHost(x, y, 4 * _FLOAT64_EPS * math.hypot(*np.abs(np.vstack([x, y])).max(0)))

    def geometry(self, usable: Usable, most_dimensions: int) -> Geometry | None:
        if (d := self.x[0].shape[1]) > most_dimensions:
            return None
        found, error = self._on_host(usable), checks.known(self.position_error)
        period = (np.full(d, np.inf),) if self.period is None else _known_parts(self.period, None)
        if found is None or error is None or period is None:
            return None
        position_error = float(error) + found.added_error
        return Geometry(found.x, found.y, self.p, _summed(period), position_error, True)

    def sides_on_host(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Periodic points may have been moved by different whole periods."""
        if self.period is not None:
            return None, None
        x, y = (None if checks.is_traced(z) else _known_parts(z, None) for z in (self.x, self.y))
        return None if x is None else _summed(x), None if y is None else _summed(y)

    @property
    def _is_plain_square(self) -> bool:
        return self.p == 2 and self.period is None

    def known_mean(self, usable: Usable) -> jax.Array | None:
        if not self._is_plain_square or checks.is_traced(self, usable):
            return None
        if (found := self._on_host(usable)) is None:
            return None
        x, y = (
            z if keep is None else z[checks.to_numpy(keep)]
            for z, keep in zip((found.x, found.y), usable, strict=True)
        )
        if not (len(x) and len(y)):
            return None
        x, y = x - y[:1], y - y[:1]
        mean = (x.var(0) + y.var(0) + (x.mean(0) - y.mean(0)) ** 2).sum()
        return checks.to_device(checks.cast(np.asarray(mean), self.dtype))

    def mean(self, pairs: AllPairs, usable: Usable, counted: Pair) -> tuple[jax.Array, jax.Array]:
        """For p = 2 it is `mean(|x - c| ** 2) + mean(|y - c| ** 2)`, where c is the mean of y."""
        if not self._is_plain_square:
            return Source.mean(self, pairs, usable, counted)
        x, y, invalid = self._harmless(self.dtype, usable)
        origin = lax.stop_gradient(tuple(part[:1] for part in y))  # a usable point, by now
        rows, cols = difference(x, origin), difference(y, origin)
        a, b = (
            jnp.full(len(mask), 1 / len(mask), self.dtype)
            if given is None
            else uniform_on(mask, self.dtype)
            for given, mask in zip(usable, counted, strict=True)
        )
        centre = (b[:, None] * cols).sum(0, keepdims=True)
        squares = lax.square(jnp.concatenate([rows, cols]) - centre)
        return (jnp.concatenate([a, b])[:, None] * squares).sum(), invalid


def _known_parts(cloud: Cloud, usable: AnyArray | None) -> Parts[np.ndarray] | None:
    """In float64, with each point that is not usable moved onto one that is."""
    parts = [
        known.astype(np.float64) for part in cloud if (known := checks.known(part)) is not None
    ]
    if len(parts) < len(cloud):
        return None
    if usable is None:
        return tuple(parts)
    if (keep := checks.known(usable)) is None:
        return None
    return tuple(np.where(keep[:, None], part, part[keep.argmax()][None]) for part in parts)


def _summed(parts: Parts[np.ndarray]) -> np.ndarray:
    """From the smallest up, which is exact if they were split from a float64."""
    return sum(parts[-2::-1], parts[-1])


def _about_centre(x: Cloud, y: Cloud, counted: jax.Array) -> Pair:
    """Both clouds as one number for each coordinate, which a centre among them keeps small."""
    few = [lax.stop_gradient(part)[evenly_spread(counted, _CENTRE_SAMPLE)] for part in y]
    middle = _CENTRE_SAMPLE // 2
    centre = tuple(z[middle : middle + 1] for z in lax.sort(few, 0, num_keys=len(few)))
    return difference(x, centre), difference(y, centre)


def untruncated(
    given: GivenClouds, p: float, period: AnyArray | None, position_error: jax.Array | float = 0.0
) -> FullCost:
    """The caller adds the masks. `position_error` is what the points have lost before."""
    dtype, clouds = checks.working_dtype(given.x, given.y), [given.x, given.y]
    known_period = checks.on_host(period)
    if known_period is not None:
        clouds, error = _folded(clouds, known_period.astype(np.float64))
        position_error += error
    x, y = (_kept(*side) for side in zip(clouds, (given.keep_x, given.keep_y), strict=True))
    if x is not None and y is not None and (period is None or known_period is not None):
        reach = np.maximum(x.max(0) - y.min(0), y.max(0) - x.min(0))
        reach = reach if known_period is None else np.minimum(reach, known_period / 2)
        check_full_powers(p, math.hypot(*reach), dtype)
    x_parts, y_parts = (_on_device(cloud, dtype) for cloud in clouds)
    periods = None if period is None else _period_on_device(period, dtype)
    held_error = checks.to_device(
        checks.cast(checks.as_array("error", 1.01 * position_error), dtype)
    )
    source = FromClouds(x_parts, y_parts, periods, held_error, p)
    return full_cost(source, AllPairs((len(given.x), len(given.y))))


def sharing_if_same(cost: FullCost, x: object, y: object, mask: object) -> FullCost:
    """The cost with a single cloud held once, where `y` is as the caller passed it.

    Without a `y`, that is part of the pytree's structure, so it survives `jit`. A cloud that was
    passed twice keeps the structure of two, but shares its arrays: tracers cannot be compared.
    """
    source, masks = cost._source, mask if isinstance(mask, tuple | list) else (None, None)
    assert isinstance(source, FromClouds)
    if masks[0] is masks[1] and y is None:
        return cost._replace(_source=replace(source, other=None))
    if masks[0] is masks[1] and x is y and checks.is_traced(x):
        return cost._replace(_source=replace(source, other=source.x))
    return cost


def _on_device(cloud: AnyArray, dtype: np.dtype) -> Cloud:
    if isinstance(cloud, jax.Array):
        return split_digits(cloud, dtype)
    # JAX may alias a NumPy buffer, which its owner is free to overwrite.
    return tuple(checks.to_device(part.copy()) for part in split_digits(cloud, dtype))


def _period_on_device(period: AnyArray, dtype: np.dtype) -> Cloud:
    if isinstance(period, jax.Array):
        return (checks.to_device(checks.cast(period, dtype)),)
    leading = np.array(checks.cast(period, dtype))
    _, *rest = _on_device(np.where(leading < np.inf, period, 0), dtype)
    return checks.to_device(leading), *rest


def _kept(cloud: AnyArray, keep: AnyArray | None) -> np.ndarray | None:
    """The bounding box of the points that are kept, if there are any and they are known."""
    if not isinstance(cloud, np.ndarray) or isinstance(keep, jax.Array):
        return None
    kept = cloud if keep is None else cloud[keep]
    return np.array([kept.min(0), kept.max(0)], np.float64) if len(kept) else None


@np.errstate(invalid="ignore")  # padding may hold inf
def _folded(clouds: list[AnyArray], period: np.ndarray) -> tuple[list[AnyArray], float]:
    """Known points moved by whole periods to lie round one of them, and the error of doing so."""
    known = [less_whole_turns(z, period) if isinstance(z, np.ndarray) else z for z in clouds]
    wraps, origin = period < np.inf, None
    for side, cloud in enumerate(known):
        if isinstance(cloud, np.ndarray) and cloud.dtype == np.float64:
            origin = np.nan_to_num(cloud[:1]) if origin is None else origin
            known[side] = cloud - np.where(wraps, period, 0) * np.rint((cloud - origin) / period)
    return known, 0.0 if origin is None else _FLOAT64_EPS * math.hypot(*period[wraps])
