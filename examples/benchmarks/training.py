"""Batches and gradients."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import BACKGROUND, agree, in_turns, listed, photographs, report, seconds

import jaxot


def solve(cost: jaxot.Cost, a: jax.Array, b: jax.Array) -> jaxot.SinkhornResult:
    return jaxot.sinkhorn(cost, a, b, reg=0.05 * BACKGROUND)


def run(plots: Path) -> None:
    grid, a, b = photographs(64)
    order = np.random.default_rng(0).permutation(len(a))
    A = np.stack([np.roll(a.reshape(64, 64), (k // 8, k % 8), (0, 1)).ravel() for k in range(64)])
    back = np.argsort(order)
    forms = {"a general cost": (listed(grid, order), A[:, back], b[back]), "a grid": (grid, A, b)}
    forms["a band"] = listed(grid, np.arange(len(a))), A, b
    one = jax.jit(lambda *inputs: solve(*inputs).value)
    batched = jax.jit(jax.vmap(one, (None, 0, None)))

    def one_by_one(cost: jaxot.Cost, rows: list[jax.Array], b: jax.Array) -> list[jax.Array]:
        return [one(cost, a, b) for a in rows]

    for name, inputs in forms.items():
        cost, batch, b = jax.device_put(inputs)
        calls = (
            functools.partial(one_by_one, cost, list(batch), b),
            functools.partial(batched, cost, batch, b),
        )
        agree("vmap", np.abs(calls[1]() - np.array(calls[0]())).max(), 0, 1e-3 * BACKGROUND)
        loop, together = in_turns(calls, 10)
        report(
            f"`vmap` of 64 on {name}",
            f"{seconds(together)}: {loop / together:.1f}x the loop",
        )

    grid, a, b = photographs(256)
    order = np.random.default_rng(0).permutation(len(a))
    back = np.argsort(order)
    for name, inputs in {
        "a general cost": (listed(grid, order), a[back], b[back]),
        "a grid": (grid, a, b),
    }.items():
        for field in ("value", "transport_cost"):

            def loss(*inputs: Any, field: str = field) -> jax.Array:
                return getattr(solve(*inputs), field)

            programs = jax.jit(loss), jax.jit(jax.value_and_grad(loss, (1, 2)))
            alone, both = in_turns([functools.partial(f, *inputs) for f in programs], 10)
            report(
                f"`value_and_grad` of `{field}`, 256x256 as {name}",
                f"{both / alone:.2f}x the value",
            )
