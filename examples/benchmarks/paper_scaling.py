"""The paper's headline: for C = A @ A.T, an iteration is linear in n and in the width."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from common import save
from harness import iteration_time, report, timed

import jaxot

SIZES, WIDTHS = [1_000, 10_000, 100_000, 1_000_000], [2, 4, 8, 16, 32, 64]
FIXED_SIZE, FIXED_WIDTH, DENSE_SIZES = 100_000, 8, [1_000, 3_000, 10_000]


def banded_gram(n: int, width: int) -> jaxot.SparseCost:
    """A has width + 1 diagonals, so the graph of A @ A.T has that treewidth."""
    diagonals = np.random.default_rng(0).uniform(-1, 1, (width + 1, n)).astype(np.float32)
    cost = jaxot.costs.gram(scipy.sparse.dia_array((diagonals, np.arange(width + 1)), (n, n)))
    # Without strong cheap entries, the solve would be exact in too few iterations to time.
    return cost.with_values(cost.values / -cost.values.min())


def dense_iteration_time(n: int) -> float:
    @jax.jit
    def loop(K: jax.Array, Kt: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 10, lambda _, v: 1 / (Kt @ (1 / (K @ v))), jnp.ones(n))

    K = jnp.exp(-banded_gram(n, FIXED_WIDTH).todense() / 0.05)
    Kt = K.T
    return timed(lambda: loop(K, Kt), 3)[0] / 10


def run(plots: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    curves = [
        (
            left,
            f"jaxot against n, width {FIXED_WIDTH}",
            SIZES,
            lambda n: iteration_time(banded_gram(n, FIXED_WIDTH), 0.05),
        ),
        (left, "dense Sinkhorn against n", DENSE_SIZES, dense_iteration_time),
        (
            right,
            f"jaxot against the width, n = {FIXED_SIZE:,}",
            WIDTHS,
            lambda w: iteration_time(banded_gram(FIXED_SIZE, w), 0.05),
        ),
    ]
    for axis, name, points, measure in curves:
        times = [measure(point) for point in points]
        exponent = np.polyfit(np.log(points), np.log(times), 1)[0]
        report(f"fitted exponent, {name}", f"{exponent:.2f}")
        axis.loglog(points, times, "o-", label=f"{name}: slope {exponent:.2f}")
        axis.legend()
    left.set(xlabel="n", ylabel="seconds an iteration")
    right.set(xlabel="width")
    save(figure, plots / "paper_scaling.png")
