"""From the caller's points to the driver's measures, and from its bounds to the caller's dtype."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxot._base.status import Status
from jaxot._multiscale import pairing, search
from jaxot._multiscale.cells import Measure
from jaxot._multiscale.driver import Driver
from jaxot._multiscale.entropic import dot
from jaxot._multiscale.level import Lower, Upper
from jaxot._multiscale.line import on_a_line
from jaxot._multiscale.metric import EPS, Metric
from jaxot._multiscale.pairing import Entries
from jaxot._multiscale.search import Level, Potential

_LIGHTEST = 1e-18  # a point with less of the mass is lost in any sum, and is treated as empty


class Certificate(NamedTuple):
    """For weights of mass 1. The potentials are in the dtype, and the bounds allow for it."""

    value: float
    lower_bound: float
    plan: Entries
    f: np.ndarray
    g: np.ndarray
    reg: float
    n_iter: int
    status: Status


class _Cloud(NamedTuple):
    """The caller's points, with those that coincide merged, and the empty ones set aside."""

    weights: np.ndarray
    place: np.ndarray  # of each point, among `occupied` and then `empty`
    occupied: Measure
    empty: Measure

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "_Cloud":
        order = np.lexsort(points[::-1])
        points, group = points.take(order, 1), np.empty_like(order)
        first = np.append(True, (points[:, 1:] != points[:, :-1]).any(0))
        group[order] = np.cumsum(first) - 1
        points, merged = points[:, first], np.bincount(group, weights)
        heavy = merged > _LIGHTEST
        place = np.where(heavy, np.cumsum(heavy), heavy.sum() + np.cumsum(~heavy)) - 1
        parts = (Measure(points.compress(own, 1), merged[own]) for own in (heavy, ~heavy))
        return cls(weights, place.take(group), *parts)

    def unmerged(self, plan: Entries) -> Entries:
        """A plan from `occupied`, as one from the caller's points."""
        points = np.flatnonzero((self.place < len(self.occupied)) & (self.weights > 0))
        if len(points) > len(self.occupied):
            plan = pairing.split_rows(plan, self.place.take(points), self.weights.take(points))
        else:
            points = points.take(self.place.take(points).argsort())
        return plan._replace(i=points.take(plan.i))


def certify(
    metric: Metric,
    points: Any,
    weights: Any,
    pixel: float | None,
    wanted: Callable[[float], float],
    max_iter: int,
    dtype: np.dtype,
    show: Callable[..., None],
) -> Certificate:
    """Bounds that are within `wanted(value)` of each other, unless the status says otherwise."""
    rows, cols = map(_Cloud.of, map(metric.folded, points), weights)
    whole, eps = Level(metric, rows.occupied, cols.occupied), float(np.finfo(dtype).eps)

    def unmerged(plan: Entries) -> Entries:
        return cols.unmerged(rows.unmerged(plan.taken(np.flatnonzero(plan.mass > 1e-30))).T).T

    if whole.rows.equals(whole.cols):
        every, zeros = np.arange(len(whole.rows)), (np.zeros(len(x), dtype) for x in weights)
        plan = unmerged(Entries(every, every, whole.rows.weights))
        return Certificate(0, 0, plan, next(zeros), next(zeros), 0, 0, Status.CONVERGED)

    def allowance(level: Level, f: np.ndarray, g: np.ndarray) -> float:
        """What rounding the weights or the sums could change either bound by."""
        size = dot(level.rows.weights, np.abs(f)) + dot(level.cols.weights, np.abs(g))
        return (2 * eps + 16 * EPS) * size + metric.wrapping_error

    def target(level: Level, upper: Upper, lower: Lower) -> float:
        noise = 4 * allowance(level, lower.rows.values, lower.cols.values)
        # Without a certificate to reach, stop at a bracket that is still quick to get.
        return width - noise if (width := wanted(upper.value)) > 1.2 * noise else noise * 1e-4 / eps

    if len(points[0]) == 1 and metric.period is None:
        ((_, plan), lower), status, reg, n_iter = on_a_line(whole), Status.CONVERGED, 0.0, 0
    else:
        driver = Driver(whole, pixel)
        status = driver.run(target, max_iter, show)
        plan, lower, reg, n_iter = driver.upper.plan, driver.lower, driver.reg, driver.n_iter
    f, g = _on_all_points(metric, rows, cols, lower)
    # A step down outweighs the rounding to the dtype, so f + g <= C still holds.
    f, g = ((x - 2 * eps * np.abs(x) - metric.wrapping_error / 2).astype(dtype) for x in (f, g))
    f, g = f.take(rows.place), g.take(cols.place)
    margin = allowance(whole, lower.rows.values, lower.cols.values)
    below = (rows.weights * f).sum() + (cols.weights * g).sum() - margin
    above, plan = (plan.mass * whole.costs(plan.i, plan.j)).sum() + margin, unmerged(plan)
    for cloud, index, potential in ((rows, plan.i, f), (cols, plan.j, g)):
        # What rounding left unmoved has the price that the potentials put on it.
        unmoved = cloud.weights - np.bincount(index, plan.mass, len(cloud.weights))
        above += dot(np.abs(unmoved), np.abs(potential))
    if above - below + margin <= wanted(above):
        status = Status.CONVERGED
    elif status == Status.CONVERGED:
        status = Status.PRECISION_LIMIT
    return Certificate(above, below, plan, f, g, reg, n_iter, status)


def _on_all_points(metric: Metric, rows: _Cloud, cols: _Cloud, lower: Lower) -> Any:
    """The empty points get c-transforms: the rows first, and then the columns against them all."""

    def extended(own: Potential, empty: Measure, other: Measure, theirs: Potential) -> Potential:
        if not len(empty):
            return own
        more = search.c_transform(Level(metric, empty, other), theirs)
        return Potential(*(np.concatenate(x, -1) for x in zip(own, more, strict=True)))

    f = extended(lower.rows, rows.empty, cols.occupied, lower.cols)
    every = rows.occupied.joined(rows.empty) if len(rows.empty) else rows.occupied
    return f.values, extended(lower.cols, cols.empty, every, f).values
