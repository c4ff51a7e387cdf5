"""Changes to a platform's record that put small problems on the path of large ones."""

from dataclasses import replace
from functools import partial


def changing(earlier=None, /, **fields):
    """A function from a platform's record to the same with these fields, after `earlier` ones."""
    return partial(replace, **(earlier.keywords if earlier else {}) | fields)


SMALL_CENTROIDS = changing(
    most_stored_pairs=0, fewest_pooled_pairs=0, fewest_pooled_points=0, centroid_points=4
)
SMALL_TILES = changing(SMALL_CENTROIDS, fewest_tiled_pairs=0, cell_points=4, chunk_pairs=128)
SMALL_LATTICE = changing(
    SMALL_TILES,
    pairs_per_block_visit=(1e-3, 1e-3, 1e-3),
    most_lattice_blocks=64,
    lattice_chunk_points=10,
    far_points=2,
)
