"""The mean over directions of the optimum between two clouds' projections, a block at a time.

Reverse mode would either keep every block's sorted points, or sort them all again. So the rule for
the derivative adds up the gradient in the pass that adds up the value.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import matmul, total
from jaxot._jax.batching import aligned
from jaxot._jax.blockwise import lengthened
from jaxot._jax.custom_vjp import nonzero
from jaxot._line.staircase import Weighted, transport_cost
from jaxot._platforms.choice import platform

_NUMBERS_PER_POINT = 32  # about what one direction holds, with its gradient

_Clouds = tuple[Weighted, Weighted]
_Blocks = tuple[jax.Array, jax.Array]  # the directions, and each one's weight in the mean


def mean_cost(x: Weighted, y: Weighted, directions: jax.Array, p: float) -> jax.Array:
    """The mean of `transport_cost` between `x @ direction` and `y @ direction`."""
    (k, d), points = directions.shape, len(x.points) + len(y.points)
    count = -(-k // max(platform().largest_block // (_NUMBERS_PER_POINT * points), 1))
    size = count * -(-k // count)
    weights = (lax.iota(np.int32, size) < k).astype(directions.dtype) / k  # padding has none
    blocks = lengthened(directions, size).reshape(count, -1, d), weights.reshape(count, -1)
    mean: jax.Array = _sum_over_blocks(p, *aligned(((x, y), blocks)))
    return mean


def _of_block(p: float, clouds: _Clouds, block: _Blocks) -> jax.Array:
    (x, y), (directions, weights) = clouds, block

    def on_line(xs: jax.Array, ys: jax.Array) -> jax.Array:
        return transport_cost(x._replace(points=xs), y._replace(points=ys), p)

    costs = jax.vmap(on_line)(matmul(directions, x.points.T), matmul(directions, y.points.T))
    return (weights * costs).sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_over_blocks(p: float, clouds: _Clouds, blocks: _Blocks) -> jax.Array:
    costs: jax.Array = lax.map(functools.partial(_of_block, p, clouds), blocks)
    return costs.sum()


def _sum_over_blocks_jvp(
    p: float, primals: tuple[_Clouds, _Blocks], tangents: tuple[_Clouds, _Blocks]
) -> tuple[jax.Array, jax.Array]:
    clouds, blocks = primals

    @jax.checkpoint  # for a second derivative
    def add(so_far: _Clouds, block: _Blocks) -> tuple[_Clouds, tuple[jax.Array, _Blocks]]:
        cost, (in_clouds, in_block) = jax.value_and_grad(_of_block, (1, 2))(p, clouds, block)
        return jax.tree.map(jnp.add, so_far, in_clouds), (cost, in_block)

    zeros = aligned(jax.tree.map(jnp.zeros_like, clouds), primals)
    in_clouds, (costs, in_blocks) = lax.scan(add, zeros, blocks)
    gradient = jax.tree.leaves((in_clouds, in_blocks))
    return costs.sum(), total((gradient[k] * x).sum() for k, x in nonzero(tangents).items())


_sum_over_blocks.defjvp(_sum_over_blocks_jvp, symbolic_zeros=True)
