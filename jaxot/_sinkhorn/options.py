"""How to solve a problem, and from where."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxot._base.arrays import Flag, Pair
from jaxot._base.records import record, static
from jaxot._sinkhorn.steps import ALTERNATING, EitherStep, Step


@record
class Options:
    """The kind of step and the static fields change the compiled program. The numbers do not."""

    tol: jax.Array
    max_iter: jax.Array
    gives_up_on_stall: Flag = False  # as in `Stage`, for a solve from a warm start
    step: Step | EitherStep = ALTERNATING
    accelerate: bool = static(default=True)
    progress: bool = static(default=False)
    # False for a caller that only wants a plan at a small reg. That leaves out the code for a reg
    # as large as the costs, and for refining the potentials and judging their precision.
    serves_value: bool = static(default=True)
    # True for a caller whose plan may be differentiated. See `links.py`.
    resolves_links: bool = static(default=False)
    # Whether all elements of a batch have one cost and one reg. `forward_only` sets it.
    shares_kernel: bool = static(default=False)


@record
class Start:
    """The potentials from which a stage begins."""

    potentials: Pair  # in cost units. They add up to the cost less its reference.
    omega: jax.Array  # the factor of over-relaxation
    is_cold: Flag = False  # whether the potentials are only zeros, and not a guess
    may_be_cold: bool = static(default=False)  # False leaves out the code for annealing

    @classmethod
    def warm(cls, f: jax.Array, g: jax.Array) -> "Start":
        return cls((f, g), jnp.ones((), f.dtype))

    @classmethod
    def cold(cls, weights: Pair) -> "Start":
        a, b = weights
        zeros = jnp.zeros_like(a), jnp.zeros_like(b)
        return cls(zeros, jnp.ones((), a.dtype), is_cold=jnp.array(True), may_be_cold=True)


class LinearOptions(NamedTuple):
    """The limits of the linear solve behind a derivative."""

    tol: jax.Array
    max_iter: jax.Array
    # Where parts of a plan exchange less mass than rounding resolves, the derivative is NaN. A
    # caller that asks only how the plan follows its costs needs nothing across such a link. It can
    # give the share of the mass below which a link is held fixed.
    weakest_link: jax.Array | None = None
