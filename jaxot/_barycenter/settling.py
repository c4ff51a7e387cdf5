"""Whether a debiased barycenter has stopped moving.

Debiasing is a deconvolution, and the marginal error sees the histogram only through the kernel's
blur. So the error can be small while detail finer than `sqrt(reg)` is still far from its limit.
How far the histogram moves in a sweep says no more, since that is small when convergence is slow.
What tells is how far it has moved while the error fell by a given factor, in however many sweeps.

Where the limit is a spike, the error falls as the square of the distance to it. By that law,

    distance = moved / (sqrt(earlier error / error) - 1),

which overestimates the distance wherever convergence is linear.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import select

_ERROR_RATIO = 4  # between checkpoints: by that law, the distance halves
_SETTLED_DISTANCE = 0.1  # in L1, of a histogram of mass 1
# A kernel much wider than all the points blurs any two histograms of one mean to within about
# (span / reg) ** 2. Above this share of that, the error falls without the histogram having to move.
_SHARE_OF_CONTRAST = 1e-3


def is_informative(error: jax.Array, span: jax.Array, reg: jax.Array) -> jax.Array:
    """Whether the error is low enough to tell histograms apart. On equal costs, nothing can."""
    return (error <= _SHARE_OF_CONTRAST * jnp.square(span / reg)) | (span == 0)


class Checkpoint(NamedTuple):
    histogram: jax.Array
    error: jax.Array


class Checkpoints(NamedTuple):
    """The last two. So the earlier one is always at least `_ERROR_RATIO` behind."""

    earlier: Checkpoint
    later: Checkpoint

    @classmethod
    def none(cls, like: jax.Array) -> Self:
        unset = Checkpoint(jnp.zeros_like(like), jnp.asarray(np.inf, like.dtype))
        return cls(unset, unset)

    def updated(self, current: Checkpoint) -> "Checkpoints":
        is_due = _ERROR_RATIO * current.error < self.later.error
        return select(is_due, Checkpoints(self.later, current), self)

    def has_settled(self, current: Checkpoint) -> jax.Array:
        moved = jnp.abs(current.histogram - self.earlier.histogram).sum()
        root, earlier_root = jnp.sqrt(current.error), jnp.sqrt(self.earlier.error)
        return moved * root <= _SETTLED_DISTANCE * (earlier_root - root)
