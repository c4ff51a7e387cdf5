"""Where the potentials are measured from, so that the steps stay in range at any reg.

The steps hold `potential / reg` in bits, of which a frame has room for `LARGEST_FRAME`. At a small
reg, nearly all of a potential comes from the first step, and is the same as at `reg = 0`:

    g[j] = min_i C[i, j] - f[i],    then    f[i] = min_j C[i, j] - g[j].

A `BlockMatrix` has these two *hard* potentials subtracted from its costs, which leaves only small
ones to find. Subtracting them from any other matrix would make it dense.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon
from jaxot._base.tangents import substitute
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.energy import Scale, bits_per_unit, finite
from jaxot._operators.matrix import CheckedCost
from jaxot._unrolled.matrices import StepMatrix, for_steps

LARGEST_FRAME = 2**25  # two of them stay within the lowest level of a grid's product

_BAN_RATIO = 1000  # a cost this many times as high as the next one is taken to ban its pair


class Origin(NamedTuple):
    """With `(f, g) = bases + (r, s) / bits`, `(f + g - C) * bits` is `r + s - energy`."""

    matrix: StepMatrix  # with the offsets subtracted
    offsets: Pair | None
    scale: Scale
    reg: jax.Array  # the caller's, unless that is lost in the rounding of the potentials
    bases: Pair
    hard: Pair  # 0 for a point that has no allowed partner


def origin_of(
    cost: CheckedCost, reg: jax.Array, counted: Pair, start: jax.Array, *, follows_rows: bool
) -> Origin:
    """The origin for steps from the row potentials `start`.

    A column without weight holds no row in place, so a second step may move it far. With
    `follows_rows`, it is measured from there.
    """
    matrix = for_steps(cost.matrix)
    held, start = lax.stop_gradient((matrix, start))
    g = finite(held.T.c_transform(jnp.where(counted[0], start, -np.inf)), 0)
    f = finite(held.c_transform(jnp.where(counted[1], g, -np.inf)), 0)
    if follows_rows:
        later = finite(held.T.c_transform(jnp.where(counted[0], f, -np.inf)), 0)
        g = jnp.where(counted[1], g, later)

    def sizes_from(bases: tuple[jax.Array | int, jax.Array | int]) -> jax.Array:
        sides = zip((f, g), bases, counted, strict=True)
        return jnp.concatenate([jnp.where(keep, jnp.abs(x - base), 0) for x, base, keep in sides])

    if isinstance(cost.matrix, BlockMatrix):
        # The subtraction leaves a few ulp of the potentials, which the frames must hold. If two
        # passes may differ by that much, the scalings must.
        ulps = 8 / LARGEST_FRAME if cost.matrix.rounds_alike else 1 / 2
        sizes = sizes_from((0, 0))
        reg = _resolvable(reg, ulps * epsilon(reg), sizes.max(), sizes)
        scale = Scale(jnp.zeros_like(reg), bits_per_unit(reg))
        return Origin(matrix.shifted((f, g)), (f, g), scale, reg, (f, g), (f, g))

    reference, level = cost.cost_range.reference, jnp.where(counted[0], start, np.inf).min()
    bases = level, reference - level
    sample = lax.stop_gradient(cost.matrix).sampled_costs(counted)
    sizes, costs = sizes_from(bases), jnp.abs(finite(sample, reference))
    reg = _resolvable(reg, 2 / LARGEST_FRAME, sizes.max(), jnp.append(sizes, costs))
    return Origin(matrix, None, Scale(reference, bits_per_unit(reg)), reg, bases, (f, g))


def _resolvable(reg: jax.Array, share: float, largest: jax.Array, sizes: jax.Array) -> jax.Array:
    """`reg`, raised to this `share` of the `largest` potential, which is below float32's rounding.

    If that potential is far above all other `sizes`, it comes from a ban, and a share of it would
    blur the ordinary costs. Then reg stays, and the steps report the point as out of range.
    """
    below = jnp.where(sizes < largest / 2, sizes, 0).max()
    is_ban = (below > 0) & (_BAN_RATIO * below < largest)
    return substitute(reg, (reg < share * largest) & ~is_ban, share * largest)
