"""The time of one iteration, against bare sparse products and the machine's memory bandwidth."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness import BACKGROUND, iteration_time, photographs, report, scattered, seconds, timed
from jax.experimental.sparse import BCOO

import jaxot

N = 1_000_000


def bandwidth() -> float:
    """Bytes a second, reading two arrays far larger than the cache."""
    x, y = jnp.ones(2**26), jnp.ones(2**26)
    return (
        2
        * x.nbytes
        / min(
            timed(lambda f=f: f(x, y))[0]
            for f in (jax.jit(jnp.dot), jax.jit(lambda x, y: (x * y).sum()))
        )
    )


def csr_pair(cost: jaxot.Cost) -> list[scipy.sparse.csr_array]:
    matrix = scipy.sparse.csr_array(
        (np.asarray(cost.values), (np.asarray(cost.rows), np.asarray(cost.cols))), cost.shape
    )
    return [matrix, matrix.T.tocsr()]


def scipy_time(cost: jaxot.Cost) -> float:
    matrices, x = csr_pair(cost), np.ones(cost.shape[0], np.float32)
    return timed(lambda: [matrix @ x for matrix in matrices])[0]


def bcoo_time(cost: jaxot.Cost) -> float:
    @jax.jit
    def loop(K: BCOO, Kt: BCOO) -> jax.Array:
        return jax.lax.fori_loop(
            0, 5, lambda _, v: 1 / (1 + Kt @ (1 / (1 + K @ v))), jnp.ones(K.shape[1])
        )

    matrices = [BCOO.from_scipy_sparse(matrix) for matrix in csr_pair(cost)]
    return timed(lambda: loop(*matrices), 2)[0] / 5


def run(plots: Path) -> None:
    peak = bandwidth()
    report("memory bandwidth", f"{peak / 1e9:.0f} GB/s")

    def against_scipy(
        name: str, cost: jaxot.Cost, reg: float, bytes_an_entry: int, target: str
    ) -> float:
        time = iteration_time(cost, reg)
        # The least that an iteration must move: the entries, and two vectors in and one out a side.
        traffic = 2 * (bytes_an_entry * cost.nse + 12 * cost.shape[0])
        report(
            f"iteration, {name}",
            f"{seconds(time)}: {scipy_time(cost) / time:.1f}x SciPy, "
            f"{traffic / time / peak:.0%} of bandwidth",
            target,
        )
        return time

    cost = scattered(N)
    cheap = against_scipy("1e6 rows of 16 scattered", cost, 0.05, 8, "1x SciPy")
    report("the same, against a `BCOO @ v` loop", f"{bcoo_time(cost) / cheap:.1f}x", "3x")
    dear = cost.with_values(1 + cost.values)
    report(
        "the same with dear entries",
        f"{iteration_time(dear, 0.05) / cheap:.1f}x the time",
        "at most 3x",
    )
    decay = np.float32(0.5 ** np.arange(1.0, N + 1))
    report(
        "the same with dear entries and concentrated weights",
        f"{iteration_time(dear, 0.05, decay, decay) / cheap:.1f}x the time",
        "at most 3x",
    )
    report(
        "ten times the entries (1e5 to 1e6 rows)",
        f"{cheap / iteration_time(scattered(N // 10), 0.05):.1f}x the time",
        "at most 15x",
    )
    line = jaxot.costs.grid((N,), radius=9)
    against_scipy(
        "1e6 rows of a 17-wide band", line.with_values(line.values), 0.05 * 81, 4, "4x SciPy"
    )
    for share in (0.05, 0.005):
        against_scipy(
            f"1024x1024 grid, reg = {share} T",
            photographs(1024)[0],
            share * BACKGROUND,
            0,
            "4x SciPy",
        )

    for size in (64, 256):
        plain, fast = (
            int(jaxot.sinkhorn(*photographs(size), reg=0.01 * BACKGROUND, accelerate=x).n_iter)
            for x in (False, True)
        )
        report(
            f"iterations at reg = 0.01 T, {size}x{size}",
            f"{fast} against {plain:,} plain: {plain / fast:.1f}x fewer",
            "4x",
        )
