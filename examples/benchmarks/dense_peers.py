"""Regularised transport against OTT-JAX and POT."""

from pathlib import Path

import jax
import numpy as np
import ot
from harness import BACKGROUND, agree, listed, photographs, report, seconds, timed
from ott.geometry import geometry
from ott.solvers import linear

import jaxot

REG = 0.05 * BACKGROUND


def run(plots: Path) -> None:
    cost, a, b = photographs(64)
    C, order = cost.todense(), np.random.default_rng(0).permutation(len(a))
    back = np.argsort(order)

    @jax.jit
    def ours(cost: jaxot.Cost, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        sol = jaxot.sinkhorn(cost, a, b, reg=REG, tol=1e-3)
        return sol.value, sol.transport_cost

    @jax.jit
    def ott(C: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        return linear.solve(geometry.Geometry(C, epsilon=REG), a, b, threshold=1e-3).reg_ot_cost

    ott_time, ott_value = timed(lambda: ott(C, a, b), 1)
    dense = [np.asarray(x) for x in (a, b, C)]
    # POT stops on the L2 error, which equals an L1 error of 1e-3 spread evenly at this threshold.
    pot_time, pot_cost = timed(
        lambda: ot.sinkhorn2(
            np.maximum(dense[0], 1e-20),
            np.maximum(dense[1], 1e-20),
            dense[2],
            REG,
            stopThr=1e-3 / 64,
        ),
        3,
    )
    report("64x64, OTT-JAX's default solver", seconds(ott_time))
    report("64x64, POT's `sinkhorn2`", seconds(pot_time))
    forms = {
        "a grid": (cost, a, b),
        "a `SparseCost`": (cost.with_values(cost.values), a, b),
        "a `SparseCost`, points shuffled": (listed(cost, order), a[back], b[back]),
    }
    for name, inputs in forms.items():
        time, (value, transport_cost) = timed(lambda inputs=inputs: ours(*inputs), 30)
        agree("OTT-JAX", value, ott_value, 1e-3 * BACKGROUND)
        agree("POT", transport_cost, pot_cost, 3e-3 * BACKGROUND)
        report(
            f"64x64, jaxot as {name}",
            f"{seconds(time)}: {ott_time / time:,.0f}x OTT-JAX, {pot_time / time:.0f}x POT",
        )
