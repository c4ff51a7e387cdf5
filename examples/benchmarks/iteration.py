"""The time of one iteration, against bare sparse products and the machine's memory bandwidth."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness import (
    BACKGROUND,
    ITERATIONS,
    in_turns,
    photographs,
    report,
    scattered,
    seconds,
    short_and_long_solves,
)
from jax.experimental.sparse import BCOO

import jaxot

N = 1_000_000

Work = list[Callable[[], Any]]
"""Two calls, of which the second takes `ITERATIONS` more iterations."""


def stream() -> tuple[Work, int]:
    """Reading two arrays far larger than the cache, and their bytes."""
    x, y, read = jnp.ones(2**26), jnp.ones(2**26), jax.jit(lambda x, y: (x * y).sum())
    return [lambda: None, lambda: [read(x, y) for _ in range(ITERATIONS)]], 2 * x.nbytes


def csr_pair(cost: jaxot.Cost) -> list[scipy.sparse.csr_array]:
    matrix = scipy.sparse.csr_array(
        (np.asarray(cost.values), (np.asarray(cost.rows), np.asarray(cost.cols))), cost.shape
    )
    return [matrix, matrix.T.tocsr()]


def scipy_products(cost: jaxot.Cost) -> Work:
    matrices, x = csr_pair(cost), np.ones(cost.shape[0], np.float32)
    return [lambda: None, lambda: [(matrix @ x)[0] for matrix in matrices * ITERATIONS]]


def bcoo_loop(cost: jaxot.Cost) -> Work:
    @jax.jit
    def loop(K: BCOO, Kt: BCOO) -> jax.Array:
        return jax.lax.fori_loop(
            0, ITERATIONS, lambda _, v: 1 / (1 + Kt @ (1 / (1 + K @ v))), jnp.ones(K.shape[1])
        )

    matrices = [BCOO.from_scipy_sparse(matrix) for matrix in csr_pair(cost)]
    return [lambda: None, lambda: loop(*matrices)]


def each_iteration(works: dict[str, Work], rounds: int) -> dict[str, float]:
    times = in_turns([call for work in works.values() for call in work], rounds)
    return {
        name: (long - short) / ITERATIONS
        for name, short, long in zip(works, times[::2], times[1::2], strict=True)
    }


def compare(
    name: str, cost: jaxot.Cost, reg: float, bytes_an_entry: int, **others: Work
) -> dict[str, float]:
    """Report an iteration against SciPy and the memory. Return the others' times over its own."""
    reading, size = stream()
    works = {
        "jaxot": short_and_long_solves(cost, reg),
        "scipy": scipy_products(cost),
        "memory": reading,
    }
    times = each_iteration(works | others, 4 if others else 7)
    own, bandwidth = times["jaxot"], size / times["memory"]
    # The least that an iteration must move: the entries, and two vectors in and one out a side.
    traffic = 2 * (bytes_an_entry * cost.nse + 12 * cost.shape[0])
    report(
        f"iteration, {name}",
        f"{seconds(own)}: {times['scipy'] / own:.1f}x SciPy, "
        f"{traffic / own / bandwidth:.0%} of {bandwidth / 1e9:.0f} GB/s",
    )
    return {other: times[other] / own for other in others}


def scattered_entries() -> None:
    cost = scattered(N)
    dear, decay = cost.with_values(1 + cost.values), np.float32(0.5 ** np.arange(1.0, N + 1))
    ratios = compare(
        "1e6 rows of 16 scattered",
        cost,
        0.05,
        8,
        bcoo=bcoo_loop(cost),
        dear=short_and_long_solves(dear, 0.05),
        concentrated=short_and_long_solves(dear, 0.05, decay, decay),
        tenth=short_and_long_solves(scattered(N // 10), 0.05),
    )
    report("the same, against a `BCOO @ v` loop", f"{ratios['bcoo']:.1f}x")
    report("the same with dear entries", f"{ratios['dear']:.1f}x the time")
    report(
        "the same with dear entries and concentrated weights",
        f"{ratios['concentrated']:.1f}x the time",
    )
    report(
        "ten times the entries (1e5 to 1e6 rows)",
        f"{1 / ratios['tenth']:.1f}x the time",
    )


def run(plots: Path) -> None:
    scattered_entries()
    line = jaxot.costs.grid((N,), radius=9)
    compare("1e6 rows of a 17-wide band", line.with_values(line.values), 0.05 * 81, 4)
    for share in (0.05, 0.005):
        compare(
            f"1024x1024 grid, reg = {share} T",
            photographs(1024)[0],
            share * BACKGROUND,
            0,
        )

    for size in (64, 256):
        plain, fast = (
            int(jaxot.sinkhorn(*photographs(size), reg=0.01 * BACKGROUND, accelerate=x).n_iter)
            for x in (False, True)
        )
        report(
            f"iterations at reg = 0.01 T, {size}x{size}",
            f"{fast} against {plain:,} plain: {plain / fast:.1f}x fewer",
        )
