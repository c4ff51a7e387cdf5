"""Builders of costs from point clouds, grids, functions, matrices, graphs and sparse factors.

Only `dense`, and `graph` without a radius, hold an n x m matrix. Any other full cost holds only its
inputs. A sparse one counts its entries first, and refuses more than `max_entries`.
"""

from jaxot.costs._cosine import cosine
from jaxot.costs._full import dense
from jaxot.costs._gram import gram
from jaxot.costs._graph import graph
from jaxot.costs._grid import grid
from jaxot.costs._knn import knn
from jaxot.costs._pairwise import pairwise
from jaxot.costs._points import points

__all__ = ["cosine", "dense", "gram", "graph", "grid", "knn", "pairwise", "points"]
