"""Carrying a solution from cells to their parts. On each side, part k lies in cell `parent[k]`."""

from typing import Any

import numpy as np

from jaxot._multiscale import pairing, search
from jaxot._multiscale.entropic import dot
from jaxot._multiscale.level import REACH, Lower, Solved, Upper, Verdict, lower_bound, sharpened
from jaxot._multiscale.search import Level, least_by

_INHERITED = 3e-3  # a pair with this much of its lighter cell's mass passes on its parts' pairs
_BLOCK = 2**15


def lifted(coarse: Level, verdict: Verdict, whole: Level, parents: Any) -> tuple[Upper, Lower]:
    """Bounds for the points from those for their cells, with no solve."""
    plan = pairing.shared_out(verdict.upper.plan, parents, [side.weights for side in whole[1:]])
    mixed, rows = Level(whole.metric, whole.cols, coarse.rows), verdict.lower.rows
    cols = search.c_transform(mixed, rows)
    lower = lower_bound(whole, cols, search.guess(whole, cols), 0)[0]
    return Upper(dot(plan.mass, whole.costs(plan.i, plan.j)), plan), lower


def start(
    coarse: Level, solved: Solved, support: Any, finer: Level, parents: Any, reg: float
) -> Any:
    """The columns' potential and the pairs to begin with on a `finer` level, at this reg."""
    g, sources = _extended(coarse, solved, finer, parents[1])
    g = sharpened(g, solved.reg - reg, coarse.cols.weights.take(parents[1]))
    dual, (i, j, mass) = sharpened(g, reg, finer.cols.weights), solved.plan
    lighter = np.minimum(coarse.rows.weights.take(i), coarse.cols.weights.take(j))
    heavy = np.flatnonzero(mass > _INHERITED * lighter)
    rows, cols, near = _Groups(parents[0]), _Groups(parents[1]), []
    least = np.full(len(finer.rows), np.inf)
    for block in np.array_split(heavy, 1 + len(heavy) // (_BLOCK >> len(finer.rows.points))):
        which, p = rows.members(i.take(block))
        which, q = cols.members(j.take(block.take(which)))
        reduced = finer.costs(p := p.take(which), q) - dual.take(q)
        np.minimum.at(least, p, reduced)
        close = np.flatnonzero(reduced - least.take(p) < REACH * reg)
        near.append((p.take(close), q.take(close)))

    # The first list admits a feasible plan. The others reach the points that are too light for it.
    plan = pairing.shared_out(support, parents, [side.weights for side in finer[1:]])
    homes = search.best_by(i, -mass, j, np.full(len(coarse.rows), np.inf))[1].take(parents[0])
    by_row = np.arange(len(homes)), cols.first(homes)
    return g, [plan, by_row, (rows.first(sources), np.arange(len(g))), *near]


class _Groups:
    """The items of each group, given the group of each item."""

    def __init__(self, groups: np.ndarray) -> None:
        self.items, self.counts = groups.argsort(kind="stable"), np.bincount(groups)
        self.starts = np.cumsum(self.counts) - self.counts

    def first(self, groups: np.ndarray) -> np.ndarray:
        return self.items.take(self.starts.take(groups))

    def members(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's place in `groups`, and the item."""
        counts = self.counts.take(groups)
        which = np.arange(len(groups)).repeat(counts)
        offsets = self.starts.take(groups) - np.cumsum(counts) + counts
        return which, self.items.take(np.arange(len(which)) + offsets.take(which))


def _extended(coarse: Level, solved: Solved, finer: Level, parent: np.ndarray) -> Any:
    """The soft c-transform at the finer columns, over their cells' rows, and the best of those."""
    (i, j, _), reg, mixed = solved.plan, solved.reg, coarse._replace(cols=finer.cols)
    offers = solved.f + reg * np.log(coarse.rows.weights)
    reduced = solved.costs - offers.take(i)
    least = least_by(j, reduced, np.full(len(coarse.cols), np.inf))
    kept = np.flatnonzero(reduced - least.take(j) < REACH * reg)
    groups, values, sources = _Groups(j.take(kept)), [], []
    blocks = 1 + groups.counts.take(parent).sum() // _BLOCK
    for block in np.array_split(np.arange(len(parent)), min(blocks, len(parent))):
        which, pairs = groups.members(parent.take(block))
        rows = i.take(kept.take(pairs))
        reduced = mixed.costs(rows, block.take(which)) - offers.take(rows)
        least, best = search.best_by(which, reduced, rows, np.full(len(block), np.inf))
        total = np.bincount(which, np.exp((least.take(which) - reduced) / reg))
        values.append(least - reg * np.log(total))
        sources.append(best)
    return np.concatenate(values), np.concatenate(sources)
