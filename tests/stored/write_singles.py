"""Write `format1_singles.pickle` with commit d3c098e on the path, or `format2_singles.pickle` with
commit b608c60. Pass the format as the argument, and never write them with a later commit.

Each file is a dictionary of pickles, so that one may be refused while the others open.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxot

A, B = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.4, 0.3, 0.2, 0.1])
C = np.array([[0.1, 5, 5, 7], [5, 1.1, 5, 5], [2.1, 5, 5, 5], [5, 5, 3.1, 5]])
FAR = 1.7e9 + np.array([0, 1e8])
X, Y = np.sin(np.arange(32.0) ** 2).reshape(4, 8), np.cos(np.arange(32.0)).reshape(4, 8)
OBLONG = np.array([[0, 5], [5, 0], [2, 3.0]])
SPACING = (0.3, 0.7)
# So far below the costs that an ulp of one of them is a visible share of a mass.
SHARP = 2e-5


def in_float64():
    sparse = jaxot.SparseCost.from_dense(C, background=5.0)
    sol = jaxot.sinkhorn(sparse, A, B, reg=0.02, tol=1e-12)
    a, b = np.float32(A), np.float32(B)
    single = jaxot.SparseCost.from_dense(np.float32(C), background=5.0)
    return {
        "float64 cost": sparse,
        "float64 result": sol,
        "float64 plan": sol.plan,
        "float32 result": jaxot.sinkhorn(single, a, b, reg=0.3, tol=1e-5),
    }


def batches(number):
    """With x64 off, `vmap` leaves NumPy's float64 in the costs of these float32 plans."""
    sparse = jaxot.SparseCost.from_dense(C, background=5.0)

    def on_values(values):
        return jaxot.sinkhorn(sparse.with_values(values), A, B, reg=0.3, tol=1e-5)

    def on_clouds(x, y):
        plan = jaxot.sinkhorn(jaxot.costs.points(x, y, p=1), A, B, reg=0.3, tol=1e-5).plan
        return jaxot.round_plan(plan, A, B)

    found = {"batch on values": jax.vmap(on_values)(C[C != 5][None])}
    if number > 1:
        found["batch on clouds"] = jax.vmap(on_clouds)(X[None] + 1e4, Y[None] + 1e4)
    return found


def sharp_costs(costs):
    return {
        "p = 1": costs.points(X[:, :2], Y[:, :2], p=1),
        "p = 1.5 in 8-D": costs.points(X, Y, p=1.5),
        "p = 2": costs.points(X[:, :2], Y[:, :2]),
        "p = 2 in 8-D": costs.points(X, Y).T,
        "grid": costs.grid((2, 2), p=3, spacing=SPACING),
    }


def only_in_format2():
    costs = jaxot.costs

    @jax.jit
    def rounded(cost):
        return jaxot.round_plan(jaxot.sinkhorn(cost, A, B, reg=SHARP).plan, A, B)

    def gradient(cost):
        return jax.grad(lambda cost: cost.todense().sum(), allow_int=True)(cost)

    def bracket(a):
        return jaxot.approx_ot(costs.dense(OBLONG), a, [0.5, 0.5], relative_accuracy=1e-3)

    found = {name: rounded(cost) for name, cost in sharp_costs(costs).items()} | {
        "oblong bracket": bracket([0.25, 0.25, 0.5]),
        "oblong bracket, equal": bracket([0.5, 0.5, 0]),
        "rounded clouds": costs.points(FAR, FAR + np.array([3, 0]), p=1),
        "sparse gradient": gradient(jaxot.SparseCost.from_dense(C, background=5.0)),
        "full gradient": gradient(costs.points(np.float32(X), np.float32(Y))),
    }
    with jax.enable_x64(True):
        found["float64 clouds"] = costs.points(FAR, FAR + np.array([3, 0]), p=1)
    return found


if __name__ == "__main__":
    number = int(sys.argv[1])
    with jax.enable_x64(True):
        singles = in_float64()
    singles |= batches(number)
    singles |= only_in_format2() if number == 2 else {}
    data = {name: pickle.dumps(x, 4) for name, x in singles.items()}
    Path(__file__).with_name(f"format{number}_singles.pickle").write_bytes(pickle.dumps(data, 4))
