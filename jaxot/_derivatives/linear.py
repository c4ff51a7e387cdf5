"""The linearised marginal equations, solved matrix-free. Nothing differentiates through this.

With R and Q the plan's rows and columns scaled to sum to 1, the system is

    x + R felt(y) = r,    y + Q felt(x) = s,

up to constants. Eliminating x leaves `I - Q felt R felt`, which on the range of `felt` is symmetric
and positive semidefinite in the inner product of the column weights. Conjugate gradients in that
inner product are the Jacobi-preconditioned ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import loop, sharing_kernel, when
from jaxot._iteration.problem import Options, Pair, everywhere
from jaxot._kernel.kernel import Frames, Products, is_safe
from jaxot._kernel.kinds import kernels_for, may_forbid
from jaxot._kernel.values import FORBIDDEN_COST, bits_per_unit, energy

Map = Callable[[jax.Array], jax.Array]


class Linearisation(NamedTuple):
    """The plan is `diag(weights[0] * scalings[0]) @ kernel @ diag(weights[1] * scalings[1])`."""

    frames: Frames
    weights: Pair
    scalings: Pair
    decays: Any


def felt(decay: Any, weights: jax.Array, x: jax.Array) -> jax.Array:
    """What the other side feels of a change in a potential, once the weights have given way.

    The decay is None if balanced, and `rho / (rho + reg)` if unbalanced. If partial, it is 1 for a
    point at its cap and 0 for the others.
    """
    if decay is None:
        return x
    giving = weights * (1 - decay) if decay.ndim else weights
    total = giving.sum()
    return decay * x + (1 - decay) * (giving * x).sum() / jnp.where(total > 0, total, 1)


@sharing_kernel
def solve_marginals(common: Any, own: tuple[Linearisation, Pair, Options], *, shared: bool) -> Pair:
    """`(x, y)`, or NaN if the iteration stops short."""
    pattern, costs, extent, reg = common
    (frames, (a, b), (u, v), decays), (r, s), options = own
    kernels, vectors = kernels_for(pattern, costs, extent.top), (a * u, b * v)
    labels = None
    if decays[0] is None and may_forbid(pattern, costs):
        together = lax.full_like(b, 0, np.int32)
        labels = when(extent.forbids, lambda: _components(pattern, costs, a, b), together)

    def solve(K: Products) -> Pair:
        def across(y: jax.Array) -> jax.Array:
            return u * K.times(vectors[1] * felt(decays[1], b, y)).value

        def back(x: jax.Array) -> jax.Array:
            return v * K.transposed_times(vectors[0] * felt(decays[0], a, x)).value

        def projected(y: jax.Array) -> jax.Array:
            return felt(decays[1], b, y) if decays[1] is not None and decays[1].ndim else y

        def schur(y: jax.Array) -> jax.Array:
            return jnp.where(b > 0, y - projected(back(across(y))) + (b * y).sum(), 0)

        target = jnp.where(b > 0, projected(s - back(r)), 0)
        target -= (b * target).sum()
        if labels is not None:
            target = when(extent.forbids, lambda: _centred(target, b, labels), target)
        noise = 16 * jnp.finfo(b.dtype).eps * (_norm(a, r) + _norm(b, s))
        goal = jnp.maximum(jnp.minimum(options.tol, 1e-3) * _norm(b, target), noise)
        # One sweep gives the points of little or no weight, which the norm ignores, their values.
        x = r - across(_conjugate_gradients(schur, b, target, goal, options.linear_max_iter))
        return x, s - back(x)

    # Each product is the inverse of its scaling, so the rank-one parts alone say what would cancel.
    scale, flat = (extent.reference, bits_per_unit(reg)), extent.is_flat(reg)
    background = energy(kernels[0].background, *scale)
    safe = everywhere(is_safe(background, frames, vectors[1], 1 / u))
    safe &= everywhere(is_safe(background, (frames[1], frames[0]), vectors[0], 1 / v))
    return kernels[0].with_products(solve, kernels[1], scale, frames, vectors, flat, ~safe, shared)


def _norm(weights: jax.Array, x: jax.Array) -> jax.Array:
    weighted = jnp.sqrt(weights) * x
    largest = jnp.maximum(jnp.abs(weighted).max(), jnp.finfo(x.dtype).tiny)
    return largest * jnp.sqrt(jnp.square(weighted / largest).sum())


def _conjugate_gradients(
    operator: Map, weights: jax.Array, target: jax.Array, goal: jax.Array, max_iter: jax.Array
) -> jax.Array:
    scale = jnp.maximum(_norm(weights, target), jnp.finfo(target.dtype).tiny)
    goal = goal / scale
    # At a small reg, parts of the plan are linked by less than rounding. This keeps those
    # directions definite; an answer that leans on it is rejected below.
    damping = 4 * jnp.finfo(target.dtype).eps

    def dot(x: jax.Array, y: jax.Array) -> jax.Array:
        return (weights * x * y).sum()

    def step(state: Any) -> Any:
        y, residual, direction, square, count = state
        image = operator(direction) + damping * direction
        length = square / dot(direction, image)
        residual -= length * image
        new_square = dot(residual, residual)
        return (
            y + length * direction,
            residual,
            residual + new_square / square * direction,
            new_square,
            count + 1,
        )

    residual = target / scale
    state = jnp.zeros_like(target), residual, residual, dot(residual, residual), jnp.int32(0)
    y, _, _, square, _ = loop(
        lambda state: (state[3] > goal**2) & (state[4] < max_iter), step, state
    )
    solved = (square <= goal**2) & (damping * _norm(weights, y) <= jnp.maximum(10 * goal, 1e-2))
    return jnp.where(solved, scale * y, jnp.nan)


def _components(pattern: Any, costs: Any, a: jax.Array, b: jax.Array) -> jax.Array:
    """A label for each column, shared within each part that forbidden pairs cut off."""
    allowed = costs.map(lambda x: jnp.where(x < FORBIDDEN_COST, jnp.zeros_like(x), jnp.inf))
    links = kernels_for(pattern, allowed, jnp.asarray(np.inf, a.dtype))

    def spread(state: Any) -> Any:
        labels = state[0]
        of_rows = links[0].c_transform(jnp.where(b > 0, -labels.astype(b.dtype), -jnp.inf))
        of_cols = links[1].c_transform(jnp.where(a > 0, -of_rows, -jnp.inf))
        lowest = jnp.where(b > 0, jnp.minimum(of_cols, len(b)), len(b)).astype(jnp.int32)
        lowest = jnp.minimum(labels, lowest)
        # Following each label to its own label doubles the reach of a pass.
        return lowest[lowest], (lowest != labels).any()

    start = jnp.arange(len(b), dtype=jnp.int32), (b > 0).any()
    return loop(lambda state: state[1], spread, start)[0]


def _centred(y: jax.Array, b: jax.Array, labels: jax.Array) -> jax.Array:
    """`y` less its mean on each part: mass cannot leave one."""
    total, mass = (jax.ops.segment_sum(x, labels, len(b))[labels] for x in (b * y, b))
    return jnp.where(b > 0, y - total / mass, 0)
