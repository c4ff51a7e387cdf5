"""Shortest paths, truncated or not."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, overload

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot._jax.placement import on_inputs_device
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.sparse.matrix import Rounding
from jaxot._platforms.choice import platform
from jaxot.costs import _formats as formats
from jaxot.costs._entry_checks import check_full_powers, check_powers, host_power_rounding
from jaxot.costs._full import FullCost, full_cost
from jaxot.costs._sizing import check_size
from jaxot.costs._source import FromPaths
from jaxot.costs._sparse_cost import SparseCost, from_entries


class _Paths(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    lengths: np.ndarray


@overload
def graph(
    adjacency: object,
    p: float = ...,
    directed: bool = ...,
    *,
    radius: None = None,
    max_entries: int = ...,
) -> FullCost: ...
@overload
def graph(
    adjacency: object,
    p: float = ...,
    directed: bool = ...,
    *,
    radius: float,
    max_entries: int = ...,
) -> SparseCost: ...
@on_inputs_device
def graph(
    adjacency: object,
    p: float = 1,
    directed: bool = False,
    *,
    radius: float | None = None,
    max_entries: int = MAX_ENTRIES,
) -> FullCost | SparseCost:
    """A power of the shortest-path distance between the nodes of a graph.

        C[i, j] = d(i, j) ** p                  without a radius
        C[i, j] = min(d(i, j), radius) ** p     with one

    `d(i, j)` is the length of the shortest path from i to j, or `inf` if there is none. Dijkstra's
    algorithm finds it on the host. Without a radius the n x n matrix is formed, which by default is
    refused above 22,360 nodes. With one, time and memory follow the number of pairs within it.

    Args:
        adjacency: A square, concrete matrix of link lengths; ones count hops. In a sparse matrix
            a stored zero is a link of length zero. In a dense one, and in SciPy's DIA and
            blocked BSR formats, zero means no link. Of parallel links the shortest counts.
        p: The power of the distance.
        directed: Whether `adjacency[i, j]` leads only from i to j.
        radius: Where to truncate the distance, or None for a full cost.
        max_entries: The most pairs to accept.

    Returns:
        An n x n `FullCost`, which forbids the pairs that no path joins. With a `radius` it is a
        `SparseCost` whose background is `radius ** p`.

    Examples:
        >>> import jaxot, scipy.sparse
        >>> path = scipy.sparse.eye(4, k=1)
        >>> print(jaxot.costs.graph(path, radius=2).todense()[0])
        [0. 1. 2. 2.]
        >>> print(jaxot.costs.graph(path, directed=True).todense()[1])
        [inf  0.  1.  2.]

    References:
        - Pele and Werman, "Fast and robust earth mover's distances", ICCV 2009, for transport
          with a truncated distance.
    """
    cutoff, p = np.inf if radius is None else checks.length("radius", radius), checks.length("p", p)
    links, dtype = _read_links(adjacency, checks.flag("directed", directed), cutoff)
    if radius is None:
        return _every_path(links, p, dtype, max_entries)
    return _truncated(links, cutoff, p, dtype, max_entries)


def _every_path(
    links: scipy.sparse.csr_array, p: float, dtype: np.dtype, max_entries: int
) -> FullCost:
    n = links.shape[0]
    checks.within_budget(f"A graph of {n:,} nodes has", n * n, max_entries, "Pass a radius")
    matrix, longest = np.empty((n, n), dtype), 0.0
    height = max(platform().path_table_numbers // n, 1)
    with np.errstate(over="ignore"):  # check_full_powers explains an overflow
        for first in range(0, n, height):
            lengths = csgraph.dijkstra(links, indices=np.arange(first, min(first + height, n)))
            longest = lengths.max(initial=longest, where=lengths < np.inf)
            matrix[first : first + height] = lengths**p
    check_full_powers(p, longest, dtype)
    error = float(checks.to_numpy(path_rounding(n, p, dtype).relative))
    return full_cost(FromPaths(checks.to_device(matrix), error), AllPairs((n, n)))


def _truncated(
    links: scipy.sparse.csr_array, radius: float, p: float, dtype: np.dtype, max_entries: int
) -> SparseCost:
    n, remedy = links.shape[0], "Use a smaller radius"

    def reached(sources: np.ndarray) -> np.ndarray:
        tables = (csgraph.dijkstra(links, indices=i, limit=radius) for i in sources)
        return np.array([np.count_nonzero(table < radius) for table in tables])

    check_size("This graph cost has", np.full(n, n), reached, max_entries, remedy, count=False)
    rows, cols, values = [], [], []
    total, longest = 0, 0.0
    with np.errstate(over="ignore"):  # check_powers explains an overflow
        for paths in _paths(links, np.arange(n, dtype=np.int32), np.arange(n), radius):
            total += len(paths.lengths)
            checks.within_budget("This graph cost has at least", total, max_entries, remedy)
            longest = paths.lengths.max(initial=longest)
            rows.append(paths.sources)
            cols.append(paths.targets)
            values.append((paths.lengths**p).astype(dtype))
        background = np.float64(radius) ** p
    check_powers(p, longest, longest if total == n * n else radius, dtype)
    sources = np.concatenate(rows)
    entries = formats.Entries(sources, np.concatenate(cols), np.concatenate(values), (n, n))
    rounding = path_rounding(int(np.bincount(sources).max()), p, dtype)
    return from_entries("adjacency", entries, background)._replace(_cheap=True, _rounding=rounding)


def path_rounding(longest_row: int, p: float, dtype: np.dtype) -> Rounding:
    """The error of `min(shortest path, radius) ** p`, if no row stores more than `longest_row`."""
    # A path's length is a float64 sum of the caller's own lengths. None is negative, so with h
    # links it has the relative error of h roundings: h - 1 additions, and one to read an int64.
    # Until a path reaches the radius, its nodes are all stored in its source's row, so h is at
    # most that row's length. A minimum, over paths or with the radius, keeps a relative error.
    return host_power_rounding(longest_row + 1, p, dtype)


def _read_links(
    adjacency: object, directed: bool, radius: float
) -> tuple[scipy.sparse.csr_array, np.dtype]:
    """The links shorter than `radius`, as a directed graph without parallel links."""
    entries = formats.read_matrix("adjacency", adjacency)
    n, lengths = entries.shape[0], checks.exact_on_host("adjacency", entries.values)
    if entries.shape != (n, n) or not n:
        raise ValueError(f"adjacency must be square and not empty, but has shape {entries.shape}.")
    if lengths is None:
        raise TypeError("adjacency is traced, but decides the pattern. Build the cost outside jit.")
    if np.isnan(lengths).any():
        raise ValueError("adjacency contains NaN lengths. Remove those links.")
    if (lengths < 0).any():
        raise ValueError(f"adjacency has a negative length, {lengths.min()}. Use 0 or more.")
    tails, heads = np.asarray(entries.rows, np.int32), np.asarray(entries.cols, np.int32)
    if not directed:
        tails, heads, lengths = np.r_[tails, heads], np.r_[heads, tails], np.r_[lengths, lengths]
    short = np.argsort(lengths)[: np.count_nonzero(lengths < radius)]
    keep = short[np.unique(tails[short].astype(np.int64) * n + heads[short], return_index=True)[1]]
    links = scipy.sparse.csr_array((lengths[keep], (tails[keep], heads[keep])), (n, n), float)
    return links, checks.working_dtype(entries.values)


def _paths(
    links: scipy.sparse.csr_array, nodes: np.ndarray, sources: np.ndarray, radius: float
) -> Iterator[_Paths]:
    """Every shortest path below `radius`, in the order of the sources.

    SciPy's Dijkstra fills a table of sources by nodes. Halving the sources, and keeping only the
    nodes that each half can reach, makes those tables small.
    """
    if len(sources) == 1 or len(sources) * len(nodes) <= platform().path_table_numbers:
        table = csgraph.dijkstra(links, indices=sources, limit=radius)
        found = np.flatnonzero(table < radius)
        source, target = np.divmod(found, len(nodes))
        yield _Paths(nodes[sources[source]], nodes[target], table.ravel()[found])
        return
    for half in np.array_split(sources, 2):
        nearest = csgraph.dijkstra(links, indices=half, limit=radius, min_only=True)
        near = np.flatnonzero(nearest < radius)
        yield from _paths(links[near][:, near], nodes[near], np.searchsorted(near, half), radius)
