"""Builders of costs from grids, graphs, point clouds, embeddings and sparse factors."""

from jaxot._grid import grid

__all__ = ["grid"]
