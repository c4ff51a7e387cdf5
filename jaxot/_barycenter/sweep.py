"""One sweep of iterated Bregman projections, debiased as by Janati, Cuturi and Gramfort (2020).

Plan k is `diag(u[k]) @ K @ diag(v[k])`, from the histogram `a[k]`, of weight `w[k]`, to the
barycenter `b`. Debiasing adds the plan `diag(d) @ K @ diag(d)` from `b` to itself. Without it,
`d` stays 1. A sweep is

    u[k] = a[k] / (K @ v[k])
    b    = d * prod_k (K.T @ u[k]) ** w[k]
    v[k] = b / (K.T @ u[k])
    d    = sqrt(d * b / (K @ d))

Scalings and products are held as their logarithms to base 2.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.powers import clamp
from jaxot._base.records import record, static
from jaxot._iteration.problem import Problem
from jaxot._kernel.energy import Scale
from jaxot._kernel.matrix import CostMatrix

_RANGE_BITS = 100  # how far a product may be from its estimate, and stay within float32
_LARGEST_FRAME = 2**26  # sums of frames and energies stay within int32


@record
class BarycenterProblem:
    """k histograms on n points."""

    transport: Problem  # its column weights are positive where the barycenter may have mass
    histograms: jax.Array  # (k, n). Each sums to 1,
    weights: jax.Array  # and so do these.
    debiased: bool = static()

    @property
    def support(self) -> jax.Array:
        _, cols = self.transport.marginals.counted
        return cols


class Scalings(NamedTuple):
    """What is iterated on. Both are 0 outside the support, where they are not read."""

    log_v: jax.Array  # (k, n)
    log_d: jax.Array  # (n,)

    def stacked(self) -> jax.Array:
        return jnp.concatenate([self.log_v, self.log_d[None]])

    @classmethod
    def from_stacked(cls, rows: jax.Array) -> Self:
        return cls(rows[:-1], rows[-1])


class Products(NamedTuple):
    """A sweep's products with the kernel. They are the estimates for the next sweep's."""

    log_Kv: jax.Array
    log_Kd: jax.Array
    log_KTu: jax.Array


class Sweep(NamedTuple):
    before: Scalings
    after: Scalings
    histogram: jax.Array  # b
    error: jax.Array  # the largest L1 gap between b and a marginal of the plans from `before`


def sweep(
    problem: BarycenterProblem, reg: jax.Array, before: Scalings, estimates: Products
) -> tuple[Sweep, Products]:
    """At the problem's own reg, or at a larger one on the way to it."""
    products = _products(problem, reg, before, estimates)
    log_b = before.log_d + (problem.weights[:, None] * products.log_KTu).sum(0)
    histogram = _masses(log_b, problem.support)
    marginals = _masses(before.log_v + products.log_KTu, problem.support[None])
    gap = jnp.abs(marginals - histogram[None]).sum(1).max()

    log_d = jnp.zeros_like(log_b)
    if problem.debiased:
        # Only at the last reg. The error would not show wrong detail that an earlier one left.
        is_last = reg <= problem.transport.reg
        own_marginal = _masses(before.log_d + products.log_Kd, problem.support)
        gap = jnp.maximum(gap, jnp.where(is_last, jnp.abs(own_marginal - histogram).sum(), 0))
        log_d = jnp.where(is_last, (before.log_d + log_b - products.log_Kd) / 2, 0)

    # A row whose product was clamped does not have its marginal.
    is_clamped = jnp.abs(products.log_Kv - estimates.log_Kv) >= _RANGE_BITS - 1
    unmet = jnp.where(is_clamped, problem.histograms, 0).sum(1).max()
    error = jnp.maximum(gap, jnp.abs(histogram.sum() - 1)) + unmet
    after = Scalings(
        log_v=jnp.where(problem.support[None], log_b[None] - products.log_KTu, 0),
        log_d=jnp.where(problem.support, log_d, 0),
    )
    return Sweep(before, after, histogram, error), products


def _masses(logarithms: jax.Array, support: jax.Array) -> jax.Array:
    return jnp.where(support, jnp.exp2(jnp.minimum(logarithms, _RANGE_BITS)), 0)


def _products(
    problem: BarycenterProblem, reg: jax.Array, scalings: Scalings, estimates: Products
) -> Products:
    """The plans take turns, so that one product is compiled for each side."""
    matrix, scale = problem.transport.matrix, problem.transport.extent.scale(reg)

    def log_K_times(log_v: jax.Array, estimate: jax.Array) -> jax.Array:
        log_v = jnp.where(problem.support, log_v, -_LARGEST_FRAME)
        return _log_product(matrix, scale, problem.support.astype(reg.dtype), log_v, estimate)

    def log_KT_times_u(a: jax.Array, log_Kv: jax.Array, estimate: jax.Array) -> jax.Array:
        return _log_product(matrix.T, scale, a, -log_Kv, estimate)

    if problem.debiased:
        both = scalings.stacked(), Scalings(estimates.log_Kv, estimates.log_Kd).stacked()
        log_Kv, log_Kd = Scalings.from_stacked(lax.map(lambda x: log_K_times(*x), both))
    else:
        log_Kv = lax.map(lambda x: log_K_times(*x), (scalings.log_v, estimates.log_Kv))
        log_Kd = estimates.log_Kd
    by_plan = problem.histograms, log_Kv, estimates.log_KTu
    return Products(log_Kv, log_Kd, lax.map(lambda x: log_KT_times_u(*x), by_plan))


def _log_product(
    matrix: CostMatrix, scale: Scale, x: jax.Array, bits: jax.Array, estimate: jax.Array
) -> jax.Array:
    """`log2(K @ (x * 2 ** bits))`, clamped to within `_RANGE_BITS` of its `estimate`.

    The whole parts of `bits` and of `estimate` are absorbed into the kernel, so nothing underflows.
    """
    row, col = (
        lax.round(clamp(lax.stop_gradient(z), -_LARGEST_FRAME, _LARGEST_FRAME))
        for z in (estimate, bits)
    )
    frames = -row.astype(np.int32), col.astype(np.int32)
    fraction = clamp(bits - col, -2, 2)  # at most a half, unless the frame was clamped
    product = matrix.gibbs_times(scale, frames, x * jnp.exp2(fraction))
    return row + jnp.log2(clamp(product, 2.0**-_RANGE_BITS, 2.0**_RANGE_BITS))
