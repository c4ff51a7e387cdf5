"""One side of a Sinkhorn iterate, and the steps that change it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.powers import clamp, split
from jaxot._iteration.filling import shares, water_level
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

    def absorbed(self) -> "Side":
        """The same potentials, with the scalings' exponents moved into the frames."""
        scaling, frame = split(self.scaling, self.frame)
        return self._replace(frame=frame, scaling=scaling)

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

    def filled(self, weights: jax.Array, cap: jax.Array, may_reframe: bool) -> "Side":
        """Reweight by `2 ** -bits`, but to no more than `cap` times the `weights`.

        A partial iteration is a balanced one between such weights.
        """
        weights = jnp.where(self.cut_off, 0, weights)
        # The heaviest point that was under its cap lies near the level, and so keeps its digits.
        under = jnp.where(self.weights < 0.999 * cap * weights, self.weights, 0)
        centre = jnp.argmax(under + weights * jnp.finfo(cap.dtype).eps ** 2)
        bits = self._replace(frame=self.frame - self.frame[centre]).bits
        guess = bits[centre] + jnp.log2(self.weights[centre] / weights[centre])
        level = water_level(bits, weights, cap, guess)
        # Far above the level a weight would underflow, and its point vanish from the products. Its
        # `vector` does not depend on its potential there, so hold that down instead.
        excess = jnp.where(weights > 0, jnp.maximum(bits - level - _depth(bits), 0), 0)
        whole = lax.floor(excess) if may_reframe else jnp.zeros_like(excess)
        scaling = self.scaling * jnp.exp2(-jnp.minimum(excess - whole, 100))
        filled = weights * shares(level, bits - excess, cap)
        frame = self.frame - whole.astype(self.frame.dtype)
        return self._replace(frame=frame, scaling=scaling, weights=filled / filled.sum())

    def is_held(self, weights: jax.Array) -> jax.Array:
        """The points that `filled` holds down. Their true mass is below any rounding."""
        return self.weights < 2.0 ** (1 - _depth(weights)) * weights


def _depth(x: jax.Array) -> int:
    return jnp.finfo(x.dtype).nmant + 10
