"""Timing, test costs and reporting for the benchmarks."""

import functools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from common import photograph

import jaxot

RADIUS, BACKGROUND = 4, 16.0
ITERATIONS = 25


def timed(function: Callable[[], Any], repeats: int = 5, warm_up: bool = True) -> tuple[float, Any]:
    """The best time of `repeats` calls, after one that compiles, and the result."""
    if warm_up:
        jax.block_until_ready(function())
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        best = min(best, time.perf_counter() - start)
    return best, result


def in_turns(functions: Sequence[Callable[[], Any]], rounds: int = 5) -> list[float]:
    """The best time of each function. Taking turns lets a busy machine slow them all alike."""
    times = [
        [timed(function, 1, warm_up=not k)[0] for function in functions] for k in range(rounds)
    ]
    return list(np.min(times, axis=0))


def short_and_long_solves(
    cost: jaxot.Cost, reg: float, a: Any = None, b: Any = None
) -> list[Callable[[], None]]:
    """Two solves that differ by `ITERATIONS`, so that their difference leaves out the set-up."""
    rng = np.random.default_rng(0)
    a, b = (
        jax.device_put(simplex(rng, n) if x is None else x)
        for x, n in zip((a, b), cost.shape, strict=True)
    )

    def solve(limit: int) -> None:
        if _iterations_taken(cost, a, b, reg, limit) != limit:
            raise SystemExit(f"The solve ended before {limit} iterations, so it cannot be timed.")

    return [functools.partial(solve, limit) for limit in (5, 5 + ITERATIONS)]


@jax.jit
def _iterations_taken(cost: jaxot.Cost, a: Any, b: Any, reg: Any, limit: Any) -> jax.Array:
    return jaxot.sinkhorn(cost, a, b, reg=reg, tol=0, max_iter=limit).n_iter


def iteration_time(cost: jaxot.Cost, reg: float) -> float:
    short, long = in_turns(short_and_long_solves(cost, reg), int(np.clip(2e7 / cost.nse, 3, 100)))
    return (long - short) / ITERATIONS


def simplex(rng: np.random.Generator, size: int) -> np.ndarray:
    weights = rng.random(size) + 0.5
    return np.float32(weights / weights.sum())


def photographs(size: int) -> tuple[jaxot.Cost, jax.Array, jax.Array]:
    a, b = (jax.device_put(photograph(name, size).ravel()) for name in ("camera", "astronaut"))
    return jaxot.costs.grid((size, size), radius=RADIUS), a, b


def listed(cost: jaxot.Cost, order: np.ndarray) -> jaxot.SparseCost:
    """The cost with point i renamed order[i]. Shuffling hides a grid's band structure."""
    return jaxot.SparseCost.from_entries(
        order[cost.rows],
        order[cost.cols],
        cost.values,
        shape=cost.shape,
        background=cost.background,
    )


def scattered(n: int, width: int = 16, reach: int | None = None) -> jaxot.SparseCost:
    """`width` cheap entries in each row, at random columns within `reach` of the diagonal."""
    rng, choices = np.random.default_rng(0), n if reach is None else 2 * reach
    # Sorted draws, each moved up by its place, are distinct and spread over all columns.
    draws = np.sort(rng.integers(choices - width + 1, size=(n, width), dtype=np.int32), axis=1)
    cols = draws + np.arange(width, dtype=np.int32)[None]
    if reach is not None:
        cols = (cols + np.arange(-reach, n - reach, dtype=np.int32)[:, None]) % n
    rows, values = np.repeat(np.arange(n, dtype=np.int32), width), rng.random(n * width, np.float32)
    return jaxot.SparseCost.from_entries(rows, cols.ravel(), values, shape=(n, n), background=1.0)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def report(what: str, measured: str) -> None:
    print(f"| {what} | {measured} |", flush=True)


def agree(what: str, ours: float, theirs: float, tolerance: float) -> None:
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(f"{what} disagrees with jaxot: {theirs} against {ours}")


def seconds(t: float) -> str:
    return f"{t * 1e3:.3g} ms" if t < 0.5 else f"{t:.3g} s"


warnings.simplefilter("error", jaxot.ConvergenceWarning)
