"""When the Sinkhorn loop stops, and with which status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.batching import batch_max, select
from jaxot._base.status import Status, status_if
from jaxot._iteration.relaxation import Relaxation
from jaxot._iteration.sides import Side

RUNNING = -1
_NOISE_ULPS = 200  # an error below this may be rounding alone
_PATIENCE, _TENTATIVE_PATIENCE = 60, 150
_WORST_OVER_TOL = 1000
_OVERTIME = 30


class Budget(NamedTuple):
    tol: jax.Array
    max_iter: jax.Array
    tentative: jax.Array | bool = False  # whether to give up on an error that has stopped falling


class Control(NamedTuple):
    """The loop's scalars, one set for each element of a batch."""

    n_iter: jax.Array
    status: jax.Array
    error: jax.Array
    best_error: jax.Array
    since_best: jax.Array
    overtime: jax.Array  # iterations that ended within tol
    relaxation: Relaxation

    @classmethod
    def start(cls, omega: jax.Array) -> "Control":
        infinite, zero = jnp.full_like(omega, jnp.inf), jnp.int32(0)
        return cls(
            zero, jnp.int32(RUNNING), infinite, infinite, zero, zero, Relaxation.start(omega)
        )

    def last_iteration(self, budget: Budget) -> jax.Array:
        gives_up = budget.tentative & (self.since_best >= _TENTATIVE_PATIENCE)
        return jnp.where(gives_up, jnp.minimum(self.n_iter + 1, budget.max_iter), budget.max_iter)

    def is_stalled(self) -> jax.Array:
        noise = _NOISE_ULPS * jnp.finfo(self.error.dtype).eps
        return (self.best_error < noise) & (self.since_best >= _PATIENCE)

    def omega(self, tol: jax.Array, max_iter: jax.Array) -> jax.Array:
        """The last iteration is plain: it meets the row marginals, and cannot raise the error."""
        last = (self.error <= tol) | self.is_stalled() | (self.n_iter + 1 >= max_iter)
        frozen = (self.status != RUNNING) | (self.n_iter >= max_iter)
        return jnp.where(frozen, 0, jnp.where(last | (self.n_iter == 0), 1, self.relaxation.omega))

    def advanced(
        self,
        cols: Side,
        error: jax.Array,
        final: jax.Array,
        tol: jax.Array,
        max_iter: jax.Array,
        relaxation: Relaxation,
    ) -> "Control":
        n_iter = jnp.minimum(self.n_iter + 1, max_iter)
        # A light point hides in the error, but its potential is still a gradient. So go on for a
        # while if one is far off, and never stop at the first iteration, which moves no column.
        worst = lax.cond(batch_max(error <= tol), lambda: cols.worst_error, lambda: error)
        settled = (
            (n_iter > 1) & final & ((worst <= _WORST_OVER_TOL * tol) | (self.overtime >= _OVERTIME))
        )
        met = (error <= tol) & (settled | (n_iter == max_iter) | self.is_stalled())
        status = status_if(n_iter == max_iter, Status.MAX_ITER, RUNNING)
        status = status_if(self.is_stalled(), Status.PRECISION_LIMIT, status)
        improved = error < 0.99 * self.best_error
        following = Control(
            n_iter,
            status_if(met, Status.CONVERGED, status),
            error,
            jnp.where(improved, error, self.best_error),
            jnp.where(improved, 0, self.since_best + 1),
            jnp.where(error <= tol, self.overtime + 1, self.overtime),
            relaxation,
        )
        return select(self.status == RUNNING, following, self)

    def verdict(self, within_tol: jax.Array) -> jax.Array:
        """The status, once the error of the returned plan has replaced the loop's estimate."""
        gave_up = (self.status == Status.MAX_ITER) | (
            (self.status == Status.PRECISION_LIMIT) & self.is_stalled()
        )
        short = status_if(self.n_iter == 0, Status.MAX_ITER, Status.PRECISION_LIMIT)
        status = jnp.where((self.status == Status.CONVERGED) & ~within_tol, short, self.status)
        return status_if(gave_up & within_tol, Status.CONVERGED, status)
