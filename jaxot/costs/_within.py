"""Finding the pairs of points within a radius."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.spatial import KDTree

from jaxot._base import checks
from jaxot._base.arrays import epsilon, extra_ulps
from jaxot._base.checks import AnyArray
from jaxot._base.status import Status, status_if
from jaxot._jax.batching import batch_max
from jaxot._jax.blockwise import map_blocks
from jaxot._operators.sparse.pattern import EntryPattern
from jaxot._platforms.choice import platform
from jaxot.costs._clouds import Clouds, GivenClouds, Parts, pair_squares, pick, squared
from jaxot.costs._neighbour_cost import FoundPairs, cost_from_search
from jaxot.costs._periodic import on_circles
from jaxot.costs._search import for_trees, nearest, nearest_on_host
from jaxot.costs._sizing import check_size, expand_counts
from jaxot.costs._sparse_cost import SparseCost

# A cell's number is the dot product of its index with these, modulo 2 ** 32. The large odd ones
# scatter the cells. The last is 1, so that cells adjacent along the last axis stay adjacent.
_CELL_STRIDES = np.array([0x9E3779B1, 0x01000193, 1], np.uint32)
_CELL_DIMENSIONS = len(_CELL_STRIDES)
_CELL_WIDTH = 1.001  # in radii: rounding must not put two neighbours two cells apart
_PADDING_CELL = np.uint32(2**31)  # for masked y, which are zeros and would crowd the origin's cell
_LARGEST_INDEX = 2**30  # of a cell along an axis, within int32
_LARGEST_HOST_INDEX = 2**52  # and on the host, where float64 holds integers exactly


class _Table(NamedTuple):
    cols: jax.Array  # (n, width): each x's neighbours, padded with m
    counts: jax.Array  # how many it has, which may exceed the width


class _Rows(NamedTuple):
    """Some points of x, for the cell list."""

    points: Parts[jax.Array]
    cells: jax.Array
    keep: jax.Array


def check_max_neighbors(radius: object, max_neighbors: int | None) -> None:
    if radius is None and max_neighbors is not None:
        raise ValueError("max_neighbors is room for the points within a radius. Pass both or none.")


def truncated(
    given: GivenClouds,
    radius: object,
    p: float,
    period: AnyArray | None,
    max_neighbors: int | None,
    max_entries: int,
) -> SparseCost:
    """The sparse cost `min(|x - y|, radius) ** p`, with a `period` for each axis or none."""
    checks.positive("radius", radius, checks.working_dtype(given.x, given.y))
    exact_radius, width = checks.as_array("radius", radius), None
    if max_neighbors is not None:
        width = min(checks.count("max_neighbors", max_neighbors, least=1), len(given.y))
        size = len(given.x) * width
        checks.within_budget("This point cost has", size, max_entries, "Lower max_neighbors")
    # An eager jax.grad should report too small a max_neighbors as a jit does, in a status. The
    # search on the host would raise instead.
    may_use_host = width is None or not checks.is_traced(given, exact_radius, period)
    search = _RadiusSearch(width, max_entries)
    cost = cost_from_search(
        given, search, p, radius=exact_radius, period=period, may_use_host=may_use_host
    )
    return cost._replace(_cheap=True)


@dataclasses.dataclass(frozen=True)
class _RadiusSearch:
    """The search for the pairs within the clouds' radius.

    With `max_neighbors`, it gives a table of that `width` with a row for each x. Without, it lists
    the pairs, which only the host can do.
    """

    width: int | None
    max_entries: int = dataclasses.field(compare=False)  # the compiled search does not use it

    def on_host(self, clouds: Clouds[np.ndarray]) -> FoundPairs:
        searched = clouds if clouds.period is None else on_circles(np, clouds, clouds.period)
        (n, m), radius = clouds.shape, float(searched.radius)
        kept_x = np.flatnonzero(clouds.keep_x).astype(np.int32)
        kept_y = np.flatnonzero(clouds.keep_y).astype(np.int32)
        x, y = pick(searched.x, kept_x), pick(searched.y, kept_y)
        rows: np.ndarray = np.zeros(0, int)
        cols: np.ndarray = np.zeros(0, int)
        if len(kept_x) and len(kept_y):
            if self.width is None:
                rows, cols = _pairs_within(x, y, radius, self.max_entries)
            else:
                rows, cols = _pairs_up_to(x, y, radius, self.width)
        counts = np.bincount(rows, minlength=1)
        needed = checks.to_device(np.int32(counts.max()))
        if self.width is None:
            rows, cols = kept_x[rows], kept_y[cols]
            if clouds.period is not None:  # a chord may be within the radius, and its arc not
                squares = pair_squares(clouds.x, clouds.y, rows, cols, clouds.period)
                near = np.sqrt(squares) < clouds.radius
                rows, cols = rows[near], cols[near]
            return FoundPairs(EntryPattern.concrete(rows, cols, (n, m)), needed)
        _, places = expand_counts(counts)
        table = np.full((n, self.width), m, np.int32)
        table[kept_x[rows], places] = kept_y[cols]
        return FoundPairs(EntryPattern.from_table(table, m), needed)

    def compiled(self, clouds: Clouds[jax.Array]) -> FoundPairs:
        if self.width is None:
            raise ValueError(
                "x, y, radius or mask is traced, so the cost's size is unknown. Pass "
                "max_neighbors: the same call on concrete points tells what is enough, in "
                "cost.neighbors_needed."
            )
        if clouds.period is not None:
            clouds = on_circles(jnp, clouds, clouds.period)
        m, d = clouds.y[0].shape
        squared_radius = jnp.maximum(clouds.radius**2, np.finfo(clouds.unit.dtype).tiny)
        search = _cell_list if d <= _CELL_DIMENSIONS else _nearest_within
        table = search(clouds, squared_radius, self.width)
        needed = table.counts.max()
        input_status = status_if(needed > self.width, Status.TOO_FEW_NEIGHBORS)
        return FoundPairs(EntryPattern.from_table(table.cols, m), needed, input_status)


def _pairs_up_to(
    x: Parts[np.ndarray], y: Parts[np.ndarray], radius: float, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs within `radius`, sorted by row. Raise if a row has more than `width`."""
    m = len(y[0])
    table = nearest_on_host(x, y, min(width + 1, m), radius)
    rows, places = np.nonzero(table < m)
    cols = table[rows, places]
    near = np.sqrt(pair_squares(x, y, rows, cols)) < radius
    if np.bincount(rows[near]).max(initial=0) > width:
        merged = for_trees(x, y)
        tree, reach = KDTree(merged.y), merged.reach(radius)
        count = tree.query_ball_point(merged.x, reach, return_length=True).max()
        raise ValueError(f"A point has {count} neighbours. Raise max_neighbors, or lower radius.")
    return rows[near], cols[near]


def _pairs_within(
    x: Parts[np.ndarray], y: Parts[np.ndarray], radius: float, max_entries: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the pairs within `radius`, sorted."""
    merged = for_trees(x, y)
    reach = merged.reach(radius)
    ours, theirs = (KDTree(cloud, balanced_tree=False) for cloud in (merged.x, merged.y))

    def lengths(rows: np.ndarray) -> np.ndarray:
        counts = theirs.query_ball_point(merged.x[rows], reach, return_length=True, workers=-1)
        return np.asarray(counts)

    most = _in_adjacent_cells(merged.x, merged.y, reach)
    check_size("This point cost has", most, lengths, max_entries, "Use a smaller radius")
    pairs = ours.sparse_distance_matrix(theirs, reach, output_type="ndarray")
    keys = np.sort(pairs["i"] << 32 | pairs["j"])
    return keys >> 32, keys & (2**32 - 1)


def _in_adjacent_cells(x: np.ndarray, y: np.ndarray, radius: float) -> np.ndarray:
    """A cheap upper bound on each x's neighbours: it counts the y in adjacent, hashed cells."""
    strides, m = _CELL_STRIDES[-x.shape[1] :].astype(np.int64), len(y)

    def bins(cloud: np.ndarray) -> np.ndarray:
        place = cloud[:, :_CELL_DIMENSIONS] / radius
        index = np.floor(np.clip(place, -_LARGEST_HOST_INDEX, _LARGEST_HOST_INDEX))
        return np.asarray(index.astype(np.int64) % m @ strides % m)

    nearby = np.bincount(bins(y), minlength=m)
    for stride in strides:
        nearby += np.roll(nearby, stride) + np.roll(nearby, -stride)
    return nearby.take(bins(x))


def _nearest_within(clouds: Clouds[jax.Array], squared_radius: jax.Array, width: int) -> _Table:
    """The neighbours among each x's `width + 1` nearest. The extra one reveals an overflow."""
    _, m = clouds.shape
    found = nearest(clouds.x, clouds.y, clouds.keep_y, squared_radius, min(width + 1, m))
    near = (found.squares < squared_radius) & clouds.keep_x[:, None]
    counts = near.sum(1, dtype=jnp.int32)
    counts = jnp.where(counts > width, jnp.maximum(found.most_within, counts), counts)
    return _Table(jnp.where(near, found.cols, m)[:, :width], counts)


def _cell_numbers(points: jax.Array, radius: jax.Array | float) -> jax.Array:
    """A hash of each point's cell, in a grid whose cells are slightly wider than `radius`."""
    # Only a cloud's leading part is used here, so widen a cell by 4 ulp of the largest coordinate.
    ulps = 4 + 2 * extra_ulps("div", points)  # and by the error of two points' quotients
    side = _CELL_WIDTH * radius + ulps * epsilon(points) * jnp.abs(points).max()
    place = jnp.clip(points / side, -_LARGEST_INDEX, _LARGEST_INDEX)
    index = jnp.floor(place).astype(jnp.int32).astype(jnp.uint32)
    strides = _CELL_STRIDES[-points.shape[1] :]
    return jnp.asarray(sum(index[:, axis] * stride for axis, stride in enumerate(strides)))


def _cell_list(clouds: Clouds[jax.Array], squared_radius: jax.Array, width: int) -> _Table:
    """Sort y by cell, then walk each x's adjacent cells, however full they are.

    Cells whose numbers collide only add candidates. The 3 ** d cells around a point are
    3 ** (d - 1) runs of three numbers, and each run is one stretch of the sorted y.
    """
    y, (m, d) = clouds.y, clouds.y[0].shape
    cells = _cell_numbers(jnp.concatenate([y[0], clouds.x[0]]), clouds.radius)
    # Padding becomes column m, which is nobody's neighbour.
    keys, order = lax.sort_key_val(
        jnp.where(clouds.keep_y, cells[:m], _PADDING_CELL),
        jnp.where(clouds.keep_y, jnp.arange(m, dtype=jnp.int32), m),
    )
    shifts = np.array([(*shift, -1) for shift in itertools.product((-1, 0, 1), repeat=d - 1)])
    runs = ((shifts @ _CELL_STRIDES[-d:])[:, None] + [0, 3]).astype(np.uint32)  # [first, last + 1]

    def block(rows: _Rows) -> _Table:
        edges = rows.cells[None, None] + runs[..., None]
        places = jnp.searchsorted(keys, edges).astype(jnp.int32)
        starts, ends = places[:, 0], places[:, 1]
        wraps = edges[:, 1] < edges[:, 0]  # round 2 ** 32, and so round the end of the sorted y
        lengths = ends - starts + jnp.where(wraps, jnp.int32(m), 0)
        candidates = jnp.where(rows.keep, sum(lengths), 0)

        def visit(step: jax.Array, table: _Table) -> _Table:
            """Try each point's candidate number `step`, counting through its runs in turn."""
            place, passed = starts[0] + step, lengths[0]
            for run in range(1, len(runs)):
                place = jnp.where(step >= passed, starts[run] + step - passed, place)
                passed += lengths[run]
            col = order.take(jnp.where(place >= m, place - m, place), mode="clip")
            is_candidate = (step < candidates) & (col < m)
            near = is_candidate & (squared(rows.points, pick(y, col)) < squared_radius)
            next_free = jnp.arange(len(col), dtype=jnp.int32), jnp.where(near, table.counts, width)
            cols = table.cols.at[next_free].set(col, mode="drop")
            return _Table(cols, table.counts + near.astype(jnp.int32))

        padding = jnp.full_like(candidates, m, shape=(len(candidates), width))
        empty = _Table(padding, jnp.zeros_like(candidates))
        filled: _Table = lax.fori_loop(jnp.int32(0), batch_max(candidates.max()), visit, empty)
        return filled

    rows = _Rows(clouds.x, cells[m:], clouds.keep_x)
    table: _Table = map_blocks(block, rows, platform().cell_list_rows)
    return table
