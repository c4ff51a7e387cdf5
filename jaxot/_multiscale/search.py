"""Finding, among all n x m pairs, those whose reduced cost `C - f - g` is low.

Two trees are walked together. A convex cost lies above its tangent, and in a node each potential
lies below a tilted plane, so a pair of nodes has a lower bound that is loose only to second order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxot._multiscale.arrays import EPS, Floats, Indices, best_by, squared_norms
from jaxot._multiscale.cells import Measure
from jaxot._multiscale.metric import Metric
from jaxot._platforms.choice import platform

_BLOCK = 2**15  # pairs to test at once, so that they stay in the cache
_TESTS_PER_PAIR = 16  # a search that makes this many times `budget` tests has met many tied pairs
_ROUNDINGS = 64  # at most, in the bound for two nodes. A large p raises it: see `_rounding_margin`.


class LevelProblem(NamedTuple):
    """A transport problem between two measures of mass 1."""

    metric: Metric
    rows: Measure
    cols: Measure

    @property
    def T(self) -> "LevelProblem":
        return LevelProblem(self.metric, self.cols, self.rows)

    @property
    def budget(self) -> int:
        """The most pairs that a search may list, which keeps memory linear."""
        sizes, points = platform(), len(self.rows) + len(self.cols)
        return sizes.listed_pairs_per_point * points + sizes.spare_listed_pairs

    def costs(self, i: Indices, j: Indices) -> Floats:
        return self.metric.costs(self.rows.points, i, self.cols.points, j)

    def capacities(self, i: Indices, j: Indices) -> Floats:
        """The most mass that a plan can put on each of these pairs."""
        return np.minimum(self.rows.weights.take(i), self.cols.weights.take(j))


class Potential(NamedTuple):
    values: Floats
    slopes: Floats  # a guess at the gradient; a poor one only costs time

    def changed(self, change: Floats) -> "Potential":
        """`values + change`, lowered by more than this side's error in a computed reduced cost."""
        rounding = 4 * EPS * (np.abs(self.values) + np.abs(change))
        return self._replace(values=self.values + change - rounding)

    def joined(self, other: "Potential") -> "Potential":
        return Potential(
            np.append(self.values, other.values), np.hstack([self.slopes, other.slopes])
        )


class PairsBelow(NamedTuple):
    """No pair but these has a reduced cost below `limit`."""

    i: Indices
    j: Indices
    reduced: Floats
    limit: float

    def trimmed(self, most: int, margin: float) -> "PairsBelow":
        """At most `most` pairs. The limit falls to the first omitted pair's, less `margin`."""
        limit = np.partition(self.reduced, most)[most] - margin
        keep = np.flatnonzero(self.reduced < limit)
        return PairsBelow(self.i[keep], self.j[keep], self.reduced[keep], limit)


def _gathered(parts: list[PairsBelow], limit: float) -> PairsBelow:
    i, j = np.concatenate([x.i for x in parts]), np.concatenate([x.j for x in parts])
    return PairsBelow(i, j, np.concatenate([x.reduced for x in parts]), limit)


def below(level: LevelProblem, rows: Potential, cols: Potential, limit: float) -> PairsBelow:
    """The pairs below `limit`. If they are too many for O(n + m) memory, the limit is lowered."""
    metric, row_tree, col_tree = level.metric, level.rows.tree, level.cols.tree
    row_tiers = row_tree.summaries(rows.values, rows.slopes, quadratic=metric.p == 2)
    col_tiers = col_tree.summaries(cols.values, cols.slopes, quadratic=metric.p == 2)
    steps, margin = list(_steps(row_tiers, col_tiers)), _rounding_margin(level, rows, cols)
    found = [PairsBelow(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), limit)]
    listed = tested = 0

    # Depth first and in blocks, so that no tier's surviving pairs are all held at once.
    root = np.zeros(1, np.intp)
    waiting = [(0, root, root, shift) for shift in metric.shifts(len(level.rows.points))[::-1]]
    while waiting:
        depth, i, j, shift = waiting.pop()
        x, y = steps[depth]
        at_points, most = depth == len(steps) - 1, _BLOCK // (x.shape[1] * y.shape[1])
        if len(i) > most:
            waiting.append((depth, i[most:], j[most:], shift))
            i, j = i[:most], j[:most]

        # Test each child of node i against each child of node j.
        test = _reduced if at_points else _least_reduced
        values = test(metric, x.take(i, 2)[:, :, None], y.take(j, 2)[:, None], shift).ravel()
        kept = np.flatnonzero(values < (limit if at_points else limit + margin))
        if tested <= _TESTS_PER_PAIR * level.budget < tested + len(values):
            limit -= 2 * margin  # so that nodes of pairs that tie with it can be dropped
        tested += len(values)
        children, pair = np.divmod(kept.astype(np.uint32), np.uint32(len(i)))
        row_child, col_child = np.divmod(children, np.uint32(y.shape[1]))
        i, j = i.take(pair) * x.shape[1] + row_child, j.take(pair) * y.shape[1] + col_child

        if at_points:
            i, j = row_tree.items.take(i), col_tree.items.take(j)
            found.append(PairsBelow(i, j, values.take(kept), limit))
            listed += len(kept)
            if listed > level.budget:
                # Going past the margin lets whole nodes of tied pairs be dropped.
                fewer = _gathered(found, limit).trimmed(level.budget // 2, 2 * margin)
                found, listed, limit = [fewer], len(fewer.i), fewer.limit
        elif len(kept):
            waiting.append((depth + 1, i, j, shift))
    return _gathered(found, limit)


def _rounding_margin(level: LevelProblem, rows: Potential, cols: Potential) -> float:
    """How much too high rounding can make the bound for a pair of nodes."""
    x, y = level.rows.tree.boxes[0], level.cols.tree.boxes[0]
    widest = np.abs(x.centre - y.centre) + 2 * x.radius + 2 * y.radius
    potentials = np.abs(rows.values).max() + np.abs(cols.values).max()
    largest_term = level.metric.power(squared_norms(widest))[0] + potentials
    return float(max(_ROUNDINGS, 8 * level.metric.p) * EPS * largest_term)


def _steps(rows: list[Floats], cols: list[Floats]) -> Iterator[list[Floats]]:
    """For each step down, both sides' tiers as (field, child, parent). The leaves end together."""
    count, parents = max(len(rows), len(cols)), [1, 1]
    for left in range(count - 1, 0, -1):
        tiers = [side[max(len(side) - left, 0)] for side in (rows, cols)]
        yield [
            np.ascontiguousarray(tier.reshape(len(tier), above, -1).swapaxes(1, 2))
            for tier, above in zip(tiers, parents, strict=True)
        ]
        parents = [tier.shape[1] for tier in tiers]


class _Nodes(NamedTuple):
    """The rows of `Tree.summaries`, which are stacked so that one gather fetches them all.

    A point is a node whose height is its potential, and which has no radius or tilt.
    """

    height: Floats
    centre: Floats
    radius: Floats
    tilt: Floats

    @classmethod
    def of(cls, stacked: Floats, d: int) -> "_Nodes":
        centre, radius, tilt = (stacked[1 + k * d : 1 + (k + 1) * d] for k in range(3))
        return cls(stacked[0], centre, radius, tilt)


def _gaps(x: _Nodes, y: _Nodes, shift: Floats) -> list[Floats]:
    return [x.centre[k] - (y.centre[k] + s if s else y.centre[k]) for k, s in enumerate(shift)]


def _reduced(metric: Metric, rows: Floats, cols: Floats, shift: Floats) -> Floats:
    """`C - f - g` between points."""
    x, y = _Nodes.of(rows, len(shift)), _Nodes.of(cols, len(shift))
    squares, *others = (np.square(gap, out=gap) for gap in _gaps(x, y, shift))
    for other in others:
        squares += other
    values = metric.power(squares)
    values -= x.height
    values -= y.height
    return values


def _least_reduced(metric: Metric, rows: Floats, cols: Floats, shift: Floats) -> Floats:
    """A bound below `C - f - g` between nodes, from the cost and its slope between their centres.

    It is `cost - heights - |slope - x.tilt| @ x.radius - |slope + y.tilt| @ y.radius`.
    """
    x, y = _Nodes.of(rows, len(shift)), _Nodes.of(cols, len(shift))
    gaps = _gaps(x, y, shift)
    squares = gaps[0] * gaps[0]
    for gap in gaps[1:]:
        squares += gap * gap
    steepness, bound = metric.steepness(squares), metric.power(squares) - x.height
    bound -= y.height
    for k, slope in enumerate(gaps):
        slope *= steepness
        loose = np.abs(slope - x.tilt[k])
        if metric.p == 2:  # the expansion is exact, and this is its mixed term
            loose += 2 * y.radius[k]
        loose *= x.radius[k]
        bound -= loose
        slope += y.tilt[k]
        bound -= np.abs(slope, out=slope) * y.radius[k]
    return bound


def tight_with(level: LevelProblem, g: Floats, partners: Indices) -> Potential:
    """The rows' potential `C[i, j] - g[j]`, where j is the partner of row i."""
    metric = level.metric
    gaps = metric.gaps(level.rows.points, level.cols.points.take(partners, 1))
    return Potential(metric.power(squared_norms(gaps)) - g.take(partners), metric.slopes(gaps))


def _nearest(level: LevelProblem, cols: Potential) -> tuple[Floats, Indices]:
    """The c-transform's values, and the columns that attain them."""
    guessed = guess_partners(level, cols)
    rows = tight_with(level, cols.values, guessed)
    found = below(level, rows, cols, 0)
    best = best_by(found.i, found.reduced, found.j, len(level.rows))
    partners = np.where(best.values <= found.limit, best.partners, guessed)
    return rows.changed(np.minimum(best.values, found.limit)).values, partners


def c_transform(level: LevelProblem, cols: Potential) -> Potential:
    """`min_j C[i, j] - g[j]`, or less if the budget runs out."""
    values, partners = _nearest(level, cols)
    return tight_with(level, cols.values, partners)._replace(values=values)


def guess_partners(level: LevelProblem, cols: Potential) -> Indices:
    """For each row, the best partner of its leaf's centre."""
    tree, partners = level.rows.tree, np.zeros(len(level.rows), np.intp)
    centres = tree.boxes[-1].centre
    if (leaves := centres.shape[1]) > 1:
        _, found = _nearest(level._replace(rows=Measure(centres, np.ones(leaves))), cols)
        partners[tree.items] = found.repeat(len(tree.items) // leaves)
    return partners
