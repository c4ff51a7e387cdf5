"""Write `format4.pickle`, which has a record of every kind.

It stands for what users have on disk. Add to it when the schema gains a kind, and never write it
again to suit a change to a record: that is a new format.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
from write_format2 import BAND, OBLONG, X, Y, traced_entries
from write_format3 import LONG_ROW

from jaxot import SparseCost, costs, free_barycenter, sinkhorn_steps


def patterns():
    """A cost for each way in which pairs are found."""
    with_room = costs.points(X, Y, radius=1.3, max_neighbors=3)
    ring = costs.grid((2, 4), radius=1.5, periodic=(False, True))
    listed = ring.with_values(np.arange(ring.nse) / 8)
    return {
        "band": SparseCost.from_dense(BAND, background=2.0),
        "with room": with_room,
        "with room, transposed": with_room.T,
        "traced": jax.jit(traced_entries)(*np.nonzero(OBLONG != 5)),
        "stencil, transposed": ring.T,
        "listed stencil": listed,
        "listed stencil, transposed": listed.T,
    }


def gradients():
    def zero(x):
        return np.zeros(x.shape, x.dtype if x.dtype == np.float32 else jax.dtypes.float0)

    long_row = SparseCost.from_dense(LONG_ROW, background=5.0)
    # The columns of a table are summed in runs.
    table = costs.points(X, Y, radius=1.3, max_neighbors=3)
    built = {"long row": long_row, "stencil": costs.grid(4, radius=2), "table": table}
    return jax.tree.map(zero, built)


def arithmetic():
    scaled = costs.points(X, Y) / 3
    return {
        "scaled": scaled,
        "one cloud": costs.points(X),
        "with a sparse term": scaled + costs.points(X, Y, radius=1.3),
    }


def layers():
    return {"two steps": sinkhorn_steps(costs.points(X, Y), reg=0.5, steps=2)}


def barycenters():
    return {"free": free_barycenter([X, Y], init=X, reg=0.5)}


if __name__ == "__main__":
    path = Path(__file__).with_name("format4.pickle")
    stored = pickle.loads((path if path.exists() else path.with_stem("format3")).read_bytes())
    for build in (patterns, gradients, arithmetic, layers, barycenters):
        stored[build.__name__] = build() | stored.get(build.__name__, {})
    path.write_bytes(pickle.dumps(stored, 4))
