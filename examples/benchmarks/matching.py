"""The assignment from the points, against peers that are given the matrix."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import ot
from full_costs import compiled_time
from harness import agree, report, seconds, timed
from large_clouds import PHOTOGRAPHS, pixels
from scipy.optimize import linear_sum_assignment

import jaxot

SLOWEST_SCIPY = 2048  # points. Beyond these it takes ten times as long as POT.


def by_scipy(matrices: list[np.ndarray]) -> float:
    return sum(C[linear_sum_assignment(C)].sum() for C in matrices)


def by_pot(matrices: list[np.ndarray]) -> float:
    return sum(len(C) * ot.emd2([], [], C, numItermax=10**9) for C in matrices)


def value(x: jax.Array, y: jax.Array, keep: Any = None) -> jax.Array:
    return jaxot.assignment(jaxot.costs.points(x, y), mask=(None, keep)).value


def optax_time(matrices: list[np.ndarray]) -> float:
    return compiled_time(jax.vmap(optax.assignment.hungarian_algorithm), np.float32(matrices))[0]


def compare(what: str, x: np.ndarray, y: np.ndarray) -> None:
    """Clouds with three axes are a batch."""
    is_batch, n = x.ndim == 3, x.shape[-2]
    matrices = list(map(ot.dist, *(np.float64(z).reshape(-1, n, z.shape[-1]) for z in (x, y))))
    own, found = compiled_time(jax.vmap(value) if is_batch else value, x, y)
    peers, ratios = {"POT": by_pot} | ({"SciPy": by_scipy} if n <= SLOWEST_SCIPY else {}), []
    for name, peer in peers.items():
        elapsed, optimum = timed(lambda peer=peer: peer(matrices), 3 if n < 2000 else 1, False)
        agree(name, float(found.sum()), optimum, 1e-5 * optimum)
        ratios.append(f"{elapsed / own:.1f}x {name}")
    if is_batch:
        ratios.append(f"{optax_time(matrices) / own:.1f}x Optax")
    report(what, f"{seconds(own)}: {', '.join(ratios)}")


def set_prediction() -> None:
    rng = np.random.default_rng(0)
    x, y = (rng.random((64, n, 4), np.float32) for n in (100, 20))
    keep = np.arange(20) < rng.integers(21, size=(64, 1))
    matrices = list(map(ot.dist, np.float64(x), np.float64(y)))
    own, found = compiled_time(jax.vmap(value), x, y, keep)
    scipy, optimum = timed(lambda: by_scipy([C[:, k] for C, k in zip(matrices, keep, strict=True)]))
    agree("SciPy", float(found.sum()), optimum, 1e-5 * optimum)
    padded = optax_time([np.where(k, C, 0) for C, k in zip(matrices, keep, strict=True)])
    ratios = f"{scipy / own:.2f}x SciPy, {padded / own:.1f}x Optax"
    report("64 masked problems of 100 x 20", f"{seconds(own)}: {ratios}")


def clusters(n: int, count: int, decay: float) -> list[np.ndarray]:
    """In 30-D, filled unequally. With `decay`, later axes vary less, as principal components do."""
    rng, scales = np.random.default_rng(0), np.arange(1, 31) ** -decay
    centres, widths = 3 * scales * rng.normal(size=(count, 30)), (1 + scales) / (4 if decay else 2)
    labels = (rng.choice(count, n, p=rng.dirichlet(np.full(count, 5))) for _ in range(2))
    return [np.float32(centres[k] + widths * rng.normal(size=(n, 30))) for k in labels]


def run(plots: Path) -> None:
    batch = (z.reshape(32, 128, 3) for z in pixels(PHOTOGRAPHS[0], 32 * 128))
    compare("32 problems of 128 colours", *batch)
    compare("1,024 colours", *pixels(PHOTOGRAPHS[0], 1024))
    compare("1,024 clustered points in 30-D", *clusters(1024, 12, 0.5))
    compare("4,096 colours", *pixels(PHOTOGRAPHS[0], 4096))
    set_prediction()
