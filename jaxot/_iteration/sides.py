"""One side of a Sinkhorn iterate, and the steps that change it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.powers import clamp
from jaxot._iteration.relaxation import relaxed_factor
from jaxot._kernel.values import FORBIDDEN_ENERGY

_DRIFT_BITS = 20  # a scaling beyond this is absorbed into its frame
CAPPED_BITS = 39  # one beyond this may come from a ratio that `measured` has capped
_LONGEST_STRIDE = 0.2  # within this, a step acts nearly linearly


class Side(NamedTuple):
    """The plan is `diag(weights * scaling) @ kernel @ diag(weights * scaling)` of its two sides.

    A point's potential in bits is `frame + log2(scaling)`.
    """

    frame: jax.Array
    scaling: jax.Array
    weights: jax.Array  # they sum to 1; when unbalanced, tilted by the potential
    ratio: jax.Array  # the plan's marginal over `weights`
    cut_off: jax.Array  # whether every partner with weight is forbidden, or the point is padding

    @property
    def bits(self) -> jax.Array:
        return self.frame.astype(self.scaling.dtype) + jnp.log2(self.scaling)

    @property
    def vector(self) -> jax.Array:
        return self.weights * self.scaling

    @property
    def misfit(self) -> jax.Array:
        """Each point's share of the L1 error."""
        # On CPU, abs would join a sum in a library kernel that is several times slower.
        return self.weights * jnp.where(self.ratio > 1, self.ratio - 1, 1 - self.ratio)

    def is_within(self, factor: jax.Array) -> jax.Array:
        """Whether every point, however light, has its marginal to within this factor."""
        return (self.ratio.max() <= factor) & (self.ratio.min() * factor >= 1)

    def has_drifted(self, bits: int = _DRIFT_BITS) -> jax.Array:
        return (self.scaling.max() > 2.0**bits) | (self.scaling.min() < 2.0**-bits)

    def measured(self, product: jax.Array) -> "Side":
        """Given its product with the other side. Overflow is capped, which gives a short step."""
        limit, ratio = 2.0 ** (jnp.finfo(product.dtype).maxexp // 2 - 4), self.scaling * product
        capped = jnp.where(ratio < limit, jnp.maximum(ratio, 1 / limit), limit)
        return self._replace(ratio=jnp.where(self.cut_off, 1, capped))

    def rescaled(self, factor: jax.Array, ratio_factor: jax.Array) -> "Side":
        return self._replace(scaling=self.scaling * factor, ratio=self.ratio * ratio_factor)

    def relaxed(self, omega: jax.Array) -> "Side":
        """Sinkhorn's update, which makes `ratio` 1, if `omega` is 1. A larger one goes past it."""
        factor = relaxed_factor(self.ratio, omega)
        return self.rescaled(factor, factor)

    def halfway(self, omega: jax.Array) -> "Side":
        """`omega` half steps, for a side that is its own partner. Whole ones would oscillate."""
        further = clamp((omega - 1) * (1 - self.ratio) / 2, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        factor = jnp.where(omega > 0, lax.rsqrt(self.ratio) * (1 + further), 1)
        return self._replace(scaling=self.scaling * factor)

    def lightened(self, mass: jax.Array) -> "Side":
        """This side of a plan that is divided by `mass`, the other side doing the same."""
        return self.rescaled(lax.rsqrt(mass), 1 / mass)

    def tilted(self, weights: jax.Array, softness: jax.Array | None) -> "Side":
        """Reweight by `2 ** (-softness * bits)`, with `softness = reg / (rho + reg)`.

        An unbalanced iteration is a balanced one between such weights. Normalising them leaves
        the total mass and the translation of the potentials to a closed form, so a large rho
        converges as fast as the balanced problem.
        """
        if softness is None:
            return self
        centred = self._replace(frame=self.frame - self.frame[jnp.argmax(self.weights)])
        tilt = jnp.where(self.cut_off, -FORBIDDEN_ENERGY, -softness * centred.bits)
        tilt -= (tilt + jnp.log2(weights)).max()
        tilted = weights * jnp.exp2(jnp.minimum(tilt, jnp.finfo(tilt.dtype).maxexp - 2))
        return self._replace(weights=tilted / tilted.sum())
