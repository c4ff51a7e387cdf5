"""One level's problem: solving it on a few pairs, and bounding it on all."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxot._multiscale import pairing, search
from jaxot._multiscale.entropic import Entropic, dot
from jaxot._multiscale.pairing import Entries
from jaxot._multiscale.search import Level, Potential, least_by

REACH = math.log(1e3)  # list the pairs within this many reg of their row's best


class Solved(NamedTuple):
    """The entropic plan `a[i] * b[j] * exp((f[i] + g[j] - C[i, j]) / reg)` on some pairs."""

    plan: Entries  # shrunk to lie under the marginals
    costs: np.ndarray
    f: np.ndarray
    g: np.ndarray
    reg: float
    error: float
    n_iter: int


class Upper(NamedTuple):
    value: float
    plan: Entries


class Lower(NamedTuple):
    value: float
    rows: Potential
    cols: Potential


class Verdict(NamedTuple):
    """A level's bracket, who owns its gap, and the pairs to go on with."""

    upper: Upper
    lower: Lower
    blur: float  # the part of the gap that only a lower reg removes
    rounding: float  # and the part that a lower tolerance does
    support: Entries  # nearly a feasible plan
    near: list[Any]  # lists of pairs
    crowded: bool  # whether the search had more pairs than its budget


def _soft_max(groups: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    top = -least_by(groups, -values, np.full(size, np.inf))
    return top + np.log(np.bincount(groups, np.exp(values - top.take(groups)), size))


def solve(
    level: Level, pairs: Any, g: np.ndarray, reg: float, method: Callable[..., Any]
) -> Solved:
    """Run a `method` from `g`, on some lists of pairs that leave out no row and no column."""
    a, b = level.rows.weights, level.cols.weights
    bits = len(b).bit_length()
    keys = np.concatenate([(i << bits) + j for i, j, *_ in pairs])
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) > 0]
    i, j = keys >> bits, keys & (2**bits - 1)
    costs = level.costs(i, j)
    logs = (g.take(j) - costs) / reg
    logs -= (rows := _soft_max(i, logs + np.log(b).take(j), len(a))).take(i)
    logs -= (cols := _soft_max(j, logs + np.log(a).take(i), len(b))).take(j)
    df, dg, mass, error, n_iter = method(Entropic(i, j, logs, a, b))
    f, g = reg * (df - rows), g + reg * (dg - cols)
    return Solved(Entries(i, j, mass), costs, f + dot(b, g), g - dot(b, g), reg, error, n_iter)


def sharpened(g: np.ndarray, reg: float, weights: np.ndarray) -> np.ndarray:
    """An entropic potential less its bias, which to first order is `-reg / 2 * log(density)`."""
    return g + reg / 2 * np.log(weights)


def lower_bound(level: Level, cols: Potential, partners: np.ndarray, reach: float) -> Any:
    """Feasible potentials near `cols`; the pairs within `reach` of tight; and if any are lost."""
    a, b, rows = level.rows.weights, level.cols.weights, search.towards(level, cols, partners)
    i, j, reduced, limit = search.below(level, rows, cols, reach)
    # A broken constraint is mended from the side where that costs less.
    broken = np.flatnonzero(reduced < 0)
    p, q = i.take(broken), j.take(broken)
    broken = broken[b.take(q) / np.bincount(q).take(q) < a.take(p) / np.bincount(p).take(p)]
    dg = least_by(j.take(broken), reduced.take(broken), np.zeros(len(b)))
    # The two changes add up to at most `limit`, which covers every pair that is not listed.
    df = least_by(i, reduced - dg.take(j), np.full(len(a), min(limit, limit / 2), float))
    reduced -= df.take(i)
    dg = least_by(j, reduced, np.full(len(b), limit - df.max()))
    close = np.flatnonzero(reduced - dg.take(j) < reach)
    rows, cols = rows.changed(df), cols.changed(dg)
    lower = Lower(dot(a, rows.values) + dot(b, cols.values), rows, cols)
    return lower, (i.take(close), j.take(close)), limit < 0.99 * reach


def judged(level: Level, solved: Solved, reach: float) -> Verdict:
    """`reach` is in units of reg."""
    (i, j, mass), (metric, rows, cols) = solved.plan, level
    g = sharpened(solved.g, solved.reg, cols.weights)
    reduced = solved.costs - g.take(j)
    f, homes = search.best_by(i, reduced, j, np.full(len(rows), np.inf))
    reduced -= f.take(i)
    rise, sources = search.best_by(j, reduced, i, np.full(len(cols), np.inf))
    slopes = metric.slopes(metric.gaps(cols.points, rows.points.take(sources, 1)))
    lower, near, crowded = lower_bound(
        level, Potential(g + rise, slopes), homes, reach * solved.reg
    )

    added = pairing.completion(solved.plan, rows.weights, cols.weights, homes, cols.tree.order)
    prices = level.costs(added.i, added.j)
    upper = dot(mass, solved.costs) + dot(added.mass, prices), pairing.joined(solved.plan, added)
    rounding = dot(
        added.mass, prices - lower.rows.values.take(added.i) - lower.cols.values.take(added.j)
    )
    blur = dot(mass, reduced - rise.take(j))
    keep = mass > math.exp(-4 / 3 * reach) * np.minimum(rows.weights.take(i), cols.weights.take(j))
    # Rounding hides the lightest points from a plan, so each also keeps its best pair.
    best = (np.arange(len(rows)), homes), (sources, np.arange(len(cols)))
    support = pairing.joined(solved.plan.taken(np.flatnonzero(keep)), added)
    return Verdict(Upper(*upper), lower, blur, rounding, support, [near, *best], crowded)
