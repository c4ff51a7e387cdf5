"""Builders of costs from grids, graphs, point clouds, embeddings and sparse factors.

None takes memory of size n x m. Each counts its entries first, and refuses more than
`max_entries`.
"""

from jaxot.costs._gram import gram
from jaxot.costs._graph import graph
from jaxot.costs._grid import grid
from jaxot.costs._knn import knn
from jaxot.costs._points import points

__all__ = ["gram", "graph", "grid", "knn", "points"]
