"""A small fixed push that breaks symmetry.

Between two rings, or two copies of any symmetric shape, `a x b` is a saddle, and so is an even
mixture of two matchings. Noise in each entry would average out of the gradient. Matching a few
unrelated pairs of points does not, and has a part along every way down.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import norm, tiny
from jaxot._gromov.model import Model
from jaxot._gromov.structures import Joint

_PAIRS = 7
_STRIDES = 2**0.5, 3**0.5  # irrational, so that the points line up with no symmetry


def _anchors(weights: jax.Array, stride: float) -> jax.Array:
    """A column for each chosen point: all mass on it, less the weights."""
    shares = np.asarray(np.arange(1, _PAIRS + 1) ** 2 * stride % 1, weights.dtype)
    passed = jnp.cumsum(weights > 0, dtype=np.int32)
    ranks = (shares * passed[-1].astype(weights.dtype)).astype(np.int32) + 1
    is_chosen = (passed[:, None] == ranks[None]) & (weights > 0)[:, None]
    return jnp.where(is_chosen, 1, 0 * weights[:, None]) - weights[:, None]


def kick(model: Model, nats: float) -> jax.Array:
    """The summary of a change that keeps the marginals, and moves the cost by so many reg."""
    structures, size = model.structures, nats * model.reg * model.unit
    left, right = map(_anchors, structures.weights, _STRIDES)
    summary = structures.measured(Joint.of_factors(left, right), True).summary
    own_size = structures.alpha * norm(structures.comparable(summary))
    return jnp.where(own_size > tiny(size), summary * (size / own_size), 0)
