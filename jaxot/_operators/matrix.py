"""What derivatives, plans and certificates ask of a cost."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair
from jaxot._base.powers import clamp, power_of_two
from jaxot._jax.batching import loop
from jaxot._operators.energy import CostRange, Scale, rescaled
from jaxot._operators.kernel import Kernel

GAP_RATIO = 30  # a gap is wide if the next cost is this many times as far above the lowest

# A solve changes units so that reg is within about 2 ** -20 and 2 ** 20. A derivative in reg has
# reg ** 2 times entries of the plan, which then stays far inside the range of float32.
_COMFORTABLE_BITS = 20
_LARGEST_COST_BITS = 90  # no change of units raises a cost past 2 ** 90, well below FORBIDDEN_COST


class MatrixProducts(Protocol):
    """An n x m cost C as a linear operator. Products are differentiable, and never form C."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def T(self) -> Self: ...

    def times(self, x: jax.Array) -> jax.Array:
        """`C @ x`, for finite costs."""

    def accurate_times(self, x: jax.Array) -> jax.Array:
        """`C @ x` to a few ulp of `|C| @ |x|`, even where `times` would cancel."""
        return self.times(x)

    def gibbs_times(
        self, scale: Scale, frames: Pair, x: jax.Array, multiplier: Self | None = None
    ) -> jax.Array:
        """`(multiplier * K) @ x`, for the kernel `K[i, j] = 2 ** (F[i] + G[j] - energy[i, j])`.

        The frames are `(F, G)`, and have no derivative. With the costs as the entrywise
        `multiplier`, this gives each row's transport cost.
        """

    def c_transform(self, g: jax.Array, scale: Scale | None = None) -> jax.Array:
        """`min_j C[i, j] - g[j]`, with the energies for C if there is a `scale`.

        A `g[j]` of -inf leaves column j out.
        """


class MatrixEntries(Protocol):
    """Reading the entries of a cost C, and summaries of them.

    `counted` holds two masks, of the rows and of the columns that have weight.
    """

    def at(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """`C[rows, cols]`, for two vectors of indices."""

    def rows_at(self, rows: jax.Array) -> jax.Array:
        """`C[rows]`, dense."""

    def diagonal(self) -> jax.Array:
        """`C[i, i]`, of a square cost."""

    def along(self, cols: jax.Array) -> jax.Array:
        """`C[i, cols[i]]` for every row i."""
        return self.at(lax.iota(np.int32, len(cols)), cols)

    def row_reader(self) -> Callable[[jax.Array], jax.Array]:
        """The function from i to `C[i]`, for a loop that reads many rows."""

    def dense(self) -> jax.Array:
        """The n x m matrix."""

    def cost_range(self, counted: Pair) -> CostRange:
        """Bounds on the costs. They may leave out the points that are not `counted`."""

    def sampled_costs(self, counted: Pair) -> jax.Array:
        """A vector with enough of the costs to judge their scale by."""

    def ordinary_span(
        self, cost_range: CostRange, counted: Pair, least_gap: jax.Array
    ) -> jax.Array:
        """The span of the costs below their first wide gap: see `span_below_gap`.

        A cost above such a gap, as 1e6 among costs near 1, is usually meant to forbid its pair.
        """

    def is_asymmetric(self, cost_range: CostRange, reg: jax.Array) -> Flag:
        """Whether a square cost differs from its transpose by more than rounding."""

    def fingerprint(self) -> object:
        """A pytree that is equal for two costs only if the costs are."""


class MatrixEnclosure(Protocol):
    """How far the computed costs may be from the exact costs of the caller's own numbers."""

    def enclosure(self) -> tuple[Self, Self]:
        """A matrix that is nowhere above the exact costs, and one that is nowhere below them."""

    def rounding(self, potentials: Pair) -> tuple[jax.Array | float, jax.Array | float]:
        """For each row and each column, the typical rounding error of the costs that it uses."""

    @property
    def rounds_alike(self) -> bool:
        """Whether all products read the very same costs. If not, they differ by `rounding`."""
        return True


class CostMatrix(MatrixProducts, MatrixEntries, MatrixEnclosure, Protocol):
    """A cost in the dtype of a solve: the three protocols, a kernel, and derived matrices."""

    @property
    def may_forbid(self) -> bool:
        """Whether this kind of cost can forbid a pair at all."""

    @property
    def is_symmetric(self) -> bool:
        """Whether the cost is known to be a distance between one set of points and itself."""
        return False

    @property
    def batch_room(self) -> int | None:
        """How many problems of a `vmap` batch fit in memory at once, or None for any number."""
        return None

    def kernel(self, cost_range: CostRange) -> Kernel:
        """The same cost, laid out for the Sinkhorn loop."""

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "CostMatrix":
        """`function(C[i, j])`. The function must not close over an array."""

    def less(self, reference: jax.Array | Literal[0]) -> Self:
        """`C - reference`, with 0 on forbidden pairs, which carry no mass."""

    def in_units(self, unit: jax.Array) -> Self:
        """`C / unit`, for a `unit` that is a power of four."""

    def shifted(self, offsets: Pair) -> Self:
        """`C[i, j] - offsets[0][i] - offsets[1][j]`.

        The offsets are for points far from all others, whose costs would otherwise swamp reg. A
        sparse cost shifts only the stored entries below its background.
        """

    def by_pair(self) -> "CostMatrix":
        """The same costs as a `SparseMatrix` or a `BlockMatrix`, which can visit single pairs."""

    def branch_free(self) -> "CostMatrix":
        """The same costs, whose products and c-transforms have no branch or loop that data decides.

        They always take the form that is right for any numbers, which may be the slower one.
        """
        return self

    def without_known_symmetry(self) -> Self:
        """The same costs with `is_symmetric` False, and so with a cross cost's pytree type."""
        return self


class CheckedCost(NamedTuple):
    """A cost that is ready for arithmetic. Finite numbers have replaced invalid inputs."""

    matrix: CostMatrix
    cost_range: CostRange
    input_status: jax.Array  # the status that a solve on this cost fails with, or 0

    def unit_for(self, typical: jax.Array) -> jax.Array:
        """The power of four nearest 1 that brings `typical / unit` within `_COMFORTABLE_BITS`."""
        order = jnp.log2(lax.stop_gradient(jnp.where(typical > 0, typical, 1)))
        order -= clamp(order, -_COMFORTABLE_BITS, _COMFORTABLE_BITS)
        # Smaller units must not turn a large cost into one that forbids.
        order = jnp.maximum(
            order, jnp.minimum(jnp.log2(self.cost_range.size) - _LARGEST_COST_BITS, 0)
        )
        return power_of_two(2 * lax.round(order / 2).astype(np.int32), typical.dtype)

    def in_units(self, unit: jax.Array) -> "CheckedCost":
        cost_range = CostRange(*(rescaled(x, 1 / unit) for x in self.cost_range))
        return CheckedCost(self.matrix.in_units(unit), cost_range, self.input_status)


def span_below_gap(
    costs: list[jax.Array], cost_range: CostRange, least_gap: jax.Array
) -> jax.Array:
    """The span of the `costs` below their first wide gap.

    Starting from the lowest cost, take in every cost that is at most `GAP_RATIO` times the span so
    far, or `least_gap`, above the lowest. Repeat until there is none left to take in.
    """
    lowest, span = cost_range.lowest, cost_range.span

    def widened(spans: jax.Array) -> jax.Array:
        """`spans` holds the span so far, and the one before it. Take in the next costs."""
        found = spans[0]
        # While the span is 0, the next cost may only be the next integer, so look further.
        ceiling = lowest + jnp.maximum(
            GAP_RATIO * jnp.where(found == 0, least_gap, found), least_gap
        )
        below = [jnp.where(x <= ceiling, x, lowest).max(initial=-np.inf) for x in costs]
        return jnp.stack([jnp.stack(below).max() - lowest, found])

    def is_growing(spans: jax.Array) -> jax.Array:
        return (spans[0] > spans[1]) & (spans[0] < span)

    start = jnp.stack([jnp.where(span > least_gap, -1, span), jnp.full_like(span, -2)])
    return loop(is_growing, widened, start)[0]
