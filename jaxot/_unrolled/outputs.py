"""From a problem to the steps, and from their last iterate to what a caller reads.

The weights are held as shares `(p, q)` of their totals `(A, B)`. With the potentials `(r, s)` in
bits, the plan is `A * outer(p, q) * 2 ** (r + s - energy)`. That is the caller's
`outer(a, b) * exp((f + g - C) / reg)` for

    f = row_base + r / bits,    g = col_base - reg * log(B) + s / bits.

The steps' soft minima are over the shares. The caller's are over the weights, which makes them

    row_base + soft minimum / bits,    col_base - reg * log(A) + soft minimum / bits.

So before a penalty softens it, a column's potential is its soft minimum plus `log2(B / A)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, is_positive, tiny
from jaxot._base.powers import shifted
from jaxot._marginals.marginal import Marginals, SmoothMarginal
from jaxot._operators.matrix import CheckedCost
from jaxot._plans.terms import ScaledKernel
from jaxot._unrolled.iteration import Iterate, measured, measured_steps, shared_steps
from jaxot._unrolled.origin import Origin, origin_of
from jaxot._unrolled.sides import Bits, Sides, Softening, SoftMinimum, StepSide

# A row without weight may start far ahead of the others, by `lead` bits. The derivative in its
# weight is then about `2 ** lead`. Capping that keeps it from overflowing into the other gradients.
_LEAD_BITS = 40


class Unrolled(NamedTuple):
    """In the unit of the cost. Only finite numbers stand in for those of a failure."""

    value: jax.Array
    transport_cost: jax.Array
    f: jax.Array
    g: jax.Array
    kernel: ScaledKernel  # the plan, on the costs less the offsets
    offsets: Pair | None
    error: jax.Array
    is_stranded: jax.Array  # whether a point that must move has no allowed partner
    is_out_of_range: jax.Array  # whether the frames could not hold a point with weight


def unrolled(
    cost: CheckedCost,
    reg: jax.Array,
    marginals: Marginals,
    start: jax.Array,
    steps: int,
    steps_per_kernel: int,
) -> Unrolled:
    """Take `steps` from the row potentials `start`."""
    may_have_weightless = not steps_per_kernel  # which needs a positive least weight
    origin = origin_of(
        cost, reg, marginals.counted, start, follows_rows=may_have_weightless and steps > 1
    )
    rows, cols = marginals.sides
    assert isinstance(rows, SmoothMarginal) and isinstance(cols, SmoothMarginal)
    reg, bits, (row_base, col_base) = origin.reg, origin.scale.bits, origin.bases

    def side_of(marginal: SmoothMarginal, base: jax.Array, lift: jax.Array) -> StepSide:
        softening = Softening(marginal.elasticity(reg), base * bits, lift * bits)
        return StepSide(
            marginal.weights, marginal.masked, None if marginals.is_balanced else softening
        )

    log_A, log_B = jnp.log(rows.total), jnp.log(cols.total)
    sides = (
        side_of(rows, row_base, jnp.zeros_like(reg)),
        side_of(cols, col_base - reg * log_B, reg * (log_B - log_A)),
    )
    ceiling = jnp.where(rows.weights > 0, np.inf, (origin.hard[0] - row_base) * bits + _LEAD_BITS)
    first = Bits.of(jnp.minimum((start - row_base) * bits, ceiling))
    if steps_per_kernel:
        last = shared_steps(origin.matrix, origin.scale, sides, first, steps, steps_per_kernel)
    else:
        last = measured_steps(origin.matrix, origin.scale, sides, first, steps)

    def potential(
        marginal: SmoothMarginal, found: SoftMinimum, base: jax.Array, hard: jax.Array
    ) -> jax.Array:
        soft = jnp.where(found.is_cut_off, hard, base + found.bits.number / bits)
        return marginal.stepped(soft, found.is_cut_off & ~found.is_out_of_range, reg)

    f = potential(rows, last.rows, row_base, origin.hard[0])
    g = potential(cols, last.cols, col_base - reg * log_A, origin.hard[1])
    u, v = (side.vector(side.potential(found)) for side, found in zip(sides, last, strict=True))
    root = jnp.sqrt(rows.total)
    kernel = ScaledKernel(origin.scale, (u.frame, v.frame), root * u.scaling, root * v.scaling)
    costs = cost.matrix.branch_free()
    shifted_costs = costs if origin.offsets is None else costs.shifted(origin.offsets)
    return Unrolled(
        value=_dual_value(rows, cols, f, g, reg),
        transport_cost=kernel.priced_rows(shifted_costs, costs.less(0)).sum(),
        f=f,
        g=g,
        kernel=kernel,
        offsets=origin.offsets,
        error=_column_error(*lax.stop_gradient((origin, sides, last, u, v))),
        is_stranded=_is_stranded(rows, last.rows, reg) | _is_stranded(cols, last.cols, reg),
        is_out_of_range=_is_out_of_range(rows, last.rows) | _is_out_of_range(cols, last.cols),
    )


def _weight_on(marginal: SmoothMarginal, points: jax.Array) -> jax.Array:
    return jnp.where(points, lax.stop_gradient(marginal.weights), 0).sum() > 0


def _is_out_of_range(marginal: SmoothMarginal, found: SoftMinimum) -> jax.Array:
    """A product can also overflow, if two passes round a cost apart by hundreds of reg."""
    return _weight_on(marginal, found.is_out_of_range | ~is_positive(found.bits.scaling))


def _is_stranded(marginal: SmoothMarginal, found: SoftMinimum, reg: jax.Array) -> jax.Array:
    has_no_partner = found.is_cut_off & ~found.is_out_of_range
    return _weight_on(marginal, has_no_partner) & marginal.keeps_constraint(reg)


def _dual_value(
    rows: SmoothMarginal, cols: SmoothMarginal, f: jax.Array, g: jax.Array, reg: jax.Array
) -> jax.Array:
    """`a @ gain(f) + b @ gain(g) - reg * (mass - A * B)`.

    The rows have just been met, so the plan's mass is `a @ exp(-f / rho) = A - a @ gain(f) / rho`.
    """
    by_row, by_col = (x.total * (x.weights * x.gain(y)).sum() for x, y in ((rows, f), (cols, g)))
    return (1 + rows.elasticity(reg)) * by_row + by_col + reg * rows.total * (cols.total - 1)


def _column_error(origin: Origin, sides: Sides, last: Iterate, u: Bits, v: Bits) -> jax.Array:
    """A column's sum is `v * 2 ** -soft minimum`. The last one, before the rows moved, met it."""

    def sums(found: SoftMinimum) -> jax.Array:
        masses = shifted(v.scaling / found.bits.scaling, v.frame - found.bits.frame)
        return jnp.where(found.is_cut_off, 0, masses)

    now, wanted = sums(measured(origin.matrix.T, origin.scale, sides[1], u)), sums(last.cols)
    return jnp.abs(now - wanted).sum() / jnp.maximum(now.sum(), tiny(now))
