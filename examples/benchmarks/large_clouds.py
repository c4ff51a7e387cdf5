"""Large full costs, in units of a bare pass, and beside GeomLoss if it is installed."""

import importlib.util
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import colours, patches, photograph
from footprint import peak_gigabytes
from harness import agree, in_new_process, report, seconds, timed
from pygsp import graphs
from sklearn.datasets import load_digits

import jaxot

PHOTOGRAPHS = ("coffee", "astronaut"), ("chelsea", "rocket")
STIPPLED = "camera", "astronaut"
SAMPLED_ROWS = 2048  # a bare pass is timed on these, and scaled


def bare_pass(x: np.ndarray, y: np.ndarray) -> float:
    """The time of a jitted, blocked sum of `exp(-|x - y| ** 2)`, at its best block size."""
    rows, cols = jnp.asarray(x[:SAMPLED_ROWS] / x.std()), jnp.asarray(y.T / x.std())

    @jax.jit
    def total(blocks: jax.Array, cols: jax.Array) -> jax.Array:
        def block(x: jax.Array) -> jax.Array:
            if len(cols) > 6:
                squares = (x * x).sum(1)[:, None] + (cols * cols).sum(0) - 2 * x @ cols
            else:
                squares = sum((x[:, k, None] - cols[k]) ** 2 for k in range(len(cols)))
            # The CPU fuses this sum, and would buffer the terms of a plain one.
            return jax.lax.reduce(jnp.exp(-squares), np.float32(0), lambda p, q: p - -q, [1])

        return jax.lax.map(block, blocks).sum()

    blocks = (rows.reshape(-1, height, len(cols)) for height in (16, 128))
    return min(timed(lambda z=z: total(z, cols), 8)[0] for z in blocks) * len(x) / SAMPLED_ROWS


def pixels(names: tuple[str, str], n: int) -> list[np.ndarray]:
    """Colours drawn from two photographs, each moved at random within its 8-bit step."""
    rng, images = np.random.default_rng(0), (colours(name).reshape(-1, 3) for name in names)
    return [np.float32(rng.choice(z, n) + rng.random((n, 3)) / 255) for z in images]


def stippled(names: tuple[str, str], n: int) -> list[np.ndarray]:
    """Points in the plane, drawn in proportion to two photographs' squared brightness."""
    rng, clouds = np.random.default_rng(0), []
    for name in names:
        chances = np.float64(photograph(name, 512).ravel()) ** 2
        drawn = rng.choice(len(chances), n, p=chances / chances.sum())
        clouds.append(np.float32(np.stack(np.divmod(drawn, 512), 1) + rng.random((n, 2))) / 512)
    return clouds


def bunnies(n: int) -> list[np.ndarray]:
    """Points near the Stanford bunny's vertices, and near those of a sheared copy."""
    rng, vertices = np.random.default_rng(0), graphs.Bunny().coords
    shapes = vertices, vertices @ np.array([[1, 0.5, 0], [0, 1, 0], [0, 0.3, 1]]) + vertices.std(0)
    jitter = 0.02 * vertices.std(0)
    return [np.float32(rng.choice(z, n) + jitter * rng.normal(size=(n, 3))) for z in shapes]


def resampled(data: np.ndarray, n: int, jitter: float) -> list[np.ndarray]:
    """Two draws from real points, the second favouring some. They form weakly linked clumps."""
    rng, widest = np.random.default_rng(0), data[:, data.std(0).argmax()]
    chances = np.ones(len(data)), np.exp(widest / widest.std() / 3)
    draws = (rng.choice(data, n, p=x / x.sum()) for x in chances)
    return [np.float32(z + jitter * rng.normal(size=z.shape)) for z in draws]


@jax.jit
def solve(cost: jaxot.Cost, a: Any, b: Any, reg: float, mass: float | None) -> Any:
    sol = jaxot.sinkhorn(cost, a, b, reg=reg, mass=mass)
    return sol.value, sol.error, sol.n_iter


def in_passes(
    what: str,
    cost: jaxot.Cost,
    clouds: Any,
    share: float,
    weights: Any = (None, None),
    mass: Any = None,
) -> tuple[float, float]:
    arguments = cost, *weights, share * float(cost.mean()), mass
    compiled = solve.lower(*arguments).compile()
    elapsed, (value, error, n_iter) = timed(lambda: compiled(*arguments), 1, warm_up=False)
    agree("The error", 0, error, 1e-3)
    passes = elapsed / bare_pass(*clouds)
    report(f"{what}, {share}", f"{seconds(elapsed)}: {passes:.2f} passes, {n_iter} iterations")
    return elapsed, float(value)


@jax.jit
def marginal_error(x: jax.Array, y: jax.Array, f: jax.Array, g: jax.Array, reg: float) -> jax.Array:
    """Of the plan `exp((f + g - C) / reg) / (n * m)`, computed from differences."""

    def error(own: Any, other: Any) -> jax.Array:
        def share(point: Any) -> jax.Array:
            costs = ((point[0][None] - other[0]) ** 2).sum(1)
            return jnp.exp((point[1] + other[1] - costs) / reg).mean()

        return jnp.abs(jax.lax.map(share, own, batch_size=16) - 1).mean()

    return error((x, f), (y, g)) + error((y, g), (x, f))


def against_geomloss(x: np.ndarray, y: np.ndarray, share: float, own_time: float) -> None:
    """Its cost is half of ours. It has no tolerance: it ends when its annealing does."""
    if not all(map(importlib.util.find_spec, ("geomloss", "pykeops"))):
        report("GeomLoss", "not installed: `pip install geomloss pykeops`")
        return
    import torch
    from geomloss import SamplesLoss

    reg = share * float(jaxot.costs.points(x, y).mean())
    options = {"backend": "multiscale", "debias": False, "potentials": True}
    loss, clouds = SamplesLoss("sinkhorn", blur=(reg / 2) ** 0.5, **options), (x, y)
    loss(*(torch.from_numpy(z[:500]) for z in clouds))  # KeOps compiles its kernels
    elapsed, found = timed(lambda: loss(*map(torch.from_numpy, clouds)), 1, warm_up=False)
    error = marginal_error(x, y, *(2 * z.numpy().ravel() for z in found), reg)
    slower = f"{elapsed / own_time:.1f}x as long, with a marginal error of {error:.2f}"
    report("GeomLoss's multiscale back end on the same", f"{seconds(elapsed)}: {slower}")


def loss_and_gradient(name: str, n: int) -> str:
    """The README's."""
    gaussians = np.float32(
        np.random.default_rng(0).normal(size=(2, n, 3)) + np.arange(2)[:, None, None]
    )
    x, y = pixels(PHOTOGRAPHS[0], n) if name == "colours" else gaussians

    def loss(x: jax.Array, y: jax.Array) -> jax.Array:
        cost = jaxot.costs.points(x, y)
        return jaxot.sinkhorn_divergence(cost, reg=0.05 * cost.mean(), throw=True).value

    compiled = jax.jit(jax.value_and_grad(loss)).lower(x, y).compile()
    elapsed, peak = timed(lambda: compiled(x, y), 1, warm_up=False)[0], peak_gigabytes()
    return f"{seconds(elapsed)}: {elapsed / bare_pass(x, y):.1f} passes, a peak of {peak:.2f} GB"


def solves() -> None:
    for names in PHOTOGRAPHS:
        clouds, what = pixels(names, 32_768), f"32,768 colours, {' and '.join(names)}"
        elapsed, _ = in_passes(what, jaxot.costs.points(*clouds), clouds, 0.01)
        if names == PHOTOGRAPHS[0]:
            against_geomloss(*clouds, 0.01, elapsed)
        in_passes(what, jaxot.costs.points(*clouds), clouds, 0.001)
    for names in PHOTOGRAPHS:
        clouds, what = pixels(names, 16_384), f"16,384 colours, {' and '.join(names)}, mass 0.8"
        in_passes(what, jaxot.costs.points(*clouds), clouds, 0.01, mass=0.8)
    places = np.float32(np.indices((128, 128)).reshape(2, -1).T)
    for names in (("camera", "astronaut"), ("coins", "moon")):
        cost, images = jaxot.costs.grid((128, 128), p=1), [photograph(z, 128) for z in names]
        in_passes(f"128x128, p = 1, {' and '.join(names)}", cost, (places, places), 0.01, images)
    for what, clouds in {
        "resampled digits": resampled(load_digits().data, 12_288, jitter=1),
        "patches in 64-D": [patches(name, 12_288) for name in PHOTOGRAPHS[0]],
    }.items():
        in_passes(f"12,288 {what}", jaxot.costs.points(*clouds), clouds, 0.001)
    clouds = np.random.default_rng(0).random((2, 8192, 100), np.float32)
    in_passes("8,192 uniform points in 100-D", jaxot.costs.points(*clouds), clouds, 0.05)


def smooth_solves() -> None:
    x, y = stippled(STIPPLED, 131_072)
    with_outlier = np.vstack([x[1:], np.float32([[30, 30]])])
    for what, clouds, shares in (
        ("stippled points", (x, y), (0.05, 0.01)),
        ("stippled points, with one far outlier", (with_outlier, y), (0.05,)),
        ("colours", pixels(PHOTOGRAPHS[0], 131_072), (0.05,)),
        ("points on two bunnies", bunnies(131_072), (0.05,)),
    ):
        for share in shares:
            in_passes(f"131,072 {what}", jaxot.costs.points(*clouds), clouds, share)


def in_the_plane(n: int) -> str:
    cost = jaxot.costs.points(*stippled(STIPPLED, n))
    elapsed, (_, error, _) = timed(lambda: solve(cost, None, None, 0.05 * cost.mean(), None), 1)
    agree("The error", 0, error, 1e-3)
    return f"{seconds(elapsed)}, a peak of {peak_gigabytes():.2f} GB"


def run(plots: Path) -> None:
    smooth_solves()
    for n in (100_000, 1_000_000):
        report(f"{n:,} stippled points, 0.05", in_new_process(in_the_plane, n))
    for name, n in (("Gaussians", 32_768), ("colours", 131_072)):
        report(
            f"the loss and its gradient, {n:,} {name}", in_new_process(loss_and_gradient, name, n)
        )
    solves()
