"""Platform that put small clouds on the path of large ones."""

from jaxot._platforms.records import Platform

SMALL_TILES = Platform(
    most_stored_pairs=0,
    fewest_pooled_pairs=0,
    fewest_tiled_pairs=0,
    fewest_pooled_points=0,
    cell_points=4,
    chunk_pairs=128,
    centroid_points=4,
)
