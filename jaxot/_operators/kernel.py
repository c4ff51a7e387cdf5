"""What the Sinkhorn loop asks of a kernel.

The Gibbs kernel `exp(-C / reg)` is `2 ** -energy`, up to a constant: see `energy.py`. To keep it in
range at any reg, most of each potential is absorbed into it, as in log-domain stabilisation. That
part is an integer number of bits for each point, its *frame*. In frames F and G the kernel is

    K[i, j] = 2 ** (F[i] + G[j] - energy[i, j]).

A sparse cost has one *background* value on all the pairs that it does not store. Its kernel is then
rank one plus sparse, as in Song and Zhou's paper. A stored cost above the background is *dear*: its
sparse part is negative, and may cancel the rank-one part. The *fast* products ignore that risk, and
the *exact* ones avoid it. Other kernels have no dear entries, and only fast products.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, epsilon
from jaxot._operators.draws import Draws
from jaxot._operators.energy import Scale
from jaxot._platforms.choice import platform

Result = TypeVar("Result")

HARMLESS_BITS = 3  # a product may lose this many bits to cancellation
_HEADROOM_BITS = 28  # a rank-one part this near to overflow may have been clamped


class Product(NamedTuple):
    """The kernel times a vector."""

    value: jax.Array
    rank_one: jax.Array | None = None  # of `value = rank_one + sparse`, if those can cancel
    draws: Draws | None = None  # from `DrawingProducts.drawing`

    def positive(self, exact: bool) -> jax.Array:
        """The product with a positive vector, which must itself be positive.

        Cancellation can make a fast product 0 or negative, so it is raised to its rounding error.
        """
        if exact or self.rank_one is None:
            return self.value
        return lax.max(self.value, self.rank_one * epsilon(self.value))

    def is_safe(self, margin: bool = False) -> Flag:
        """For each row, whether `rank_one + sparse` has lost at most `HARMLESS_BITS`.

        With `margin`, it must have lost one bit fewer.
        """
        if self.rank_one is None:
            return True
        unsaturated = self.rank_one < 2.0 ** (
            int(np.finfo(self.value.dtype).maxexp) - _HEADROOM_BITS
        )
        return unsaturated & (self.rank_one * 2.0 ** (margin - HARMLESS_BITS) <= self.value)


Multiply = Callable[[jax.Array], Product]


@dataclasses.dataclass(frozen=True)
class Products:
    """A kernel in fixed frames: `K @ v` and `K.T @ u`."""

    times: Multiply
    transposed_times: Multiply
    flat: Flag = False  # whether the frames stay zero
    exact: bool = False  # whether these are the slower products, which dear entries cannot cancel
    relative_error: jax.Array | None = None  # a bound for each entry of K, if they approximate it


@dataclasses.dataclass(frozen=True, kw_only=True)
class DrawingProducts(Products):
    """Products that can also sample some entries of each row, for the sampled step."""

    drawing: Callable[[jax.Array], Products]  # from a seed, the same products with their `draws`


class Request(NamedTuple):
    """The arguments of `Kernel.with_products`: at which reg, in which frames, and for what use."""

    scale: Scale  # which holds reg
    frames: Pair
    typical: Pair  # a `(u, v)` of about the size of those that the kernel will multiply
    flat: Flag  # whether the frames are zero, and will stay so
    cancels: Flag  # whether the fast products would lose digits to dear entries
    shared: bool  # whether a `vmap` batch shares the kernel, so frames cannot be stored in it
    accuracy: jax.Array  # the relative error to allow in K. With 0 it is about that of rounding.


class Annealing(NamedTuple):
    """The settings of `_sinkhorn/schedule.py`, which lowers reg in stages, that suit one kernel.

    A problem's *sharpness* is `(max(C) - min(C)) / reg`. A *direct* attempt starts at the final
    reg, and annealing follows only if that attempt does not converge.
    """

    first_sharpness: float  # the first stage is at most this sharp
    direct_sharpness: float  # a problem up to this sharp is solved without annealing
    unprobed_sharpness: float  # from there up to this, annealing skips the direct attempt
    halvings: int  # of reg, from one stage to the next
    slack: float  # an intermediate stage has `tol = slack / sharpness`
    costly_products: bool  # whether a product is slow enough to be worth extra tests for stopping
    direct_iterations: int = 50  # the most for a direct attempt that annealing can follow


class Coarse(NamedTuple):
    """One side of a coarse problem's solution."""

    potential: jax.Array
    target: jax.Array  # the mass of each coarse point at that potential


class Pooling(NamedTuple):
    """A smaller problem whose points each merge several, and the way back from its solution."""

    weights: Pair
    extended: Callable[[Coarse, Coarse, jax.Array], Pair]  # (rows, cols, reg) to the fine (f, g)
    least_reg: jax.Array  # below this, the coarse solution is a poor start for the fine problem
    kernel: "Kernel"
    cheapness: int  # a fine iteration takes at least this many times as long as a coarse one

    @property
    def helps_easy_problems(self) -> bool:
        """An easy problem saves few iterations, which pays only if coarse ones are cheap."""
        return self.cheapness > 1


class Kernel(Protocol):
    """A cost, laid out once for the many products of a solve. Nothing differentiates it."""

    @property
    def T(self) -> "Kernel":
        """The transposed kernel."""

    @property
    def annealing(self) -> Annealing:
        """How the schedule should lower reg on this kernel."""

    @property
    def work(self) -> int:
        """About how many numbers a product reads or computes."""

    def with_products(self, use: Callable[[Products], Result], request: Request) -> Result:
        """Call `use` with the fastest form of the products that is right for this request.

        `use` is traced once for each form that may be needed, so a loop inside it has no branch.
        The products must be `exact` if and only if `request.cancels`, for any element of a batch.
        """

    def c_transform(self, scale: Scale, g: jax.Array) -> jax.Array:
        """`min_j energy[i, j] - g[j]`. A `g` of -inf leaves its column out."""

    def expm1_times(self, reference: jax.Array, reg: jax.Array, x: jax.Array) -> jax.Array:
        """`expm1((reference - C) / reg) @ x`: the kernel less 1, for a reg that dwarfs the cost."""

    def needs_frames_first(self, reg: jax.Array, is_cold: Flag) -> Flag:
        """Whether a stage should set its frames by c-transforms first, as a row may underflow.

        `is_cold` says that it starts from potentials of zero.
        """

    # The remaining methods have defaults that suit most kernels.

    @property
    def is_light(self) -> bool:
        """Whether a loop over its products should be a `light_loop`."""
        return self.work <= platform().most_light_turn_numbers

    @property
    def largest_omitted(self) -> float:
        """A bound on each entry of K, in its frames, that the products leave out."""
        return 0.0

    def is_flat(self, reg: jax.Array) -> Flag:
        """Whether the kernel and the scalings stay in range with frames of zero throughout."""
        return False

    def has_dear_entries(self, reg: jax.Array) -> Flag:
        """Whether some cost is so far above a background that the fast products might cancel."""
        return False

    def cancels(self, scale: Scale, frames: Pair, x: jax.Array, product: jax.Array) -> Flag:
        """Whether the fast product with `x`, which is known to be `product`, would cancel."""
        return False

    def leaves_out_weightless(self) -> bool:
        """Whether its `CostRange` leaves out points without weight, however far off they are."""
        return False

    def draws_pairs(self) -> bool:
        """Whether its products are `DrawingProducts`."""
        return False

    def coarser(self, weights: Pair) -> Pooling | None:
        """A smaller kernel whose solution is a good start for this one's, if there is one."""
        return None
