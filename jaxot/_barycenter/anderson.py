"""Anderson acceleration: go on from the mix of the last few sweeps whose residuals cancel best.

With the residuals `r[i] = after[i] - before[i]`, the next point is `sum_i c[i] * after[i]`, for the
`c` of sum 1 that minimises `|sum_i c[i] * r[i]|`. The norm weighs each point by its mass.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._barycenter.sweep import Scalings, Sweep
from jaxot._base.arrays import matmul, tiny

_MEMORY = 8  # sweeps
_RIDGE = 1e-5  # residuals are often parallel to within float32's rounding
_LONGEST_STEP_BITS = 8  # beyond the sweep's own. The norm says nothing of points without mass.


class History(NamedTuple):
    """The last `_MEMORY` sweeps, flattened, in a ring buffer."""

    results: jax.Array
    residuals: jax.Array
    gram: jax.Array  # of the residuals
    length: jax.Array  # the sweeps added since it was last cleared

    @classmethod
    def empty(cls, like: Scalings) -> Self:
        flat = like.stacked().ravel()
        rows, gram = (jnp.zeros((_MEMORY, size), flat.dtype) for size in (len(flat), _MEMORY))
        return cls(rows, rows, gram, jnp.int32(0))

    def cleared_if(self, condition: jax.Array) -> Self:
        return self._replace(length=jnp.where(condition, 0, self.length))

    def added(self, sweep: Sweep) -> "History":
        slot, result = self.length % _MEMORY, sweep.after.stacked()
        residual = ((result - sweep.before.stacked()) * jnp.sqrt(sweep.histogram)[None]).ravel()
        residuals = self.residuals.at[slot].set(residual)
        products = matmul(residuals, residual)
        gram = self.gram.at[slot].set(products).at[:, slot].set(products)
        return History(self.results.at[slot].set(result.ravel()), residuals, gram, self.length + 1)

    def extrapolated(self, latest: Sweep) -> Scalings:
        """The next point, once the `latest` sweep has been added."""
        plain = latest.after.stacked()
        step = matmul(self._coefficients(), self.results).reshape(plain.shape) - plain
        # One factor for all plans at a point keeps `sum_k w[k] * log_v[k]` in step with `log_d`.
        longest = jnp.abs(step).max(0, keepdims=True)
        step *= _LONGEST_STEP_BITS / jnp.maximum(longest, _LONGEST_STEP_BITS)
        return Scalings.from_stacked(plain + jnp.where(jnp.isfinite(step), step, 0))

    def _coefficients(self) -> jax.Array:
        """`c`, in proportion to `inv(gram) @ 1`. The system is scaled to a unit diagonal."""
        is_used = lax.iota(np.int32, _MEMORY) < self.length
        norms = jnp.sqrt(jnp.diag(self.gram) + tiny(self.gram))
        both_used = is_used[:, None] & is_used[None]
        cosines = jnp.where(both_used, self.gram / jnp.outer(norms, norms), 0)
        inverse_norms = jnp.where(is_used, jnp.where(is_used, norms, np.inf).min() / norms, 0)
        ridge = _RIDGE * jnp.eye(_MEMORY, dtype=norms.dtype)
        c: jax.Array = inverse_norms * jnp.linalg.solve(cosines + ridge, inverse_norms)
        return c / c.sum()
