"""Finding, among all n x m pairs, those whose reduced cost `C - f - g` is low.

Two trees are walked together. A convex cost lies above its tangent, and in a node each potential
lies below a tilted plane, so a pair of nodes has a lower bound that is loose only to second order.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxot._multiscale.cells import Measure
from jaxot._multiscale.metric import EPS, Metric

_BLOCK = 2**15  # pairs to test at once
PAIRS_PER_POINT, SPARE_PAIRS = 32, 2**18


class Level(NamedTuple):
    """A transport problem between two measures of mass 1."""

    metric: Metric
    rows: Measure
    cols: Measure

    @property
    def budget(self) -> int:
        """The most pairs that a search may list."""
        return PAIRS_PER_POINT * (len(self.rows) + len(self.cols)) + SPARE_PAIRS

    def costs(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self.metric.costs(self.rows.points, i, self.cols.points, j)


class Potential(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray  # a guess at the gradient; a poor one only costs time

    def changed(self, change: np.ndarray) -> "Potential":
        """With a step down that outweighs this side's part in the rounding of a reduced cost."""
        rounding = 4 * EPS * (np.abs(self.values) + np.abs(change))
        return self._replace(values=self.values + change - rounding)


class Found(NamedTuple):
    """No pair but these has a reduced cost below `limit`."""

    i: np.ndarray
    j: np.ndarray
    reduced: np.ndarray
    limit: float

    def trimmed(self, most: int, margin: float) -> "Found":
        limit = np.partition(self.reduced, most)[most] - margin
        keep = np.flatnonzero(self.reduced < limit)
        return Found(self.i[keep], self.j[keep], self.reduced[keep], limit)


def below(level: Level, rows: Potential, cols: Potential, limit: float) -> Found:
    """The pairs below `limit`. If they are too many for O(n + m) memory, the limit is lowered."""
    metric, trees = level.metric, (level.rows.tree, level.cols.tree)
    tiers = [t.summaries(*x, int(metric.p == 2)) for t, x in zip(trees, (rows, cols), strict=True)]
    (here, reach), (there, other_reach) = (tree.boxes[0] for tree in trees)
    widest = metric.price(np.sum((np.abs(here - there) + 2 * reach + 2 * other_reach) ** 2))
    margin = 64 * EPS * (widest + sum(np.abs(side.values).max() for side in (rows, cols)))
    steps = list(_steps(*tiers))
    lists: Any = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    count = tested = 0

    def gathered() -> Found:
        i, j, reduced = map(np.concatenate, zip(*lists, strict=True))
        return Found(i, j, reduced, limit)

    # Depth first and in blocks, so that no tier's surviving pairs are all held at once.
    root = np.zeros(1, int)
    waiting = [(0, root, root, shift) for shift in metric.shifts(len(here))[::-1]]
    while waiting:
        depth, i, j, shift = waiting.pop()
        x, y = steps[depth]
        last, most = depth == len(steps) - 1, _BLOCK // (x.shape[1] * y.shape[1])
        if len(i) > most:
            waiting.append((depth, i[most:], j[most:], shift))
            i, j = i[:most], j[:most]
        test = _reduced if last else _least_reduced
        values = test(metric, x.take(i, 2)[:, :, None], y.take(j, 2)[:, None], shift).ravel()
        kept = np.flatnonzero(values < (limit if last else limit + margin))
        if tested <= 16 * level.budget < (tested := tested + len(values)):
            limit -= 2 * margin  # so that nodes of pairs that tie with it can be dropped
        children, pair = np.divmod(kept.astype(np.uint32), np.uint32(len(i)))
        u, v = np.divmod(children, np.uint32(y.shape[1]))
        i, j = i.take(pair) * x.shape[1] + u, j.take(pair) * y.shape[1] + v
        if last:
            lists.append((trees[0].items.take(i), trees[1].items.take(j), values.take(kept)))
            if (count := count + len(kept)) > level.budget:
                # Going past the margin lets whole nodes of tied pairs be dropped.
                *fewer, limit = gathered().trimmed(level.budget // 2, 2 * margin)
                lists, count = [tuple(fewer)], len(fewer[0])
        elif len(kept):
            waiting.append((depth + 1, i, j, shift))
    return gathered()


def _steps(rows: list[np.ndarray], cols: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """For each step down, both sides' tiers as (field, child, parent). The leaves end together."""
    count, parents = max(len(rows), len(cols)), [1, 1]
    for left in range(count - 1, 0, -1):
        tiers = [side[max(len(side) - left, 0)] for side in (rows, cols)]
        yield [
            np.ascontiguousarray(tier.reshape(len(tier), above, -1).swapaxes(1, 2))
            for tier, above in zip(tiers, parents, strict=True)
        ]
        parents = [tier.shape[1] for tier in tiers]


def _gaps(x: np.ndarray, y: np.ndarray, shift: np.ndarray) -> list[np.ndarray]:
    return [x[1 + k] - (y[1 + k] + s if s else y[1 + k]) for k, s in enumerate(shift)]


def _reduced(metric: Metric, x: np.ndarray, y: np.ndarray, shift: np.ndarray) -> np.ndarray:
    squares, *others = (np.square(gap, out=gap) for gap in _gaps(x, y, shift))
    for other in others:
        squares += other
    values = metric.price(squares)
    values -= x[0]
    values -= y[0]
    return values


def _least_reduced(metric: Metric, x: np.ndarray, y: np.ndarray, shift: np.ndarray) -> np.ndarray:
    d, gaps = len(shift), _gaps(x, y, shift)
    squares: Any = sum(gap * gap for gap in gaps)
    steepness, bound = metric.steepness(squares), metric.price(squares) - x[0]
    bound -= y[0]
    for k, slope in enumerate(gaps):
        (radius_x, tilt_x), (radius_y, tilt_y) = (z[1 + d + k :: d] for z in (x, y))
        slope *= steepness
        loose = np.abs(slope - tilt_x)
        if metric.p == 2:  # the expansion is exact, and this is its mixed term
            loose += 2 * radius_y
        loose *= radius_x
        bound -= loose
        slope += tilt_y
        bound -= np.abs(slope, out=slope) * radius_y
    return bound


def least_by(groups: np.ndarray, values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`start`, lowered to the least value in each group."""
    least = start.copy()
    np.minimum.at(least, groups, values)
    return least


def best_by(groups: Any, values: Any, partners: Any, start: Any, known: Any = 0) -> Any:
    """`least_by`, and the partner that has it, or the `known` one if none beats the start."""
    least, best = least_by(groups, values, start), np.zeros(len(start), int) + known
    winners = np.flatnonzero(values == least.take(groups))
    best[groups.take(winners)] = partners.take(winners)
    return least, best


def towards(level: Level, cols: Potential, partners: np.ndarray) -> Potential:
    """The rows' potential, if these `partners` were their best."""
    metric = level.metric
    gaps = metric.gaps(level.rows.points, level.cols.points.take(partners, 1))
    values = metric.price((gaps * gaps).sum(0)) - cols.values.take(partners)
    return Potential(values, metric.slopes(gaps))


def _nearest(level: Level, cols: Potential) -> tuple[np.ndarray, np.ndarray]:
    rows = towards(level, cols, partners := guess(level, cols))
    i, j, reduced, limit = below(level, rows, cols, 0)
    drop, partners = best_by(i, reduced, j, np.full(len(partners), limit, float), partners)
    return rows.changed(drop).values, partners


def c_transform(level: Level, cols: Potential) -> Potential:
    """`min_j C[i, j] - g[j]`, or less if the budget runs out."""
    values, partners = _nearest(level, cols)
    return towards(level, cols, partners)._replace(values=values)


def guess(level: Level, cols: Potential) -> np.ndarray:
    """For each row, the best partner of its leaf's centre."""
    tree, partners = level.rows.tree, np.zeros(len(level.rows), int)
    if (leaves := (centres := tree.boxes[-1][0]).shape[1]) > 1:
        found = _nearest(level._replace(rows=Measure(centres, np.ones(leaves))), cols)[1]
        partners[tree.items] = found.repeat(len(tree.items) // leaves)
    return partners
