"""The exact optimum on a line, where a convex cost is least for the plan that keeps the order."""

import numpy as np

from jaxot._multiscale import search
from jaxot._multiscale.entropic import dot
from jaxot._multiscale.level import Lower, Upper, lower_bound
from jaxot._multiscale.pairing import Entries
from jaxot._multiscale.search import Level, Potential


def on_a_line(level: Level) -> tuple[Upper, Lower]:
    """The points must be sorted. The plan is a staircase, and the potentials are tight along it."""
    metric, rows, cols = level
    ends = np.concatenate([np.cumsum(side.weights)[:-1] for side in (rows, cols)])
    order = ends.argsort(kind="stable")
    down = order < len(rows) - 1
    i, j = (np.append(0, np.cumsum(steps)) for steps in (down, ~down))
    mass, costs = np.diff(ends.take(order), prepend=0, append=1).clip(0), level.costs(i, j)
    g = np.append(0, np.cumsum(np.diff(costs)[~down]))
    sources = i.take(np.searchsorted(j, np.arange(len(cols))))
    slopes = metric.slopes(cols.points - rows.points.take(sources, 1))
    # The search makes sure, to the last bit, of what holds in exact arithmetic.
    dual = Potential(g - dot(cols.weights, g), slopes)
    lower = lower_bound(level, dual, search.best_by(i, -mass, j, np.full(len(rows), np.inf))[1], 0)
    return Upper(dot(mass, costs), Entries(i, j, mass)), lower[0]
