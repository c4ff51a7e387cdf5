"""The sliced distance, soft ordering and the barycenter of clouds, beside OTT-JAX and POT."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import ot
from common import colours, patches
from harness import agree, in_turns, report, seconds, timed
from ott.geometry.pointcloud import PointCloud
from ott.solvers import linear
from ott.solvers.linear.acceleration import Momentum
from ott.solvers.linear.implicit_differentiation import ImplicitDiff
from ott.tools import sliced, soft_sort

import jaxot

PHOTOGRAPHS = "astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry"
OTT_ITERATIONS = 20_000  # at its default of 2,000 it may stop short
POT_FEWER_ITERATIONS = 100  # in each inner solve, where its default is 1,000
# Its default linear solve raises on these problems. This one is about as loose as jaxot's.
OTT_DERIVATIVE = ImplicitDiff(
    solver_kwargs={"rtol": 1e-3, "atol": 1e-3, "ridge_identity": 1e-5, "ridge_kernel": 1e-3},
    symmetric=True,
    precondition_fun=lambda x: x,
)


def with_gradient(function: Callable[..., jax.Array], *inputs: jax.Array) -> Callable[[], Any]:
    """A call that gives the result, and the gradient in the first input of a random mix of it."""
    probe = jax.random.normal(jax.random.key(0), jax.eval_shape(function, *inputs).shape)

    def both(x: jax.Array, *others: jax.Array) -> tuple[jax.Array, jax.Array]:
        result, pull_back = jax.vjp(lambda x: function(x, *others), x)
        return result, pull_back(probe)[0]

    return partial(jax.jit(both), *inputs)


def compare_sliced() -> None:
    x, y = (jnp.asarray(patches(name, 10_000)) for name in ("camera", "astronaut"))
    directions = jax.random.normal(jax.random.key(0), (128, 64))
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    solvers = (
        lambda x, y, u: jaxot.sliced_wasserstein(x, y, directions=u),
        lambda x, y, u: sliced.sliced_wasserstein(x, y, proj_fn=lambda z: z @ u.T)[0],
    )
    calls = [with_gradient(solver, x, y, directions) for solver in solvers]
    value = float(calls[0]()[0])
    agree("OTT-JAX", value, calls[1]()[0], 1e-4 * value)
    ours, theirs = in_turns(calls)
    arrays = np.asarray(x), np.asarray(y)
    by_pot, root = timed(
        lambda: ot.sliced_wasserstein_distance(*arrays, projections=np.asarray(directions).T), 2
    )
    agree("POT", value, root**2, 1e-3 * value)
    peers = f"OTT-JAX {theirs / ours:.2g}x; POT {by_pot / ours:.2g}x for the value alone"
    report("sliced, 10,000 patches in 64-D, 128 directions", f"{seconds(ours)}; {peers}")


def brightness(rows: int, n: int) -> jax.Array:
    """The mean brightness of patches from random places, in rows."""
    return jnp.asarray(patches("astronaut", rows * n).mean(1).reshape(rows, n))


def compare_ordering(x: jax.Array, reg: float, k: int | None = None) -> None:
    """Ranks, or the top k. OTT-JAX is made to solve the same problem, and so has the same blur.

    Its targets span [0, 1], which is `span` of jaxot's standardised ones. So it gets the entries in
    those units, in place of its default sigmoid.
    """
    n = x.shape[1]
    span = (n - 1) / np.arange(n).std() if k is None else n / math.sqrt(k * (n - k))
    mean = 0.5 if k is None else k / n

    def by_jaxot(x: jax.Array) -> jax.Array:
        return jaxot.soft_rank(x, reg=reg) if k is None else jaxot.soft_top_k(x, k, reg=reg)

    def by_ott(x: jax.Array, **options: Any) -> jax.Array:
        options |= {"epsilon": reg / span**2, "max_iterations": OTT_ITERATIONS}
        options["implicit_diff"] = OTT_DERIVATIVE
        options["squashing_fun"] = lambda z: mean + (z - z.mean()) / (span * z.std())
        return (
            soft_sort.ranks(x, **options) if k is None else soft_sort.topk_mask(x, k=k, **options)
        )

    ours, found = timed(with_gradient(by_jaxot, x))
    figures = [seconds(ours)]
    for name, options in {"OTT-JAX": {}, "with momentum": {"momentum": Momentum(start=30)}}.items():
        theirs, results = timed(with_gradient(partial(by_ott, **options), x), 2)
        apart = [
            jnp.abs(z - own).sum() / jnp.abs(own).sum()
            for z, own in zip(results, found, strict=True)
        ]
        agree(name, apart[0], 0, 0.1)
        figures.append(f"{name} {theirs / ours:.3g}x, {apart[0]:.2%} and {apart[1]:.2%} apart")
    what = "ranks" if k is None else f"top {k}"
    report(f"{what} and their gradient, {x.shape}, reg {reg}", "; ".join(figures))


def compare_barycenters(share: float) -> None:
    rng = np.random.default_rng(0)
    clouds = [rng.choice(colours(name).reshape(-1, 3), 1000) for name in PHOTOGRAPHS]
    init = rng.choice(np.concatenate(clouds), 500, replace=False)
    reg = share * float(np.mean([jaxot.costs.points(init, x).mean() for x in clouds]))

    @jax.jit
    def objective(z: jax.Array) -> jax.Array:
        """By OTT-JAX, so that neither solver judges itself."""
        solve = partial(linear.solve, threshold=1e-4, max_iterations=OTT_ITERATIONS)
        return sum(solve(PointCloud(z, x, epsilon=reg)).reg_ot_cost for x in clouds) / len(clouds)

    solve = jax.jit(lambda clouds, init: jaxot.free_barycenter(clouds, init=init, reg=reg))
    ours, res = timed(lambda: solve(clouds, init))
    agree("The objective", res.value, objective(res.points), 1e-4 * res.value * res.converged)
    figures = [f"{seconds(ours)}, {res.n_iter} steps"]
    masses = [np.full(1000, 1e-3)] * len(clouds)
    by_pot = partial(
        ot.bregman.free_support_sinkhorn_barycenter, np.float64(clouds), masses, np.float64(init)
    )
    with warnings.catch_warnings(action="ignore"):  # that its inner solves stop short
        theirs, points = timed(partial(by_pot, reg), 1, warm_up=False)
        excess = float(res.value / objective(np.float32(points)) - 1)
        figures.append(f"POT {theirs / ours:.3g}x, and jaxot's objective is {excess:+.3%} on its")
        for steps in (2, 3, 4, 6, 8, 12, 16, 24, 32):
            cut_short = partial(by_pot, reg, numItermax=steps, numInnerItermax=POT_FEWER_ITERATIONS)
            theirs, points = timed(cut_short, 1, warm_up=False)
            if objective(np.float32(points)) <= 1.001 * res.value:
                figures.append(f"{theirs / ours:.3g}x to come within 0.1%, in {steps} steps")
                break
    report(f"five clouds of 1,000 colours on 500 points, reg {share}", "; ".join(figures))


def run(plots: Path) -> None:
    compare_sliced()
    for reg in (0.1, 0.01):
        compare_ordering(brightness(256, 100), reg)
    for reg in (10, 1):
        compare_ordering(brightness(64, 10_000), reg, k=10)
    for share in (0.05, 0.01):
        compare_barycenters(share)
