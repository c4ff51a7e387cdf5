"""Anderson acceleration: go on from the mix of the last few results whose residuals cancel best.

With the residuals `r[i] = after[i] - before[i]`, the next point is `sum_i c[i] * after[i]`, for the
`c` of sum 1 that minimises `|sum_i c[i] * r[i]|`.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import matmul, tiny

_RIDGE = 1e-5  # residuals are often parallel to within float32's rounding


class History(NamedTuple):
    """The last few steps, as flat vectors in a ring buffer."""

    results: jax.Array
    residuals: jax.Array
    gram: jax.Array  # of the residuals
    length: jax.Array  # the steps added since it was last cleared

    @classmethod
    def empty(cls, memory: int, result: jax.Array, residual: jax.Array) -> Self:
        """For vectors like these."""
        sizes = len(result), len(residual), memory
        results, residuals, gram = (jnp.zeros((memory, size), result.dtype) for size in sizes)
        return cls(results, residuals, gram, jnp.int32(0))

    def cleared_if(self, condition: jax.Array) -> Self:
        return self._replace(length=jnp.where(condition, 0, self.length))

    def added(self, result: jax.Array, residual: jax.Array) -> "History":
        slot = self.length % len(self.gram)
        residuals = self.residuals.at[slot].set(residual)
        products = matmul(residuals, residual)
        gram = self.gram.at[slot].set(products).at[:, slot].set(products)
        return History(self.results.at[slot].set(result), residuals, gram, self.length + 1)

    def mixed(self) -> jax.Array:
        return matmul(self._coefficients(), self.results)

    def _coefficients(self) -> jax.Array:
        """`c`, in proportion to `inv(gram) @ 1`. The system is scaled to a unit diagonal."""
        is_used = lax.iota(np.int32, len(self.gram)) < self.length
        norms = jnp.sqrt(jnp.diag(self.gram) + tiny(self.gram))
        both_used = is_used[:, None] & is_used[None]
        cosines = jnp.where(both_used, self.gram / jnp.outer(norms, norms), 0)
        inverse_norms = jnp.where(is_used, jnp.where(is_used, norms, np.inf).min() / norms, 0)
        ridge = _RIDGE * jnp.eye(len(self.gram), dtype=norms.dtype)
        # A TPU solves only in float32. Any c of sum 1 is a valid mix, so that is enough.
        solved = jnp.linalg.solve(*(x.astype(np.float32) for x in (cosines + ridge, inverse_norms)))
        c: jax.Array = inverse_norms * solved.astype(norms.dtype)
        return c / c.sum()
