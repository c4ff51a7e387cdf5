"""The steps. Each is two products with the Gibbs kernel, and nothing branches on a number.

A *measured* product first takes its frames from a c-transform, as `logsumexp` takes its maximum.
That is safe for any input, and takes two passes over the costs and an exponential of each.

Once its rows have been met, a balanced plan has a mass of 1. A column's sum is then at most 1, and
at least `min(a)` times its weight, and likewise for the rows. So no later update scales a point by
more than `1 / least weight`, up or down. If that weight is known, several steps can *share* their
frames, and with them one stored kernel.

The backward pass keeps only each product's frames and result, and computes the kernel again.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxot._base.arrays import Tree
from jaxot._base.powers import shifted
from jaxot._base.tangents import divide
from jaxot._jax.meshes import aligned, aligned_with_step
from jaxot._operators.energy import FORBIDDEN_ENERGY, Scale
from jaxot._unrolled.matrices import StepMatrix, both_products
from jaxot._unrolled.origin import LARGEST_FRAME
from jaxot._unrolled.sides import Bits, Sides, SoftMinimum, StepSide

# How far each side's scalings may move in shared frames. Float32 drops a kernel's entries below
# 2 ** -126, which times two such scalings is still below its rounding.
_DRIFT_BITS = 48
_MOST_SHARING = 6  # the steps that share a kernel are unrolled, so more would compile slowly
_KEPT = "jaxot_step"


def steps_per_kernel(least_weight: float) -> int:
    """How many steps can share a kernel, if no weight is below this share of its side's total."""
    if not least_weight > 0:
        return 0
    return min(int(_DRIFT_BITS / max(-math.log2(least_weight), 1)), _MOST_SHARING)


class Iterate(NamedTuple):
    rows: SoftMinimum
    cols: SoftMinimum


def _framed(matrix: StepMatrix, scale: Scale, own: StepSide, bits: jax.Array) -> SoftMinimum:
    """The rows' hard minimum of `energy - bits`, as frames with scalings of 1."""
    held, held_scale, bits = lax.stop_gradient((matrix, scale, bits))
    least = checkpoint_name(held.c_transform(bits, held_scale), _KEPT)
    is_near, is_stranded = jnp.abs(least) < LARGEST_FRAME, least > FORBIDDEN_ENERGY / 2
    frame = lax.round(jnp.where(is_near, least, 0)).astype(np.int32)
    found = Bits(frame, jnp.ones_like(least))
    return SoftMinimum(found, own.masked | ~is_near, ~is_near & ~is_stranded)


def measured(matrix: StepMatrix, scale: Scale, own: StepSide, vector: Bits) -> SoftMinimum:
    """The rows' soft minimum, given the columns' `vector`."""
    hard = _framed(matrix, scale, own, vector.number)
    product = matrix.gibbs_times(scale, (hard.bits.frame, vector.frame), vector.scaling)
    return hard.with_scaling(_reciprocal(product, hard))


def _reciprocal(product: jax.Array, side: SoftMinimum) -> jax.Array:
    product = checkpoint_name(product, _KEPT)
    return divide(jnp.ones_like(product), jnp.where(side.is_cut_off, 1, product))


def measured_steps(
    matrix: StepMatrix, scale: Scale, sides: Sides, start: Bits, steps: int
) -> Iterate:
    """Take `steps` from the row potentials `start`, with every product `measured`."""
    (rows, cols), transposed = sides, matrix.T

    def step(carry: tuple[Bits, Iterate]) -> tuple[Bits, Iterate]:
        potential, old = carry
        by_col = measured(transposed, scale, cols, rows.vector(potential))
        by_row = measured(matrix, scale, rows, cols.vector(cols.potential(by_col)))
        return rows.potential(by_row), Iterate(by_row.after(old.rows), by_col.after(old.cols))

    blank = Iterate(*(SoftMinimum.blank(side.weights) for side in sides))
    return _repeated(step, (start, blank), steps)[1]


def shared_steps(
    matrix: StepMatrix, scale: Scale, sides: Sides, start: Bits, steps: int, per_kernel: int
) -> Iterate:
    """The same steps for a balanced problem, with a new kernel only after `per_kernel` of them."""
    (rows, cols), transposed = sides, matrix.T
    # In the frames of one hard step, no entry is much above 1, and each point has one near 1. Nor
    # is u much above 1, and where it underflows it is no column's largest term.
    by_col = _framed(transposed, scale, cols, jnp.where(rows.masked, -np.inf, start.number))
    by_row = _framed(matrix, scale, rows, jnp.where(by_col.is_cut_off, -np.inf, by_col.bits.number))
    u = shifted(start.scaling, jnp.where(by_row.is_cut_off, 0, start.frame - by_row.bits.frame))
    a, b = (jnp.where(x.is_cut_off, 0, y.weights) for x, y in ((by_row, rows), (by_col, cols)))

    def on_one_kernel(count: int, old: tuple[Bits, Bits]) -> tuple[Bits, Bits]:
        (F, u), (G, v) = old
        times, transposed_times = both_products(matrix, transposed, scale, (F, G))
        for _ in range(count):
            v = _reciprocal(transposed_times(a * u), by_col)
            u = _reciprocal(times(b * v), by_row)
        return Bits(F, u).absorbed(), Bits(G, v).absorbed()

    kernels, rest = divmod(steps, per_kernel)
    both = Bits(by_row.bits.frame, u), by_col.bits
    both = _repeated(partial(on_one_kernel, per_kernel), both, kernels)
    both = _repeated(partial(on_one_kernel, rest), both, min(rest, 1))
    return Iterate(by_row._replace(bits=both[0]), by_col._replace(bits=both[1]))


def _repeated(step: Callable[[Tree], Tree], start: Tree, count: int) -> Tree:
    """Apply `step` that many times. The backward pass computes all but what is `_KEPT` again."""
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    recomputed: Callable[[Tree], Tree] = jax.checkpoint(step, prevent_cse=False, policy=policy)
    if count <= 1:
        return recomputed(start) if count else start
    start = aligned_with_step(start, step)
    return lax.scan(lambda x, _: (aligned(recomputed(x), x), None), start, length=count)[0]
