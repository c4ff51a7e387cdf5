"""Check jaxot's answers on JAX's default device, and time them against OTT-JAX's.

This is the section to run on a GPU or a TPU. On a CPU it leaves out the largest clouds.
"""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import ot
from common import patches, photograph
from full_costs import IMAGES, TOL, against_ott, compare_training_step, compiled_time
from harness import agree, report, seconds
from large_clouds import PHOTOGRAPHS, marginal_error, pixels
from matching import compare as compare_assignment
from ott.geometry.grid import Grid
from ott.geometry.pointcloud import PointCloud
from ott.solvers.linear import acceleration, solve

import jaxot

MOMENTUM = {"momentum": acceleration.Momentum(start=30)}
# It stores the cost, in 4 GB at this size. The `batch_size` of OTT-JAX 0.6 fails under JAX 0.10.
OTT_MOST_POINTS = 32_768


def check_powers_of_two() -> None:
    """The bounds assume that these are exact, and no device's maker says so."""
    powers = np.float32(2.0 ** np.arange(-60, 61))
    x = np.random.default_rng(0).random(len(powers), np.float32)
    found = jax.jit(lambda x, y, z: (1 / y, x / y, jnp.sqrt(z)))(x, powers, powers**2)
    if not np.array_equal(found, (1 / powers, x / powers, powers)):
        raise SystemExit("This device rounds a power of two, so brackets are not proved on it.")
    report("dividing by powers of two, and their roots", "exact")


def check_brackets() -> None:
    """Each must hold the optimum that POT finds in float64."""
    x, y = pixels(PHOTOGRAPHS[0], 500)
    squares = ot.dist(np.float64(x), np.float64(y))

    def softened(p: jax.Array, q: jax.Array) -> jax.Array:
        square = ((p - q) ** 2).sum()
        return jnp.log1p(square) + jnp.tanh(square) / (1 + square)

    costs = {
        "a function with `log1p`, `tanh` and a quotient": (
            jaxot.costs.pairwise(softened, x, y),
            np.log1p(squares) + np.tanh(squares) / (1 + squares),
        ),
        "a truncated cost": (jaxot.costs.points(x, y, radius=0.25), np.minimum(squares, 0.25**2)),
    }
    for what, (cost, matrix) in costs.items():
        res = jax.jit(lambda cost: jaxot.approx_ot(cost, relative_accuracy=1e-3))(cost)
        lower, upper, optimum = float(res.lower_bound), float(res.value), ot.emd2([], [], matrix)
        if not lower <= optimum <= upper:
            raise SystemExit(f"{what}: the bracket [{lower}, {upper}] misses {optimum}.")
        report(f"the bracket of {what}", f"holds, and is {(upper - lower) / optimum:.2%} wide")


def ours(x: jax.Array, y: jax.Array, reg: float) -> Any:
    sol = jaxot.sinkhorn(jaxot.costs.points(x, y), reg=reg, tol=TOL)
    return sol.value, sol.f, sol.g


def ott(x: jax.Array, y: jax.Array, reg: float, **options: Any) -> jax.Array:
    geometry = PointCloud(x, y, epsilon=reg)
    return solve(geometry, threshold=TOL, max_iterations=20_000, **options).reg_ot_cost


def compare(what: str, own: tuple[float, Any], peer: Any, *arguments: Any) -> None:
    """`own` is jaxot's time and value."""
    peers = (compiled_time(f, *arguments) for f in (peer, functools.partial(peer, **MOMENTUM)))
    times, values = zip(own, *peers, strict=True)
    agree("OTT-JAX", values[0], values[1], TOL * values[0])
    report(what, f"{seconds(times[0])}: {against_ott(times, values)}")


def compare_clouds(what: str, clouds: Any, share: float) -> None:
    x, y = jax.device_put(tuple(clouds))
    reg = share * float(jaxot.costs.points(x, y).mean())
    elapsed, (value, f, g) = compiled_time(ours, x, y, reg)
    agree("The marginal error", 0, marginal_error(x, y, f, g, reg), 1.1 * TOL)
    if len(x) <= OTT_MOST_POINTS:
        compare(f"{len(x):,} {what}, {share}", (elapsed, value), ott, x, y, reg)
    else:
        report(f"{len(x):,} {what}, {share}", seconds(elapsed))


def compare_images(side: int) -> None:
    cost = jaxot.costs.grid((side, side))
    images = jax.device_put([photograph(name, side).ravel() for name in IMAGES])
    reg = 0.001 * float(cost.mean())

    def peer(a: jax.Array, b: jax.Array, **options: Any) -> jax.Array:
        geometry = Grid(x=[np.arange(float(side))] * 2, epsilon=reg)
        return solve(geometry, a, b, threshold=TOL, max_iterations=6000, **options).reg_ot_cost

    own = compiled_time(lambda a, b: jaxot.sinkhorn(cost, a, b, reg=reg).value, *images)
    compare(f"{side}x{side} photographs, 0.001", own, peer, *images)


def run(plots: Path) -> None:
    check_powers_of_two()
    check_brackets()
    is_cpu = jax.default_backend() == "cpu"
    for n in (1024,) if is_cpu else (1024, 8192, 32_768):
        compare_clouds("colours", pixels(PHOTOGRAPHS[0], n), 0.01)
    for n in (1024,) if is_cpu else (16_384, 100_000):
        compare_clouds("patches in 64-D", [patches(name, n) for name in IMAGES], 0.05)
    compare_training_step("colours, 3-D")
    compare_images(64 if is_cpu else 128)
    compare_assignment("the assignment of 1,024 colours", *pixels(PHOTOGRAPHS[0], 1024))
    batch = (z.reshape(32, 128, 3) for z in pixels(PHOTOGRAPHS[0], 32 * 128))
    compare_assignment("32 assignments of 128 colours", *batch)
