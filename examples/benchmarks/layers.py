"""A fixed number of steps, with their gradient, beside a plain loop and OTT-JAX unrolled.

The scores are cosines between patches of two photographs.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import patches
from footprint import program_bytes
from harness import agree, in_new_process, in_turns, photographs, report, seconds
from jax.scipy.special import logsumexp
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn

import jaxot

REG = 0.05

Layer = Callable[[jax.Array, int], jax.Array]


def by_jaxot(scores: jax.Array, steps: int) -> jax.Array:
    return jaxot.sinkhorn_steps(jaxot.costs.dense(-scores), reg=REG, steps=steps).plan.todense()


def by_plain_loop(scores: jax.Array, steps: int) -> jax.Array:
    (n, m), logits = scores.shape, scores / REG

    def step(potentials: Any, _: None) -> Any:
        g = -logsumexp(logits + potentials[0][:, None], 0) - np.log(m)
        return (-logsumexp(logits + g[None], 1) - np.log(n), g), None

    start = jnp.zeros(n), jnp.zeros(m)
    (f, g), _ = jax.lax.scan(step, start, length=steps, unroll=steps <= 3)
    return jnp.exp(logits + f[:, None] + g[None])


def by_ott(scores: jax.Array, steps: int) -> jax.Array:
    counts = {"min_iterations": steps, "max_iterations": steps, "inner_iterations": 1}
    solver = Sinkhorn(**counts, threshold=-1.0, implicit_diff=None)
    return solver(LinearProblem(Geometry(-scores, epsilon=REG))).matrix


LAYERS = {"jaxot": by_jaxot, "the plain loop": by_plain_loop, "OTT-JAX": by_ott}


def cosines(count: int, n: int, m: int) -> jax.Array:
    def directions(name: str, size: int) -> np.ndarray:
        found = patches(name, count * size).reshape(count, size, -1)
        found = found - found.mean(2, keepdims=True) + 1e-3
        return found / np.linalg.norm(found, axis=2, keepdims=True)

    scores = directions("camera", n) @ directions("astronaut", m).mT
    return jnp.asarray(scores if count > 1 else scores[0])


def compiled(layer: Layer, scores: jax.Array, steps: int) -> Any:
    """The mean score of the plan, and its gradient."""

    def loss(scores: jax.Array) -> jax.Array:
        one = partial(layer, steps=steps)
        return ((one if scores.ndim == 2 else jax.vmap(one))(scores) * scores).sum()

    return jax.jit(jax.value_and_grad(loss)).lower(scores).compile()


def compiling(name: str) -> tuple[float, int]:
    scores, start = cosines(1, 256, 30), time.perf_counter()
    program = compiled(LAYERS[name], scores, 3)
    return time.perf_counter() - start, program.as_text().count(" fusion(")


def run(plots: Path) -> None:
    tries = [[in_new_process(compiling, name) for name in LAYERS] for _ in range(3)]
    figures = zip(LAYERS, np.min(tries, 0), strict=True)
    text = "; ".join(
        f"{name} {seconds(t)}, {kernels:.0f} kernels" for name, (t, kernels) in figures
    )
    report("compiling 3 steps on 256 x 30", text)

    for sizes, steps in (((1, 4096, 3000), 3), ((8, 512, 512), 100)):
        scores = cosines(*sizes)
        programs = [compiled(layer, scores, steps) for layer in LAYERS.values()]
        value, gradient = programs[0](scores)
        for name, program in zip(LAYERS, programs, strict=True):
            agree(name, value, program(scores)[0], 1e-4 * sizes[0])
        agree(
            "the plain loop's gradient", jnp.abs(programs[1](scores)[1] - gradient).sum(), 0, 1e-2
        )
        times = in_turns([partial(program, scores) for program in programs])
        text = "; ".join(
            f"{name} {seconds(t)}, {program_bytes(program) / 1e6:.0f} MB"
            for name, t, program in zip(LAYERS, times, programs, strict=True)
        )
        report(f"{steps} steps on {scores.shape}", text)

    def on_grid(a: jax.Array, b: jax.Array, cost: jaxot.Cost) -> jax.Array:
        return jaxot.sinkhorn_steps(cost, a, b, reg=0.8, steps=20).value

    cost, a, b = photographs(256)
    program = jax.jit(jax.value_and_grad(on_grid, (0, 1))).lower(a, b, cost).compile()
    (taken,) = in_turns([partial(program, a, b, cost)])
    size = program_bytes(program) / 1e6
    report("20 steps on 256x256 photographs, radius 4", f"{seconds(taken)}, {size:.0f} MB")
