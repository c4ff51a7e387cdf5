"""Implicit differentiation of a fixed point whose linearisation is not symmetric.

If `x = step(x)`, and J is the Jacobian of `step` in x, then `(I - J) dx` is the change of `step` at
a fixed x. That is solved by restarted GMRES. JAX's own cannot run inside a `jax.shard_map`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxot._base.arrays import epsilon, matmul, tiny
from jaxot._base.tangents import variation
from jaxot._jax.batching import loop
from jaxot._sinkhorn.options import LinearOptions

Map = Callable[[jax.Array], jax.Array]

_RESTART = 60  # the Krylov vectors that are held at once
_RESIDUAL_SLACK = 10  # times tol: rounding may keep the true residual from ever reaching it
_TIGHTEST_TOL_ULPS, _LOOSEST_TOL = 100, 1e-3


def residual_goal(tol: jax.Array) -> jax.Array:
    """The tolerance for the linear solve, however tight or loose the forward solve's was."""
    return jnp.clip(tol, _TIGHTEST_TOL_ULPS * epsilon(tol), _LOOSEST_TOL)


def fixed_point(
    step: Map, found: jax.Array, damping: jax.Array, options: LinearOptions
) -> jax.Array:
    """`found`, differentiable in what `step` closes over. A solve that stops short gives NaN.

    `damping` is added to the diagonal of `I - J`. So directions that a step shrinks by much less
    than that are held fixed.
    """

    def solve(operator: Map, right: jax.Array) -> jax.Array:
        shape = right.shape
        flat = _gmres(lambda x: operator(x.reshape(shape)).ravel(), right.ravel(), options)
        return flat.reshape(shape)

    root: jax.Array = lax.custom_root(
        lambda x: variation(step(x) - x - damping * x),
        found,
        solve=lambda _, x: x,
        tangent_solve=lambda operator, right: lax.custom_linear_solve(
            operator, right, solve, transpose_solve=solve
        ),
    )
    return root


def _norm(x: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.square(x).sum())


def _direction(x: jax.Array) -> jax.Array:
    """`x` at length 1, or 0 if it is 0."""
    return x / jnp.maximum(_norm(x), tiny(x))


class _GmresState(NamedTuple):
    x: jax.Array
    residual: jax.Array
    n_iter: jax.Array


def _gmres(operator: Map, right: jax.Array, options: LinearOptions) -> jax.Array:
    """The x with `operator(x) = right`, or NaN."""
    size = jnp.maximum(jnp.abs(right).max(), tiny(right))  # so that squares stay in range
    right = right / size
    goal = options.tol * _norm(right)

    def restart(last: _GmresState) -> _GmresState:
        x = last.x + _least_residual(operator, last.residual, goal)
        return _GmresState(x, right - operator(x), last.n_iter + _RESTART)

    def goes_on(last: _GmresState) -> jax.Array:
        return (_norm(last.residual) > goal) & (last.n_iter < options.max_iter)

    end = loop(goes_on, restart, _GmresState(jnp.zeros_like(right), right, jnp.int32(0)))
    return jnp.where(_norm(end.residual) <= _RESIDUAL_SLACK * goal, size * end.x, jnp.nan)


class _Arnoldi(NamedTuple):
    """After k steps, `A @ basis[:k].T = basis.T @ H`, where `H = rotation.T @ triangle[:, :k]`."""

    basis: jax.Array  # k + 1 orthonormal rows, and then zeros
    rotation: jax.Array  # the product of k Givens rotations
    triangle: jax.Array  # its later columns are the identity's
    k: jax.Array


def _least_residual(operator: Map, right: jax.Array, goal: jax.Array) -> jax.Array:
    """One cycle of GMRES: the x in the Krylov space of `right` with the least `|A x - right|`.

    For `x = y @ basis` that norm is `|triangle @ y - length * rotation[:, 0]|`. All but entry k of
    the difference can be made zero.
    """
    length = _norm(right)

    def extended(last: _Arnoldi) -> _Arnoldi:
        basis, rotation, triangle, k = last
        image = operator(basis[k])
        overlaps = matmul(basis, image)
        image -= matmul(overlaps, basis)
        column = matmul(rotation, overlaps.at[k + 1].set(_norm(image)))
        # Rotate rows k and k + 1, so that the column has nothing below its diagonal.
        cos, sin = _direction(lax.dynamic_slice_in_dim(column, k, 2))
        upper, lower = rotation[k], rotation[k + 1]
        rotation = rotation.at[k].set(cos * upper + sin * lower)
        rotation = rotation.at[k + 1].set(cos * lower - sin * upper)
        column = column.at[k].set(cos * column[k] + sin * column[k + 1]).at[k + 1].set(0)
        basis = basis.at[k + 1].set(_direction(image))
        return _Arnoldi(basis, rotation, triangle.at[:, k].set(column), k + 1)

    def goes_on(last: _Arnoldi) -> jax.Array:
        return (length * jnp.abs(last.rotation[last.k, 0]) > goal) & (last.k < _RESTART)

    identity = jnp.eye(_RESTART + 1, dtype=right.dtype)
    basis = jnp.zeros((_RESTART + 1, len(right)), right.dtype).at[0].set(_direction(right))
    end = loop(goes_on, extended, _Arnoldi(basis, identity, identity, jnp.int32(0)))
    reachable = jnp.where(lax.iota(np.int32, _RESTART + 1) < end.k, length * end.rotation[:, 0], 0)
    return matmul(solve_triangular(end.triangle, reachable), end.basis)
