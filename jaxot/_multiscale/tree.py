"""A complete k-d tree, and what each of its nodes knows about a potential."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_LEAF = 8


class Tree(NamedTuple):
    """Node k of a tier with c nodes holds the k-th of c equal runs of `items`."""

    items: np.ndarray  # some points are repeated, to fill the leaves
    real: np.ndarray  # false for the repeats
    points: np.ndarray
    boxes: list[tuple[np.ndarray, np.ndarray]]  # centres and radii, from the root's tier down

    @classmethod
    def of(cls, points: np.ndarray) -> "Tree":
        n = points.shape[1]
        depth = max(0, math.ceil(math.log2(n / _LEAF)))
        width = -(-n // 2**depth)
        index = np.arange(width << depth) * n // (width << depth)
        # Any order is right. Ties would move the medians, and so make the boxes large.
        nudged = points.take(index, 1)
        nudged -= np.median(nudged[:, :: 1 + n // 100], 1, keepdims=True)
        size = np.abs(nudged).sum(0) + np.median(np.abs(nudged[:, :: 1 + n // 100])) + 1e-100
        nudged += 1e-9 * size * np.random.default_rng(0).random(nudged.shape)
        order = KDTree(nudged.T, width, compact_nodes=False).indices
        real = np.diff(index, prepend=-1) > 0
        index, real, points = index[order], real[order], points.take(index[order], 1)
        low, high, boxes = points, points, []
        for tier in [*range(depth, 0, -2), 0]:  # the search goes down two halvings at a time
            low, high = fold(np.minimum, low, 2**tier), fold(np.maximum, high, 2**tier)
            centre = (low + high) / 2
            boxes.append((centre, np.maximum(high - centre, centre - low)))
        return cls(index, real, points, boxes[::-1])

    @property
    def order(self) -> np.ndarray:
        """The points, each once, so that any aligned run of them lies close together."""
        return self.items[self.real]

    def summaries(self, potential: np.ndarray, slopes: np.ndarray, bend: int) -> list[np.ndarray]:
        """For each tier, rows of `height, centre, radius, tilt`; and last, the points' own.

        In a node, `potential <= height + tilt @ offset + bend * offset @ offset`, where the offset
        is from its centre, and the tilt comes from the `slopes`.
        """
        potential = np.where(self.real, potential[self.items], -np.inf)
        mean = slopes.take(self.items, 1) - 2 * bend * self.points
        tiers = [np.concatenate([potential[None], self.points])]
        for centre, radius in self.boxes[::-1]:
            nodes = centre.shape[1]
            mean = fold(np.add, mean, nodes) * (nodes / mean.shape[1])
            tilt, height, size = mean + 2 * bend * centre, potential.copy(), len(potential) // nodes
            for along, middle, slope in zip(self.points, centre, tilt, strict=True):
                offset = along - middle.repeat(size)
                height -= offset * (slope.repeat(size) + offset if bend else slope.repeat(size))
            tiers.append(
                np.concatenate([fold(np.maximum, height[None], nodes), centre, radius, tilt])
            )
        return tiers[::-1]


def fold(operation: np.ufunc, rows: np.ndarray, runs: int) -> np.ndarray:
    """Reduce each of `runs` equal runs along the last axis."""
    size = rows.shape[1] // runs
    if size > 16:
        return operation.reduce(rows.reshape(len(rows), runs, size), 2)
    found = rows[:, ::size].copy()  # NumPy reduces a short last axis slowly
    for k in range(1, size):
        operation(found, rows[:, k::size], out=found)
    return found
