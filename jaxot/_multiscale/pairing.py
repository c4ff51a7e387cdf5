"""Making a sparse plan feasible, and carrying one from cells to their parts.

Both pair up two lists of masses within groups, which adds at most one entry for each mass.
"""

from typing import Any, NamedTuple

import numpy as np


class Entries(NamedTuple):
    i: np.ndarray
    j: np.ndarray
    mass: np.ndarray

    @property
    def T(self) -> "Entries":
        return Entries(self.j, self.i, self.mass)

    def taken(self, index: np.ndarray) -> "Entries":
        return Entries(*(x.take(index) for x in self))


def joined(*parts: Entries) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _north_west(groups: tuple[Any, Any], masses: tuple[Any, Any]) -> tuple[Entries, Any]:
    """Match as much as each group allows, in order. The groups are sorted.

    Returns the entries, and what is left of each mass.
    """
    count = max(group[-1] for group in groups) + 1
    totals = [np.bincount(*side, count) for side in zip(groups, masses, strict=True)]
    moved = np.minimum(*totals)
    # Every mass gives the same share, so both sides' running sums meet at each group's end.
    given = [
        mass * (moved / np.where(total > 0, total, 1)).take(group)
        for group, mass, total in zip(groups, masses, totals, strict=True)
    ]
    limits, ends = np.concatenate([[0], np.cumsum(moved)]), []
    for group, mass in zip(groups, given, strict=True):
        last = np.flatnonzero(np.diff(group, append=count))
        end = np.cumsum(mass)
        end += (limits.take(group[last] + 1) - end[last]).repeat(np.diff(last, prepend=-1))
        ends.append(np.clip(end, limits.take(group), limits.take(group + 1)))
        ends[-1][last] = limits.take(group[last] + 1)
    both = np.concatenate(ends)
    order = both.argsort(kind="stable")  # which merges two sorted runs
    pieces, first = np.diff(both.take(order), prepend=0), order < len(ends[0])
    used = np.flatnonzero(pieces > 0)
    i: np.ndarray = (np.cumsum(first) - first).take(used)
    left = [mass - part for mass, part in zip(masses, given, strict=True)]
    return Entries(i, used - i, pieces.take(used)), left


def completion(plan: Entries, a: Any, b: Any, homes: np.ndarray, order: np.ndarray) -> Entries:
    """What a plan that lies under its marginals lacks, in pairs that are nearly its own.

    The paper adds this as one rank-one term, which would move the mass across the whole domain.
    Here a row's leftover waits at its column in `homes`, and meets the columns' leftovers in ever
    longer runs of `order`.
    """
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    points: Any = rank.take(homes).argsort(), order
    places: Any = rank.take(homes.take(points[0])), np.arange(len(order))
    left = [
        (weights - np.bincount(index, plan.mass, len(weights))).take(own)
        for weights, index, own in zip((a, b), plan[:2], points, strict=True)
    ]
    added = [plan.taken(np.zeros(0, int))]
    for bits in range(1, len(order).bit_length() + 2, 2):
        waiting = [np.flatnonzero(mass > 0) for mass in left]
        if not all(map(len, waiting)):
            break
        points, places, left = (
            [x.take(own) for x, own in zip(both, waiting, strict=True)]
            for both in (points, places, left)
        )
        pairs, left = _north_west((places[0] >> bits, places[1] >> bits), (left[0], left[1]))
        added.append(Entries(points[0].take(pairs.i), points[1].take(pairs.j), pairs.mass))
    return joined(*added)


def shared_out(plan: Entries, parents: Any, weights: Any) -> Entries:
    """A plan between cells, as one between their parts. Each side's part k lies in `parent[k]`."""
    return split_rows(split_rows(plan, parents[0], weights[0]).T, parents[1], weights[1]).T


def split_rows(plan: Entries, parent: np.ndarray, weights: np.ndarray) -> Entries:
    plan = plan.taken((plan.i * (plan.j.max() + 1) + plan.j).argsort())
    parts = parent.argsort(kind="stable")
    pairs, _ = _north_west((parent.take(parts), plan.i), (weights.take(parts), plan.mass))
    return Entries(parts.take(pairs.i), plan.j.take(pairs.j), pairs.mass)
