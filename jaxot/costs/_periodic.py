"""Axes that wrap round: how to search along them, and what wrapping does to a distance's error.

A period of inf stands for an axis that does not wrap.
"""

import math
from types import ModuleType

import jax
import numpy as np

from jaxot.costs._clouds import (
    Array,
    Clouds,
    Parts,
    difference,
    difference_roundings,
    pick,
    split_digits,
)
from jaxot.costs._entry_checks import extra_roundings, unit_roundoff

# Both constants bound an absolute error, in units of `unit_roundoff * _spread`.
# `gap - period * rint(gap / period)` has 4 from a quotient that rounds to the wrong integer, 2 from
# casting the period, 2 from the product, which is at most twice the gap, and 1 from the difference.
_WRAPPING_ROUNDINGS = 9
# A coordinate on a circle has 8 from its offset, 5 from its angle and 15 from sines and products. A
# chord has two ends with two such coordinates on each axis, and 2 * sqrt(2) * 28 < 80.
_CIRCLE_ROUNDINGS = 80
_CIRCLE_DIVISIONS = 18  # a coordinate has 3 in an angle that may be doubled: 2 * sqrt(2) * 6 < 18


@np.errstate(invalid="ignore")  # padding may hold inf
def less_whole_turns(cloud: np.ndarray, period: np.ndarray) -> np.ndarray:
    """`cloud` modulo `period`, exactly. A cloud with more digits than float64 is left as it is."""
    high, *low = split_digits(cloud, np.dtype(np.float64))
    return cloud if low else np.fmod(high, period)


def on_circles(xp: ModuleType, clouds: Clouds[Array], period: Array) -> Clouds[Array]:
    """The clouds in twice the dimensions, with each periodic axis mapped onto a circle.

    A search without periods then works. A chord is shorter than its arc, so it finds every pair
    within the radius, and a few more. The radius is widened by the rounding error of a chord.
    """
    wraps = (period < np.inf)[None]
    size = xp.where(wraps, period[None], 1) / (2 * np.pi)  # each circle's radius

    def embedded(cloud: Parts[Array], arcs: Array) -> Parts[Array]:
        # 2 sin(t / 2)^2 = 1 - cos(t), but keeps its digits on a circle far larger than the cloud.
        along, across = size * xp.sin(arcs / size), 2 * size * xp.sin(arcs / (2 * size)) ** 2
        parts = [xp.concatenate([xp.where(wraps, along, cloud[0]), across], 1)]
        for low in cloud[1:]:  # the arcs already have these digits, but the other axes need them
            parts.append(xp.concatenate([xp.where(wraps, 0, low), xp.zeros_like(low)], 1))
        return tuple(parts)

    arcs_x, arcs_y = _arcs(xp, clouds, period)
    roundings = _CIRCLE_ROUNDINGS + _CIRCLE_DIVISIONS * extra_roundings("div", period)
    error = _in_spreads(xp, roundings, clouds, period)
    x, y = embedded(clouds.x, arcs_x), embedded(clouds.y, arcs_y)
    return clouds._replace(x=x, y=y, radius=clouds.radius + error, period=None)


def wrapping_error(
    xp: ModuleType, clouds: Clouds[Array], period: Array, longest: Array, p: float
) -> Array:
    """How far wrapping may move `|x - y| ** p`, among stored distances of up to `longest`.

    Taking whole periods from a gap leaves the gap's rounding behind, so this error is absolute.
    """
    in_wrapping = _WRAPPING_ROUNDINGS + 2 * extra_roundings("div", period)
    roundings = difference_roundings(clouds.x, clouds.y) + in_wrapping
    length_error = _in_spreads(xp, roundings, clouds, period) * clouds.unit
    if p <= 1:
        error: Array = length_error**p  # |s^p - t^p| <= |s - t|^p
    else:
        # The slope of t^p is greatest at the longest distance, which truncation caps.
        error = (
            p
            * xp.minimum(longest + length_error, clouds.radius * clouds.unit) ** (p - 1)
            * length_error
        )
    return error


def _arcs(xp: ModuleType, clouds: Clouds[Array], period: Array) -> tuple[Array, Array]:
    """Each kept point's offset from one kept y, along the axes that wrap. All else is 0."""
    origin, wraps = pick(clouds.y, xp.argmax(clouds.keep_y)[None]), (period < np.inf)[None]
    return (
        xp.where(clouds.keep_x[:, None] & wraps, difference(clouds.x, origin), 0),
        xp.where(clouds.keep_y[:, None] & wraps, difference(clouds.y, origin), 0),
    )


def _in_spreads(
    xp: ModuleType, roundings: jax.Array | float, clouds: Clouds[Array], period: Array
) -> Array:
    """The length of this many roundings of the `_spread`."""
    share = xp.asarray(roundings * unit_roundoff(period.dtype), period.dtype)
    length: Array = share * _spread(xp, clouds, period)
    return length


def _spread(xp: ModuleType, clouds: Clouds[Array], period: Array) -> Array:
    """A bound on the length of any gap along the axes that wrap, before it is wrapped."""
    arcs = xp.concatenate(_arcs(xp, clouds, period))
    spread: Array = math.sqrt(len(period)) * (arcs.max(0) - arcs.min(0)).max()
    return spread
