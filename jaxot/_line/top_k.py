"""Entropic transport from n numbers onto two targets, with the weights `n - k` and `k`.

The targets' potentials count only through their difference, a threshold. Each entry's share of the
upper target is `sigmoid(logit - threshold)`, so Sinkhorn's problem is the one equation
`sum(shares) = k`. Sinkhorn's own iteration is slow on it once most shares are near 0 or 1.

Newton's method is fast on another form of it. What the other entries gain must equal what the k
largest lose, so solve

    log(gained) - log(lost) = 0.

The slope of this is between -2 and -1 at any threshold. So every step comes nearer, and the
residual bounds the threshold's error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import epsilon
from jaxot._jax.batching import loop
from jaxot._jax.xla import top_k

_LEAST_TOL_ULPS = 64  # the rounding of the residual's two sums and logarithms

_Equation = Callable[[jax.Array], jax.Array]


class Threshold(NamedTuple):
    value: jax.Array
    error: jax.Array  # the size of the residual
    n_iter: jax.Array


def least_tol(x: jax.Array) -> float:
    return _LEAST_TOL_ULPS * epsilon(x)


def upper_shares(
    x: jax.Array, k: int, slope: jax.Array, max_iter: jax.Array
) -> tuple[jax.Array, Threshold]:
    """The shares for logits of `slope * x`, and how the solve ended. k is from 1 to n - 1."""
    largest, places = top_k(lax.stop_gradient(x), k + 1)
    is_top = jnp.zeros(len(x), bool).at[places[:k]].set(True)
    # Logits are taken from the middle of the gap below the top k. Each side's terms are relative to
    # that of its nearest entry, since they would all underflow if the gap is wide.
    last_in, first_out = largest[k - 1], largest[k]
    half_gap = slope * (last_in - first_out) / 2
    depths = slope * jnp.where(is_top, x - last_in, first_out - x)
    terms = jnp.exp(-depths)
    odds = terms * jnp.exp(-half_gap)  # of being on the wrong side, at a threshold of 0

    def residual(threshold: jax.Array) -> jax.Array:
        factors = jnp.where(is_top, jnp.exp(threshold), jnp.exp(-threshold))
        crossing = terms * factors / (1 + odds * factors)
        gained, lost = jnp.where(is_top, 0, crossing).sum(), jnp.where(is_top, crossing, 0).sum()
        return jnp.log(gained) - jnp.log(lost)

    def solve(equation: _Equation, start: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        end = _newton(equation, start, max_iter)
        return end.value, (end.error, end.n_iter.astype(x.dtype))  # an integer would have no JVP

    threshold, (error, n_iter) = lax.custom_root(
        residual,
        jnp.zeros_like(slope),
        solve,
        tangent_solve=lambda linear, right: right / linear(jnp.ones_like(right)),
        has_aux=True,
    )
    # Taken from the nearer of 0 and 1, a share keeps the digits of its derivative.
    crossed = jax.nn.sigmoid(jnp.where(is_top, threshold, -threshold) - (half_gap + depths))
    shares = jnp.where(is_top, 1 - crossed, crossed)
    return shares, Threshold(threshold, error, n_iter.astype(np.int32))


def _newton(equation: _Equation, start: jax.Array, max_iter: jax.Array) -> Threshold:
    """The step that follows the last residual is taken too, and comes nearer still."""

    def step(last: Threshold) -> Threshold:
        residual, slope = jax.jvp(equation, (last.value,), (jnp.ones_like(last.value),))
        return Threshold(last.value - residual / slope, lax.abs(residual), last.n_iter + 1)

    def goes_on(last: Threshold) -> jax.Array:
        return (last.error > least_tol(start)) & (last.n_iter < max_iter)

    return loop(goes_on, step, Threshold(start, jnp.full_like(start, np.inf), jnp.int32(0)))
