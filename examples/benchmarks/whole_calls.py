"""Calls with their set-up, against the bare SciPy work at their heart."""

from pathlib import Path

import jax
import numpy as np
from harness import in_turns, report, scattered, seconds
from iteration import csr_pair
from scipy.spatial import KDTree

import jaxot


def solve_scattered(reg: float) -> None:
    cost, x = scattered(1_000_000), np.ones(1_000_000, np.float32)

    @jax.jit
    def solve(cost: jaxot.Cost) -> tuple[jax.Array, jax.Array]:
        sol = jaxot.sinkhorn(cost, reg=reg)
        return sol.value, sol.n_iter

    n_iter, matrices = int(solve(cost)[1]), csr_pair(cost)
    ours, scipy = in_turns(
        [lambda: solve(cost), lambda: [(K @ x)[0] for K in matrices * n_iter]], 4
    )
    report(
        f"`sinkhorn`, 1e6 rows of 16, reg = {reg} T, {n_iter} iterations",
        f"{seconds(ours)}: {scipy / ours:.2f}x SciPy's bare products",
    )


def plain_iterations(count: int = 60) -> None:
    cost, x = scattered(1_000_000, reach=300), np.ones(1_000_000, np.float32)
    options, matrices = {"tol": 0, "max_iter": count, "accelerate": False}, csr_pair(cost)
    solve = jax.jit(lambda cost: jaxot.sinkhorn(cost, reg=0.05, **options).value)
    ours, scipy = in_turns([lambda: solve(cost), lambda: [(K @ x)[0] for K in matrices * count]], 3)
    report(
        f"{count} plain iterations, 1e6 rows of 16 near the diagonal",
        f"{seconds(ours)}: {scipy / ours:.2f}x SciPy's bare products",
    )


def build_points(n: int = 300_000, neighbours: int = 16) -> None:
    x, y = np.random.default_rng(0).random((2, n, 2), np.float32)
    radius = (neighbours / (np.pi * n)) ** 0.5
    ours, query = in_turns(
        [
            lambda: jaxot.costs.points(x, y, radius=radius),
            lambda: KDTree(x).sparse_distance_matrix(KDTree(y), radius, output_type="ndarray"),
        ],
        3,
    )
    report(f"`costs.points`, {n:,} points", f"{seconds(ours)}: {ours / query:.1f}x the bare query")


def run(plots: Path) -> None:
    for reg in (0.05, 0.01):
        solve_scattered(reg)
    plain_iterations()
    build_points()
