"""Write `format2.pickle` and `format2_x64.pickle`. Run it with commit b608c60 on the path.

The fixtures stand for what users of that commit have on disk, so never write them with a later one.
`test_format2.py` imports the inputs from here.
"""

import pickle
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxot
from jaxot import SparseCost, costs

A, B = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.4, 0.3, 0.2, 0.1])
THREE = np.array([0.5, 0.2, 0.3])
X = np.array([[0, 0], [1, 0.5], [0.25, 2], [2, 1.5]])
Y = np.array([[0.5, 0.25], [1.5, 1], [0, 1.5]])
WIDE_X, WIDE_Y = np.sin(np.arange(32.0) ** 2).reshape(4, 8), np.cos(np.arange(24.0)).reshape(3, 8)
KEEP = np.array([True, True, False])
# Against a background of 5, these are cheap, dear and forbidden.
SQUARE = np.array([[0, 5, 5, 7], [5, 1, 5, 5], [2, 5, 5, np.inf], [5, 5, 3, 5]])
OBLONG = np.array([[0, 5, 6], [5, 1, 5], [2, 5, 5], [4, 5, 5.0]])
BAND = np.minimum(np.abs(np.arange(4.0)[:, None] - np.arange(4)), 2)
LINKS = np.array([[0, 1, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 2], [0, 0, 0, 0]])
FACTOR = np.array([[1, 0], [2, -1], [0, 0.5], [0, 0]])
# One full row among short ones is summed in several levels.
LONG_ROW = np.where(np.eye(200) > 0, 0, 5.0)
LONG_ROW[0] = 1 + np.cos(np.arange(200))
SEPARABLE = (21, 20)
RAMP = np.arange(1, 421) / np.arange(1, 421).sum()
REG, TOL, MASS, RHO = 0.3, 1e-5, 0.6, 1.0


def within(x, room=3):
    return costs.points(x, Y, radius=1.3, max_neighbors=room)


def traced_entries(rows, cols):
    values = OBLONG[OBLONG != 5]
    return SparseCost.from_entries(rows, cols, values, shape=OBLONG.shape, background=5.0)


def all_costs():
    stencil = costs.grid((2, 3), radius=1.5)
    found = {
        "square": SparseCost.from_dense(SQUARE, background=5.0),
        "oblong": SparseCost.from_dense(OBLONG, background=5.0),
        "band": SparseCost.from_dense(BAND, background=2.0),
        "long row": SparseCost.from_dense(LONG_ROW, background=5.0),
        "no entries": SparseCost.from_dense(np.ones((4, 3)), background=1.0),
        "traced indices": jax.jit(traced_entries)(*np.nonzero(OBLONG != 5)),
        "truncated points": costs.points(X, Y, radius=1.3),
        "traced points": jax.jit(within)(X),
        "truncated periodic points": costs.points(X, Y, radius=0.8, period=2.25),
        "knn": costs.knn(X, Y, k=2, background=6.0),
        "graph": costs.graph(LINKS, radius=2.25),
        "gram": costs.gram(FACTOR),
        "truncated grid": stencil,
        "truncated periodic grid": costs.grid((2, 4), radius=1.5, periodic=True),
        "grid with values": stencil.with_values(2 * stencil.values, 2 * stencil.background),
        "full grid": costs.grid((2, 3), p=1, spacing=(0.5, 1)),
        "full periodic grid": costs.grid((2, 4), periodic=(False, True)),
        "separable grid": costs.grid(SEPARABLE, spacing=0.125),
        "points": costs.points(X, Y),
        "far points": costs.points(X + 1e9, Y + 1e9),
        "masked points": costs.points(X, np.where(KEEP[:, None], Y, np.nan), mask=(None, KEEP)),
        "points in 8-D": costs.points(WIDE_X, WIDE_Y),
        "periodic points": costs.points(X, Y, p=1, period=[2.25, np.inf]),
        "cosine": costs.cosine(WIDE_X, WIDE_Y),
        "dense": costs.dense(OBLONG),
    }
    turned = ("oblong", "traced points", "truncated grid", "points", "dense")
    return found | {f"{name}, transposed": found[name].T for name in turned}


def all_results(cost):
    regularised = {"reg": REG, "tol": TOL}
    among = costs.points(X, X)
    return {
        "sparse": jaxot.sinkhorn(cost["square"], A, B, **regularised),
        "sharp": jaxot.sinkhorn(cost["square"], A, B, reg=0.02, tol=TOL),
        "grid": jaxot.sinkhorn(cost["truncated grid"], RAMP[:6] / RAMP[:6].sum(), **regularised),
        "separable": jaxot.sinkhorn(cost["separable grid"], RAMP, RAMP[::-1], **regularised),
        "points": jaxot.sinkhorn(cost["points"], A, THREE, **regularised),
        "points in 8-D": jaxot.sinkhorn(cost["points in 8-D"], A, THREE, **regularised),
        "dense, transposed": jaxot.sinkhorn(cost["dense"].T, THREE, A, **regularised),
        "symmetric": jaxot.sinkhorn_symmetric(cost["band"], A, **regularised),
        "unbalanced": jaxot.sinkhorn(cost["points"], A, 2 * THREE, unbalanced=RHO, **regularised),
        "partial": jaxot.sinkhorn(cost["points"], A, THREE, mass=MASS, **regularised),
        "unfinished": jaxot.sinkhorn(cost["points"], A, THREE, max_iter=1, **regularised),
        "coarse to fine": jaxot.approx_ot(cost["points"], A, THREE, relative_accuracy=1e-3),
        "coarse to fine, equal": jaxot.approx_ot(among, A, A, relative_accuracy=1e-3),
        "fixed shapes, sparse": jaxot.approx_ot(cost["band"], A, B, relative_accuracy=1e-3),
        "fixed shapes, equal": jaxot.approx_ot(cost["band"], A, A, relative_accuracy=1e-3),
        "fixed shapes, dense": jaxot.approx_ot(cost["dense"], A, THREE, accuracy=1e-3),
        "fixed shapes, partial": jaxot.approx_ot(cost["dense"], A, THREE, accuracy=1e-3, mass=MASS),
        "divergence": jaxot.sinkhorn_divergence(cost["band"], A, B, **regularised),
        "barycenter": jaxot.barycenter(
            costs.grid(4), np.stack([A, B]), [0.25, 0.75], debiased=False, **regularised
        ),
    }


def in_float32():
    cost = all_costs()
    results = all_results(cost)
    plans = {
        "rounded sparse": jaxot.round_plan(results["symmetric"].plan, B),
        "rounded full": jaxot.round_plan(results["points"].plan, B, THREE[::-1]),
        "extended": results["points"].plan.extend(costs.points(X[:2] + 0.5, Y), [0.25, 0.75]),
        "transposed": results["points"].plan.T,
    }
    clouds = np.stack([X, X + 0.25])
    batches = {
        "truncated": jax.vmap(within)(clouds),
        "full": jax.vmap(lambda x: costs.points(x, Y))(clouds),
        "results": jax.vmap(lambda a: jaxot.sinkhorn(cost["band"], a, B, reg=REG, tol=TOL))(
            np.stack([A, B])
        ),
    }
    return {
        "costs": cost,
        "results": results,
        "plans": plans,
        "batches": batches,
        "too few neighbors": jax.jit(lambda x: within(x, room=1))(X),
        "status": jaxot.Status.TOO_MANY_PAIRS,
        "functions": (jaxot.approx_ot, jaxot.barycenter, jaxot.round_plan, costs.cosine),
    }


def in_float64():
    sparse, full = SparseCost.from_dense(SQUARE, background=5.0), costs.points(X, Y)
    return {
        "sparse": jaxot.sinkhorn(sparse, A, B, reg=0.02, tol=1e-12),
        "points": jaxot.sinkhorn(full, A, THREE, reg=REG, tol=1e-12),
        "coarse to fine": jaxot.approx_ot(full, A, THREE, relative_accuracy=1e-6),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxot.ConvergenceWarning)  # of the unfinished solve
    Path(__file__).with_name("format2.pickle").write_bytes(pickle.dumps(in_float32(), 4))
    with jax.enable_x64(True):
        Path(__file__).with_name("format2_x64.pickle").write_bytes(pickle.dumps(in_float64(), 4))
