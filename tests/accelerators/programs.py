"""The programs to compile for an accelerator: every solver on every kernel.

A program's name is `solver-cost-batch-dtype`. The large costs are never filled with numbers.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from kinds import BUILT_PAST_THRESHOLDS, BY_NAME, PAST_THRESHOLDS

import jaxot
from jaxot import costs
from jaxot._platforms.choice import on_platform, platform

REG, BATCH = 0.05, 3


class SquareCost(NamedTuple):
    """A cost with n points on each side, and the shapes of the inputs that it is built from."""

    n: int
    build: Callable[..., jaxot.Cost]
    shapes: tuple[tuple[int, ...], ...] = ()


def clouds(n, d=3, build=costs.points):
    return SquareCost(n, build, ((n, d), (n, d)))


def side_with(pairs):
    """The most points on a side that make no more than this many pairs."""
    return math.isqrt(pairs)


def grid(side, **options):
    cost = costs.grid((side, side), **options)
    return SquareCost(side**2, lambda: cost)


def scattered(n, width):
    rows = np.repeat(np.arange(n), width)
    starts = np.random.default_rng(0).integers(n, size=(n, 1))
    cols = ((starts + 7 * np.arange(width)[None]) % n).ravel()
    cost = jaxot.SparseCost.from_entries(rows, cols, 0.0 * rows, shape=(n, n), background=1.0)
    return SquareCost(n, cost.with_values, ((n * width,),))


def softened(p, q):
    square = ((p - q) ** 2).sum()
    return 2 * jnp.log1p(square) + jnp.tanh(square) / (1 + square)


# Each takes a platform's record, and so lies on the same side of a threshold on every platform.
COSTS = {
    "small": lambda sizes: clouds(256),
    "small_64d": lambda sizes: clouds(256, 64),
    "most_light": lambda sizes: clouds(max(side_with(sizes.most_light_turn_numbers), 512)),
    "most_stored": lambda sizes: clouds(side_with(sizes.most_stored_pairs)),
    "fewest_pooled": lambda sizes: clouds(side_with(sizes.fewest_pooled_pairs) + 1),
    "fewest_tiled": lambda sizes: clouds(side_with(sizes.fewest_tiled_pairs) + 1),
    "large_64d": lambda sizes: clouds(100_000, 64),
    "function": lambda sizes: clouds(300, build=partial(costs.pairwise, softened)),
    "large_function": lambda sizes: clouds(40_000, build=partial(costs.pairwise, softened)),
    "matrix": lambda sizes: SquareCost(1024, costs.dense, ((1024, 1024),)),
    "stored_grid": lambda sizes: grid(math.isqrt(sizes.most_stored_grid_points)),
    "grid": lambda sizes: grid(math.isqrt(sizes.most_unpooled_grid_points)),
    "large_grid": lambda sizes: grid(256),
    "stencil": lambda sizes: grid(256, radius=4),
    "sparse": lambda sizes: scattered(20_000, 16),
    "neighbours": lambda sizes: clouds(
        5000, build=partial(costs.points, radius=0.1, max_neighbors=32)
    ),
}


def sinkhorn(cost, a, **options):
    sol = jaxot.sinkhorn(cost, a, a[::-1], reg=REG, **options)
    return sol.value + sol.transport_cost


def plan(cost, a):
    plan = jaxot.sinkhorn(cost, a, a[::-1], reg=REG).plan
    held = jax.lax.stop_gradient(plan)
    readings = held.top_k(4)[0], *held.sample(jax.random.key(0), 1000)
    return (plan @ a) @ a + sum(x.astype(a.dtype).sum() for x in readings)


def steps(cost, a):
    """Measured products on traced weights, then shared ones on a scaled cost, and some entries."""
    measured = jaxot.sinkhorn_steps(cost, a, a[::-1], reg=REG, steps=3)
    plan = jaxot.sinkhorn_steps(cost / a[0], reg=REG, steps=10).plan
    some = (a[:100] > 0).cumsum()
    return measured.value + plan.log_at(some, some[::-1]).sum() + plan.rows_at(some[:2]).max()


def divergence(cost, a):
    """A cost that has no points needs to be given the costs within its two sides."""
    is_given = isinstance(cost, jaxot.SparseCost) or cost.shape == (1024, 1024)
    within = (cost, cost) if is_given else None
    return jaxot.sinkhorn_divergence(cost, a, a[::-1], reg=REG, self_costs=within).value


def gromov_wasserstein(cost, a, **options):
    line = jnp.linspace(0, 1, 64, dtype=a.dtype)
    return jaxot.gromov_wasserstein(cost, costs.points(line, line), a, reg=REG, **options).value


def sliced(x, y, a):
    mean = jaxot.sliced_wasserstein(x, y[::2], a, key=jax.random.key(0), normalize=True)
    return mean + jaxot.wasserstein_1d(a, x[:, 0], p=1)


def ordering(x, y, a):
    return a @ (jaxot.soft_rank(x, reg=REG, axis=0) + jaxot.soft_top_k(y, 5, reg=REG, axis=0))[:, 0]


def free_barycenter(x, y, a):
    mean = jaxot.free_barycenter([x, y[::2]], a[:2], init=x[:40], reg=REG)
    return mean.value + mean.points[0, 0]


SOLVERS = {
    "sinkhorn": sinkhorn,
    "unbalanced": partial(sinkhorn, unbalanced=1.0),
    "partial": partial(sinkhorn, mass=0.5),
    "symmetric": lambda cost, a: jaxot.sinkhorn_symmetric(cost, a, reg=REG).value,
    "steps": steps,
    "divergence": divergence,
    "plan": plan,
    "approx_ot": lambda cost, a: jaxot.approx_ot(cost, a, a[::-1], accuracy=0.01).value,
    "assignment": lambda cost, a: jaxot.assignment(cost, mask=(a > 0, None)).value,
    "barycenter": lambda cost, a: (
        a @ jaxot.barycenter(cost, jnp.stack([a, a[::-1]]), reg=REG).histogram
    ),
    "gromov_wasserstein": gromov_wasserstein,
}
ON_POINTS = {
    "sliced": sliced,
    "ordering": ordering,
    "free_barycenter": free_barycenter,
    "partial_gromov": lambda x, y, a: gromov_wasserstein(costs.points(x), a, mass=0.5),
}
# These have the other thresholds brought down to them, and inputs of their own.
SHRUNK = [kind.name for kind in (*PAST_THRESHOLDS, *BUILT_PAST_THRESHOLDS)]


def names():
    """Float64 changes no size, so one full and one sparse cost stand for the others there."""
    choices = [
        (SOLVERS, COSTS, ["alone", "vmap"], ["float32"]),
        (SOLVERS, ["function", "small", "stencil"], ["alone"], ["float64"]),
        (["three_solvers"], SHRUNK, ["alone"], ["float32"]),
        (ON_POINTS, ["small"], ["alone", "vmap"], ["float32", "float64"]),
    ]
    return ["-".join(parts) for choice in choices for parts in itertools.product(*choice)]


def program(name):
    """A function that gives a value and its gradient, and the shapes of its arguments.

    Call this under the platform's `compiling_for`, with x64 on if the name has float64.
    """
    solver, cost, batch, dtype = name.split("-")
    if cost in SHRUNK:
        return _shrunk(BY_NAME[cost], dtype)
    n, build, shapes = COSTS[cost](platform())

    def value(a, *inputs):
        if solver in ON_POINTS:
            return ON_POINTS[solver](*inputs, a)
        return SOLVERS[solver](build(*inputs), a)

    function = jax.value_and_grad(value, range(1 + len(shapes)))
    leading = (BATCH,) if batch == "vmap" else ()
    arguments = [jax.ShapeDtypeStruct(leading + shape, dtype) for shape in ((n,), *shapes)]
    return jax.vmap(function) if leading else function, arguments


def _shrunk(kind, dtype):
    example = kind.example(12)

    def values(reg, *inputs):
        cost = example.build(*(inputs if example.differentiable else example.inputs))
        entropic = jaxot.sinkhorn(cost, reg=reg).transport_cost
        return entropic + jaxot.approx_ot(cost, accuracy=0.01).value + jaxot.assignment(cost).value

    def function(*arguments):
        with on_platform(kind.changed(platform())):
            return jax.value_and_grad(values, range(len(arguments)))(*arguments)

    return function, [jax.ShapeDtypeStruct(np.shape(x), dtype) for x in (REG, *example.inputs)]
