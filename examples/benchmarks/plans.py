"""Getting a plan out, beside the solve that made it; and barycenters, beside their peers."""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import ot
from common import shapes
from harness import BACKGROUND, photographs, report, scattered, seconds, timed
from ott.geometry.grid import Grid
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear.discrete_barycenter import FixedBarycenter

import jaxot

SIDE, DRAWS = 128, 10**6


def read_out(name: str, plan: jaxot.Plan, unit: str, time: float) -> None:
    calls = {
        "`top_k(4)`": lambda: plan.top_k(4),
        "a million draws": lambda: plan.sample(jax.random.key(0), DRAWS),
    }
    ratios = (f"{call} {timed(run, 2)[0] / time:.1f}x" for call, run in calls.items())
    report(name, f"{unit} {seconds(time)}; {', '.join(ratios)}")


def fewest(solve: Any, is_close: Any, limits: Any) -> str | float:
    """The time at the first of these limits whose result is close."""
    for limit in limits:
        time, found = timed(functools.partial(solve, limit), 1, warm_up=limit == limits[0])
        if not np.isfinite(found).all():
            return "NaN"
        if is_close(np.ravel(found)):
            return time
        if time > 4:
            break
    return f"not close after {seconds(time)}"


def compare_barycenters(reg: float) -> None:
    """Each solver gets the fewest iterations that bring it within 1% of the limit, in L1."""
    images, cost = shapes(SIDE), jaxot.costs.grid((SIDE, SIDE), spacing=1 / (SIDE - 1))
    own = functools.partial(jaxot.barycenter, cost, images, reg=reg, debiased=False)
    limit = np.ravel(own(tol=5e-4).histogram)
    steps = [round(10 * 1.5**k) for k in range(14)]

    def is_close(found: np.ndarray) -> bool:
        return np.abs(found / found.sum() - limit).sum() < 1e-2

    def pot(limit: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return ot.bregman.convolutional_barycenter2d(
                np.float64(images), reg, None, numItermax=limit, stopThr=0
            )

    @jax.jit
    def ott(threshold: Any) -> jax.Array:
        problem = FixedBarycenterProblem(
            Grid(grid_size=(SIDE, SIDE), epsilon=reg), images.reshape(4, -1)
        )
        return FixedBarycenter(threshold=threshold, max_iterations=300)(problem).histogram

    tols = [0.1 / 2**k for k in range(9)]
    time = fewest(lambda tol: own(tol=tol).histogram, is_close, tols)
    peers = {"POT": fewest(pot, is_close, steps), "OTT-JAX": fewest(ott, is_close, tols)}
    against = (
        f"{name} {x if isinstance(x, str) else f'{x / time:.2g}x'}" for name, x in peers.items()
    )
    report(
        f"barycenter of four {SIDE}x{SIDE} shapes, reg {reg}",
        f"{seconds(time)}: {', '.join(against)}",
    )


def run(plots: Path) -> None:
    for name, problem, reg in (
        ("1e6 rows of 16 scattered entries", (scattered(10**6),), 0.05),
        ("1024x1024 photographs, radius 4", photographs(1024), 0.05 * BACKGROUND),
    ):
        time, sol = timed(lambda problem=problem, reg=reg: jaxot.sinkhorn(*problem, reg=reg), 2)
        read_out(name, sol.plan, "the solve", time)
    x, y = np.float32(np.random.default_rng(0).random((2, 16384, 3)))
    plan = jaxot.sinkhorn(jaxot.costs.points(x, y), reg=0.02).plan
    read_out("16,384 points, untruncated", plan, "a pass", timed(lambda: plan @ y[:, 0], 2)[0])
    for reg in (4e-3, 1e-4):
        compare_barycenters(reg)
