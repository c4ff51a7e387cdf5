"""Implicit differentiation of a fixed point whose linearisation is not symmetric."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres

from jaxot._base.tangents import variation

_RESTART = 60


def fixed_point(
    step: Callable[[jax.Array], jax.Array], found: jax.Array, damping: Any, tol: Any, max_iter: Any
) -> jax.Array:
    """`found`, differentiable in what `step` closes over. A solve that stops short gives NaN.

    Directions that a step shrinks by much less than their `damping` are held fixed.
    """

    def solve(matvec: Any, rhs: jax.Array) -> jax.Array:
        size = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(rhs.dtype).tiny)
        limits = {"restart": _RESTART, "maxiter": -(-max_iter // _RESTART)}
        x = gmres(matvec, rhs / size, tol=tol, solve_method="incremental", **limits)[0]
        solved = jnp.linalg.norm(matvec(x) - rhs / size) <= 10 * tol * jnp.linalg.norm(rhs / size)
        return jnp.where(solved, size * x, jnp.nan)

    return lax.custom_root(
        lambda x: variation(step(x) - x - damping * x),
        found,
        lambda _, x: x,
        lambda linear, rhs: lax.custom_linear_solve(linear, rhs, solve, solve),
    )
