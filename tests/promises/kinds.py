"""Every kind of cost: its builder, and the same matrix from NumPy in float64.

To add a kind, write a function from a number of rows to an `Example`, and pass
`Kind(name, function)` to `conformance.suite`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.sparse import csgraph
from sizes import SMALL_CENTROIDS, SMALL_LATTICE, SMALL_TILES, changing

import jaxot
from jaxot import costs
from jaxot._platforms.records import Platform

MESH = jax.make_mesh((min(jax.device_count(), 4),), ("x",), (jax.sharding.AxisType.Auto,))


class Example(NamedTuple):
    """A cost of one kind and size. Its entries should be of order 1.

    Attributes:
        inputs: Arrays in float64. A matrix among them must have a row for each point of one side.
        build: From the inputs to the cost.
        matrix: From the inputs to the n x m matrix, without jaxot.
        power: Multiplying every input by `t` multiplies the cost by `t ** power`.
        differentiable: False if the builder runs on the host, and so needs concrete inputs.
        filler: What the rows of padding hold, in the matrices among the inputs.
    """

    inputs: tuple[np.ndarray, ...]
    build: Callable[..., jaxot.Cost]
    matrix: Callable[..., np.ndarray]
    power: float
    differentiable: bool = True
    filler: float = -999.0


class Kind(NamedTuple):
    name: str
    example: Callable[[int], Example]  # with about this many rows
    changed: Callable[[Platform], Platform] = changing()  # the record under which its promises run
    base: Platform | None = None  # that `changed` starts from, if not the present one


def clouds(n, d):
    """Two sizes, so that a missing transposition shows."""
    rng = np.random.default_rng(1)
    return rng.normal(size=(n, d)) / d**0.5, (rng.normal(size=(n - 2, d)) + 0.3) / d**0.5


def sparse(n):
    shape, rng = (n, n - 2), np.random.default_rng(1)
    rows = np.repeat(np.arange(n), 3)
    cols = ((rng.integers(n, size=(n, 1)) + np.array([0, 3, 7])) % shape[1]).ravel()
    values = rng.uniform(0, 2, (n, 3))  # on both sides of the background
    values[::3, 1] = np.inf

    def build(values, background):
        entries = rows, cols, values.ravel()
        return jaxot.SparseCost.from_entries(*entries, shape=shape, background=background)

    def matrix(values, background):
        C = np.full(shape, background)
        C[rows, cols] = values.ravel()
        return C

    return Example((values, np.array(1.0)), build, matrix, power=1)


def ragged(n):
    """Square, with a full row and a full column, which are long enough to be cut into chunks."""
    n, rng = 17 * n, np.random.default_rng(1)
    is_listed = rng.random((n, n)) < 2 / n
    is_listed[1] = is_listed[:, 2] = True
    entries = np.nonzero(is_listed)

    def build(values, background):
        return jaxot.SparseCost.from_entries(*entries, values, shape=(n, n), background=background)

    def matrix(values, background):
        C = np.full((n, n), background)
        C[entries] = values
        return C

    return Example((rng.uniform(0, 2, is_listed.sum()), np.array(1.0)), build, matrix, power=1)


def grid(n, steps=None, fewest_points=0):
    """Truncated at a radius of `steps` spacings, if that is given."""
    side = math.isqrt(max(n, fewest_points))
    shape = side, side + 1

    def build(spacing):
        radius = None if steps is None else steps * float(spacing)
        return costs.grid(shape, spacing=float(spacing), radius=radius)

    def matrix(spacing):
        return oracles.grid_cost(shape, (steps or np.inf) * spacing, spacing=spacing)

    return Example((np.array(1.7 / side),), build, matrix, power=2, differentiable=False)


def truncated_points(n):
    return Example(
        (*clouds(n, 2), np.array(1.2)),
        lambda x, y, radius: costs.points(x, y, radius=radius, max_neighbors=10),
        lambda x, y, radius: np.minimum(oracles.distances(x, y), radius) ** 2,
        power=2,
    )


def knn(n):
    def build(x, y, reach):
        return costs.knn(x, y, k=3, background=reach**2)

    def matrix(x, y, reach):
        C = oracles.distances(x, y) ** 2
        return np.where(np.sort(C, 1)[:, 2:3] >= C, C, reach**2)

    return Example((*clouds(n, 2), np.array(2.2)), build, matrix, power=2)


def graph(n):
    """A ring with one-way links, whose matrix is not symmetric."""

    def links(lengths):
        return scipy.sparse.csr_array((lengths, (np.arange(n), (np.arange(n) + 1) % n)))

    return Example(
        (np.random.default_rng(1).uniform(0.2, 0.6, n), np.array(1.3)),
        lambda lengths, radius: costs.graph(links(lengths), radius=float(radius), directed=True),
        lambda lengths, radius: np.minimum(csgraph.dijkstra(links(lengths)), radius),
        power=1,
        differentiable=False,
    )


def gram(n):
    rows = np.repeat(np.arange(n), 2)
    cols = ((np.arange(n)[:, None] + np.array([0, 2])) % n).ravel()
    indices = np.stack([rows, cols], 1).astype(np.int32)

    def build(data):
        with jax.ensure_compile_time_eval():
            pattern = jnp.asarray(indices)
            factor = BCOO((jnp.zeros(len(indices)), pattern), shape=(n, n))
        factor.data = jnp.asarray(data).ravel()
        return costs.gram(factor)

    def matrix(data):
        factor = scipy.sparse.coo_array((data.ravel(), (rows, cols)), (n, n)).toarray()
        return factor @ factor.T

    return Example((np.random.default_rng(1).uniform(-1, 1, (n, 2)),), build, matrix, power=2)


def points(n, d):
    return Example(clouds(n, d), costs.points, lambda x, y: oracles.distances(x, y) ** 2, power=2)


def periodic_points(n):
    return Example(
        (*clouds(n, 2), np.array([2.1, 2.9])),
        lambda x, y, period: costs.points(x, y, p=1, period=period),
        oracles.distances,
        power=1,
    )


def cosine(n):
    def matrix(x, y):
        with np.errstate(invalid="ignore"):  # in the padding
            return 1 - x @ y.T / np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(y, axis=1))

    return Example(clouds(n, 8), costs.cosine, matrix, power=0, filler=0.0)


def pairwise(n):
    """A function that is not symmetric, with a literal and an array in its closure."""

    def build(x, y, shift):
        return costs.pairwise(lambda p, q: 0.5 * ((p - q - shift) ** 2).sum(), x, y)

    def matrix(x, y, shift):
        return 0.5 * oracles.distances(x, y + shift) ** 2

    return Example((*clouds(n, 3), np.array([0.3, -0.2, 0.1])), build, matrix, power=2)


def scaled_grid(n):
    """A factor is the only input of a grid that has a derivative."""
    side = math.isqrt(max(n, 400))
    shape = side, side + 1
    return Example(
        (np.array(1.7 / side),),
        lambda spacing: spacing**2 * costs.grid(shape),
        lambda spacing: oracles.grid_cost(shape, np.inf, spacing=spacing),
        power=2,
    )


def scaled_tiles(n):
    example = tiled(n)
    return example._replace(
        build=lambda *x: example.build(*x) / 1.3, matrix=lambda *x: example.matrix(*x) / 1.3
    )


def summed(n):
    """A distance plus a sparse cost that forbids some pairs."""
    first, second = periodic_points(n), sparse(n)
    return Example(
        first.inputs + second.inputs,
        lambda *x: second.build(*x[3:]) + first.build(*x[:3]),
        lambda *x: second.matrix(*x[3:]) + first.matrix(*x[:3]),
        power=1,
    )


def dense(n, is_square=False):
    C = np.random.default_rng(1).uniform(-0.5, 2, (n, n if is_square else n - 2))
    return Example((C,), costs.dense, lambda C: C, power=1)


def recomputed(n):
    """A sharded cost never stores its kernel, so a small one takes the path of large clouds."""
    return points(n, 3)._replace(build=lambda x, y: costs.points(x, y).shard(MESH, "x"))


def tiled(n):
    """Two clusters, so that some tiles hold no mass."""
    x, y = clouds(n, 5)
    x[::2, 0] += 3.5
    y[::2, 0] += 3.5
    return points(n, 5)._replace(inputs=(x, y))


# One cost for each kernel, layout and rule. These keep every promise. Each group has a test file of
# its own, so that workers share the time.
KINDS = {
    "entries": [
        Kind("sparse", sparse),
        Kind("graph", graph),
        Kind("gram", gram),
    ],
    "neighbors": [
        Kind("truncated_points", truncated_points),
    ],
    "grids": [
        Kind("truncated_grid", partial(grid, steps=2.1)),
        Kind("separable_grid", partial(grid, fewest_points=400)),
    ],
    "clouds": [
        Kind("points_2d", partial(points, d=2)),
        Kind("points_16d", partial(points, d=16)),
    ],
    "tiles": [Kind("tiled", tiled, SMALL_TILES)],
    "others": [
        Kind("pairwise", pairwise),
        Kind("dense", dense),
        Kind("recomputed", recomputed),
    ],
}

# Each of these builders gives a solver the same types as the kind that it is paired with.
OTHER_BUILDERS = {
    Kind("knn", knn): "truncated_points",
    Kind("small_grid", grid): "points_2d",
    Kind("periodic_points", periodic_points): "points_2d",
    Kind("cosine", cosine): "points_16d",
}

# The kinds above are too small to reach most thresholds. These bring each one down to them.
PAST_THRESHOLDS = [
    Kind(
        "dense_in_blocks",
        partial(dense, is_square=True),
        changing(
            block_numbers=24,
            fewest_block_rows=5,
            batch_pairs=1,
            most_sampled_points=4,
            fewest_block_draws=2 * 20_000,
            fewest_warmed_rows=2,
            warming_reg=0.003,
            warming_tol=0.001,
            padded_sizes=(4,),
            spare_padded_pairs=0,
            most_padded_sparse_points=0,
            most_unoptimised_pairs=0,
            most_unoptimised_read_pairs=0,
            host_block_pairs=30,
        ),
    ),
    Kind(
        "expanded_points",
        partial(points, d=5),
        changing(
            most_stored_pairs=0,
            largest_block=50,
            block_numbers=50,
            most_differenced_dimensions=2,
            most_batched_brackets=2,
        ),
    ),
    Kind(
        "wide_tiles",
        tiled,
        changing(SMALL_TILES, cell_points=2, most_cells=3, centroid_points=2, most_centroids=3),
    ),
    Kind(
        "pooled_grid",
        partial(grid, fewest_points=144),
        changing(
            most_stored_grid_points=0,
            most_unpooled_grid_points=30,
            most_coarse_grid_points=20,
            fewest_level_points=1,
            fewest_listed_entries=1,
            fewest_padded_chunks=1,
            listed_pairs_per_point=16,
            spare_listed_pairs=0,
        ),
    ),
    Kind(
        "long_grid",
        grid,
        changing(most_stored_grid_points=0, longest_separable_side=3, most_stored_pairs=0),
    ),
    Kind(
        "ragged",
        ragged,
        changing(most_equal_layout_entries=0, most_undivided_chunks=0, most_padded_width=8),
    ),
]
# Past these, only a builder or a certificate changes its method.
BUILT_PAST_THRESHOLDS = [
    Kind("knn_by_product", knn, changing(most_tree_dimensions=1, search_numbers=24)),
    Kind("cells_in_blocks", truncated_points, changing(cell_list_rows=5, host_cached_numbers=8)),
    Kind("graph_in_halves", graph, changing(path_table_numbers=30)),
    Kind("expanded_certificate", partial(points, d=16), changing(most_certified_differences=0)),
]

# Multiples and sums, which have rules and sources of their own.
COMBINED = [
    Kind("scaled_grid", scaled_grid),
    Kind("scaled_tiles", scaled_tiles, SMALL_TILES),
    Kind("summed", summed, changing(most_stored_pairs=0, largest_block=50, block_numbers=50)),
]

LATTICE = Kind("lattice", partial(points, d=2), SMALL_LATTICE)

# Only a GPU starts from centroids without also skipping tiles.
POOLED = Kind("pooled_points", tiled, SMALL_CENTROIDS)

BY_NAME = {
    kind.name: kind
    for kinds in (
        *KINDS.values(),
        [POOLED, LATTICE],
        OTHER_BUILDERS,
        PAST_THRESHOLDS,
        BUILT_PAST_THRESHOLDS,
    )
    for kind in kinds
}

NOT_APPLICABLE = {
    ("dense", "memory"): "its input is the n x m matrix",
    ("dense", "memory_of_products"): "its input is the n x m matrix",
    ("small_grid", "memory_of_products"): "at a large size it is the separable grid",
    ("recomputed", "shard_map"): "the cost is already spread over the mesh's only axis",
    ("recomputed", "pickle"): "it holds devices",
    ("pairwise", "pickle"): "it holds a function",
    ("low_rank", "pickle"): "it has no record",
    ("tiled", "memory"): "at a large size every cloud has tiles",
    ("tiled", "memory_of_products"): "at a large size every cloud has tiles",
}
