"""`approx_ot` on untruncated costs, to 0.1% of the optimum."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import ot
from common import photograph
from footprint import peak_gigabytes
from harness import agree, in_new_process, report, seconds, timed

import jaxot

PAIRS = [("camera", "astronaut"), ("coffee", "chelsea")]


def certified(cost: jaxot.Cost, *weights: Any) -> jaxot.ApproxResult:
    return jaxot.approx_ot(cost, *weights, relative_accuracy=1e-3, throw=True)


def first_and_later(cost: jaxot.Cost, *weights: Any) -> tuple[float, float, float, float]:
    """In a new process: the first call's time, a later one's, the value and the peak memory."""
    first, res = timed(lambda: certified(cost, *weights), 1, False)
    later = timed(lambda: certified(cost, *weights), 3 if first < 8 else 1, False)[0]
    return first, later, float(res.value), peak_gigabytes()


def described(first: float, later: float, _: float, peak: float) -> str:
    return f"{seconds(later)}; first call {seconds(first)}; peak {peak:.2f} GB"


def against_pot(found: Any, x: Any, y: Any, a: Any, b: Any) -> str:
    x, y, a, b = (np.float64(z) for z in (x, y, a, b))
    C = ot.dist(x, y)
    time, exact = timed(lambda: ot.emd2(a / a.sum(), b / b.sum(), C, numItermax=10**9), 1, False)
    agree("POT", found[2], exact, 1e-3 * found[2])
    return f"; POT {seconds(time)}: {time / found[1]:.3g}x"


def clouds(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform in the unit cube, against a Gaussian that overlaps it."""
    rng = np.random.default_rng(0)
    return np.float32(rng.random((n, d))), np.float32(0.6 + 0.3 * rng.normal(size=(n, d)))


def run(plots: Path) -> None:
    for size in (64, 128, 256, 1024):
        for names in PAIRS:
            a, b = (photograph(name, size).ravel() for name in names)
            found = in_new_process(first_and_later, jaxot.costs.grid((size, size)), a, b)
            line = described(*found)
            if size == 64:
                pixels = np.indices((size, size)).reshape(2, -1).T
                line += against_pot(found, pixels, pixels, a, b)
            report(f"{' and '.join(names)}, {size}x{size}", line)
    for n, d in ((10**6, 2), (10**5, 3)):
        cost = jaxot.costs.points(*clouds(n, d))
        report(f"{n:,} points in {d}-D", described(*in_new_process(first_and_later, cost)))

    cost, images = jaxot.costs.grid((128, 128)), [photograph(name, 128) for name in PAIRS[0]]
    jitted = jax.jit(lambda a, b: certified(cost, a, b).value)
    eager, time = (timed(lambda f=f: f(*images), 1)[0] for f in (partial(certified, cost), jitted))
    report("128x128 under `jit`", f"{seconds(time)}: {time / eager:.1f} times the eager call")

    x, y = clouds(3000, 30)
    solve = jax.jit(lambda x, y: certified(jaxot.costs.points(x, y)).value)
    time, value = timed(lambda: solve(x, y), 1)
    line = seconds(time) + against_pot((None, time, value), x, y, *np.ones((2, len(x))))
    report("3,000 points in 30-D, under `jit`", line)
