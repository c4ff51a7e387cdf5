"""How a full cost computes its entries. A new kind of full cost is a new `Rule`."""

import abc
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Pair, epsilon, tiny
from jaxot._base.records import record, static
from jaxot._jax.xla import opaque
from jaxot._operators.blocks.embedding import Embedding
from jaxot._operators.energy import FORBIDDEN_COST, CostRange, finite

Points = TypeVar("Points")
"""One side's points: an array, or any pytree of arrays, whose first axis runs over the points."""

_HIGHEST_ALLOWED = FORBIDDEN_COST * (1 - 1e-6)

Indices = jax.Array | np.ndarray


class Rule(abc.ABC, Generic[Points]):
    """A function of two points, applied to blocks of them. Subclasses are `@record`s.

    Only `__call__` and `enclosure` must be given. The other methods are shortcuts.
    """

    @abc.abstractmethod
    def __call__(self, x: Points, y: Points) -> jax.Array:
        """The cost of each point of x with each point of y."""

    @abc.abstractmethod
    def enclosure(self, x: Points, y: Points) -> Pair:
        """Lower and upper bounds on the exact costs of the caller's own numbers.

        They allow for the rounding of the inputs and of the arithmetic. The bounds of `approx_ot`
        are only as sound as these.
        """

    @property
    def may_forbid(self) -> bool:
        """Whether a cost can be inf."""
        return True

    @property
    def width(self) -> int:
        """How many numbers the rule holds for each pair, which limits the size of a block."""
        return 1

    @property
    def rounds_alike(self) -> bool:
        """Whether every pass gives a pair the very same cost, whatever its block and direction."""
        return False

    @property
    def takes_any_columns(self) -> bool:
        """Whether y may be any of the columns, in any order. Stored entries need all, in theirs."""
        return False

    def transposed(self, x: Points, y: Points) -> "Formula[Points]":
        """The formula of `C.T`. Override this unless `rule(x, y) == rule(y, x).T`."""
        return Formula(y, x, self)

    def prepared(self, x: Points, y: Points, dtype: np.dtype) -> "Formula[Points]":
        """The formula that computes in `dtype`."""
        return in_dtype(Formula(x, y, self), dtype)

    def within(self, x: Points, y: Points) -> tuple["Formula[Points]", "Formula[Points]"]:
        """The formulas of x against x and of y against y, for a divergence."""
        return Formula(x, x, self), Formula(y, y, self)

    def taken(self, x: Points, y: Points, rows: Indices, cols: Indices) -> "Formula[Points]":
        """The formula of some rows and some columns, on the host if the arrays are."""
        return Formula(picked(x, rows), picked(y, cols), self)

    def alone(self, x: Points, y: Points) -> jax.Array:
        """The cost of a single pair, for which a rule may have a more accurate form."""
        return self(x, y)[0, 0]

    def cost_range(self, x: Points, y: Points, counted: Pair) -> CostRange | None:
        """Bounds on the costs, if the rule knows some without a pass over the pairs."""
        return None

    def in_units(self, x: Points, y: Points, unit: jax.Array) -> "Formula[Points] | None":
        """The formula of the costs over `unit`, if that is better than dividing each cost."""
        return None

    def factors(self, x: Points, y: Points) -> Pair | None:
        """Thin matrices with `C = U @ V.T`, if there are any."""
        return None

    def embedding(self, x: Points, y: Points) -> Embedding | None:
        """The costs as a distance, if they are one. A mean of points must then be a valid point."""
        return None

    def rounding(self, points: Points) -> jax.Array | float:
        """For each point, how far rounding typically moves a cost that is near 0."""
        return 0.0


@record
class Formula(Generic[Points]):
    """The matrix `rule(x, y)`."""

    x: Points
    y: Points
    rule: Rule[Points]

    @property
    def T(self) -> "Formula[Points]":
        return self.rule.transposed(self.x, self.y)

    def taken(self, rows: Indices, cols: Indices) -> "Formula[Points]":
        return self.rule.taken(self.x, self.y, rows, cols)


def picked(points: Points, indices: Indices) -> Points:
    """The points at `indices`. Padding, which is past the end, reads the last point."""
    chosen: Points = jax.tree.map(lambda leaf: leaf.take(indices, axis=0, mode="clip"), points)
    return chosen


def in_dtype(tree: Points, dtype: np.dtype) -> Points:
    """With every float in `dtype`."""
    cast: Points = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
    return cast


def within_error(costs: jax.Array, error: jax.Array) -> Pair:
    """Lower and upper bounds on `costs` that are off by at most `error`, which may be inf."""
    is_allowed = costs < FORBIDDEN_COST
    # One more ulp covers the rounding of the subtraction and the addition below.
    widened = jnp.where(is_allowed, error + epsilon(costs) * jnp.abs(costs), 0)
    lower = jnp.where(error < np.inf, costs - widened, -np.inf)
    # The upper bound of an allowed pair must not forbid it.
    upper = jnp.minimum(costs + widened + tiny(costs), _HIGHEST_ALLOWED)
    return lower, jnp.where(is_allowed, upper, costs)


def still_allowed(lower: jax.Array, upper: jax.Array, is_allowed: jax.Array) -> Pair:
    """Bounds that arithmetic has given, made to forbid the same pairs as the costs do.

    They are also widened for a result that underflows. A lower bound of 0 or more stays so.
    """
    lower = jnp.where(jnp.signbit(lower.astype(np.float32)), lower - tiny(lower), lower)
    upper = jnp.minimum(upper + tiny(upper), _HIGHEST_ALLOWED)
    return jnp.where(is_allowed, lower, np.inf), jnp.where(is_allowed, upper, np.inf)


@record
class GivenEntries(Rule[jax.Array]):
    """A matrix that the caller gave: x is the matrix, and y has an empty row for each column."""

    relative_error: float = static(default=0.0)  # besides the half ulp of narrowing its dtype

    @property
    def rounds_alike(self) -> bool:
        return True

    @staticmethod
    def of(matrix: jax.Array, relative_error: float = 0.0) -> Formula[jax.Array]:
        # y is an empty slice of the matrix, so that it is on the same device, or on the host.
        return Formula(matrix, matrix[:0].T, GivenEntries(relative_error))

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        if len(y) == x.shape[1]:
            return x
        # y has been padded, so pad the matrix too. XLA would fuse that into its readers, slowly.
        return opaque(jnp.pad(x, [(0, 0), (0, len(y) - x.shape[1])]))

    def enclosure(self, x: jax.Array, y: jax.Array) -> Pair:
        return within_error(x, self.relative_error * jnp.abs(finite(x, 0)))

    def transposed(self, x: jax.Array, y: jax.Array) -> Formula[jax.Array]:
        return self.of(x.T, self.relative_error)

    def taken(self, x: jax.Array, y: jax.Array, rows: Indices, cols: Indices) -> Formula[jax.Array]:
        return self.of(x[rows[:, None], cols[None]], self.relative_error)
