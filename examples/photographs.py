"""Transport between two photographs: the loss, its gradient, and a bracket round the optimum."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import command_line, photograph, save

import jaxot


def compile_and_run(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    ready = time.perf_counter()
    result = jax.block_until_ready(compiled(*arguments))
    print(f"{name}: compiled in {ready - start:.1f} s, ran in {time.perf_counter() - ready:.2f} s")
    return result


def main(output: Path, size: int) -> dict[str, float]:
    a, b = photograph("camera", size), photograph("astronaut", size)
    cost = jaxot.costs.grid(a.shape, radius=4)
    background = float(cost.background)
    print(f"{a.size:,} points a side; cost min(distance, 4)^2, in pixels^2")

    def loss(a: jax.Array, b: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        sol = jaxot.sinkhorn(cost, a, b, reg=0.05 * background)
        return sol.value, (sol.n_iter, sol.status)

    (value, (n_iter, status)), gradient = compile_and_run(
        "loss and gradient", jax.value_and_grad(loss, has_aux=True), a, b
    )
    print(f"  regularised loss {value:.4f} ({jaxot.Status(status).name}, {n_iter} iterations)")
    print(f"  gradient from {gradient.min():.2f} to {gradient.max():.2f}")

    def certify(a: jax.Array, b: jax.Array) -> tuple[jaxot.ApproxResult, jax.Array]:
        res = jaxot.approx_ot(cost, a, b, accuracy=0.005 * background)
        return res, res.plan.entries

    res, entries = compile_and_run("bracket", certify, a, b)
    print(
        f"  {res.lower_bound:.4f} <= exact optimum <= {res.value:.4f} "
        f"({jaxot.Status(res.status).name}, {res.n_iter} iterations)"
    )

    # What a pixel does not send or receive on a stored pair goes as far as the radius.
    rows, cols = np.asarray(cost.rows), np.asarray(cost.cols)
    sent, received = (
        x.ravel() - np.bincount(index, entries, a.size) for x, index in ((a, rows), (b, cols))
    )
    steps = [
        np.bincount(rows, entries * step, a.size)
        for step in (cols % size - rows % size, cols // size - rows // size)
    ]
    draw(
        a,
        b,
        gradient,
        (received - sent).reshape(a.shape),
        np.reshape(steps, (2, size, size)),
        output,
    )
    return {"value": float(value), "lower": float(res.lower_bound), "upper": float(res.value)}


def draw(
    a: np.ndarray, b: np.ndarray, gradient: Any, far: np.ndarray, near: np.ndarray, output: Path
) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(14, 3.9), layout="constrained")
    limit = np.abs(far).max()
    panels = [
        ("a", a, {"cmap": "gray"}),
        ("b", b, {"cmap": "gray"}),
        ("gradient of the loss in a", gradient, {"cmap": "viridis"}),
        (
            "far moves: blue to red; near: arrows",
            far,
            {"cmap": "coolwarm", "vmin": -limit, "vmax": limit},
        ),
    ]
    for axis, (title, image, style) in zip(axes, panels, strict=True):
        axis.imshow(image, **style)
        axis.set(title=title, xticks=[], yticks=[])
    cell = max(1, len(a) // 32)
    cells = len(a) // cell
    flow = near[:, : cells * cell, : cells * cell].reshape(2, cells, cell, cells, cell).sum((2, 4))
    centres = (np.arange(cells) + 0.5) * cell - 0.5
    axes[3].quiver(centres, centres, *flow, angles="xy")
    save(figure, output)


if __name__ == "__main__":
    main(**command_line(__doc__, "photographs.png", size=512))
