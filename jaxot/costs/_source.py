"""What a full cost holds: the caller's inputs, from which a solve makes its matrix."""

import abc
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.arrays import Flag, Pair, Tree, uniform_on
from jaxot._base.checks import AnyArray
from jaxot._base.records import record, static
from jaxot._base.tangents import substitute
from jaxot._jax.xla import everywhere
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.blocks.rule import Formula, GivenEntries
from jaxot._operators.choice import full_matrix
from jaxot._operators.matrix import CostMatrix
from jaxot.costs._geometry import Geometry
from jaxot.costs._statistics import Summary, partial_mean

# For each side, a mask of the points that have valid coordinates, or None if all do.
Usable = tuple[AnyArray | None, AnyArray | None]


class Source(abc.ABC):
    """The inputs of one kind of full cost. Subclasses are records, and need `dtype` and `matrix`.

    The other methods supply the `Cost` methods of similar names, and by default assume nothing.
    """

    @property
    def is_distance(self) -> bool:
        """If so, no cost is negative, no pair is forbidden, and one cloud's costs are symmetric."""
        return False

    @property
    def is_computed(self) -> bool:
        """Whether the costs come from points, and are not read from a matrix."""
        return True

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype | None:
        """The dtype of the inputs, or None to compute in that of the weights."""

    @abc.abstractmethod
    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        """The matrix in `dtype`, and whether the inputs are invalid.

        Invalid inputs are replaced with finite numbers, so that no NaN enters the solver's loop.
        `counted` masks the points that have weight, among which a centre may be chosen.
        """

    def within(self) -> tuple[Self, Self] | None:
        """The sources of x against x and of y against y, or None if there are no such points."""
        return None

    def padded(self, size: int) -> Self | None:
        """On the host, with each side's last point repeated up to `size`, if that can be done."""
        return None

    def only(self, kept: Usable) -> Self:
        """The source with finite numbers for the points not `kept`, if `matrix` needs that."""
        return self

    def for_certificate(self) -> Self:
        """The source in the form that has the least rounding error."""
        return self

    def zeros_are_exact(self, counted: jax.Array) -> Flag:
        return True

    def has_one_cloud(self) -> bool:
        return False

    def has_two_clouds(self, counted: jax.Array) -> Flag:
        """Whether the `counted` rows and columns are known to be different points."""
        return False

    @property
    def unscaled(self) -> "Source":
        return self

    def geometry(self, usable: Usable, most_dimensions: int) -> Geometry | None:
        return None

    def sides_on_host(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each side's points, if they are known, to tell whether two costs share a side."""
        return None, None

    def known_mean(self, usable: Usable) -> jax.Array | None:
        """The mean cost, if it can be had on the host without compiling anything."""
        return None

    def mean(self, pairs: AllPairs, usable: Usable, counted: Pair) -> tuple[jax.Array, jax.Array]:
        """The mean cost over the `counted` points, and whether the inputs are invalid."""
        dtype = self.dtype or checks.default_float()
        matrix, invalid = self.matrix(pairs, dtype, usable, counted)
        a, b = (uniform_on(x, dtype) for x in counted)
        return (a * matrix.times(b)).sum(), invalid

    def mean_of_counted(
        self, pairs: AllPairs, usable: Usable, counted: Pair
    ) -> tuple[jax.Array, jax.Array]:
        """`mean` pair by pair, which is right even if a pair that does not count is forbidden."""
        by_group, invalid = self.summarised(partial_mean, pairs, usable, counted)
        return by_group.sum(), invalid

    def summarised(
        self, summary: Summary, pairs: AllPairs, usable: Usable, counted: Pair
    ) -> tuple[jax.Array, jax.Array]:
        """The `summary` of each row, and whether the inputs are invalid."""
        dtype = self.dtype or checks.default_float()
        matrix, invalid = self.matrix(pairs, dtype, usable, counted)
        assert isinstance(matrix, BlockMatrix)
        a, b = (uniform_on(x, dtype) for x in counted)
        return matrix.by_rows(lambda block, a: summary(block, a[:, None] * b[None]), a), invalid


def repeating_last(x: AnyArray, size: int, axes: int = 1) -> np.ndarray:
    """Pad the first `axes` to `size` with their last item, which keeps the range of the costs."""
    edges = [(0, size - length if axis < axes else 0) for axis, length in enumerate(x.shape)]
    return np.pad(checks.to_numpy(x), edges, "edge")


def filled(points: Tree, usable: AnyArray | None) -> Tree:
    """The `points`, with each one that is not `usable` replaced by the first that is."""
    if usable is None:
        return points
    keep = jnp.asarray(usable)

    def fill(x: jax.Array) -> jax.Array:
        stand_in = jnp.where(
            keep.any(), lax.stop_gradient(x)[keep.argmax()], jnp.zeros((), x.dtype)
        )
        return jnp.where(keep.reshape(-1, *[1] * (x.ndim - 1)), x, stand_in[None])

    harmless: Tree = jax.tree.map(fill, points)
    return harmless


def zero_unless_finite(points: Tree) -> tuple[Tree, jax.Array]:
    """The points, and whether any float is not finite. If one is, all floats become 0."""
    invalid = jnp.array(False)
    for leaf in filter(checks.is_float, jax.tree.leaves(points)):
        invalid |= ~everywhere(jnp.isfinite(leaf))
    harmless = jax.tree.map(
        lambda x: substitute(x, invalid, 0) if checks.is_float(x) else x, points
    )
    return harmless, invalid


def are_equal_at(x: object, y: object, counted: jax.Array) -> Flag:
    """Whether two sides' points are the same numbers, wherever they are `counted`."""
    ours, theirs = jax.tree.leaves(x), jax.tree.leaves(y)
    if [z.shape for z in ours] != [z.shape for z in theirs]:
        return False
    dtype = checks.default_float()  # one side may hold integers
    matches = (
        p.astype(dtype) == q.astype(dtype) if p.dtype != q.dtype else p == q
        for p, q in zip(ours, theirs, strict=True)
    )
    return everywhere(
        jnp.hstack([z.reshape(len(counted), -1) for z in matches]) | ~counted[:, None]
    )


@record
class FromMatrix(Source):
    """A matrix that the caller gave."""

    costs: AnyArray

    is_computed: ClassVar[bool] = False

    @property
    def dtype(self) -> np.dtype:
        return self.costs.dtype

    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        """Invalid costs are found later: a NaN or -inf shows in the matrix's `CostRange`."""
        formula = GivenEntries.of(jnp.asarray(self.costs).astype(dtype))
        return full_matrix(pairs, formula), jnp.array(False)

    def padded(self, size: int) -> Self:
        return replace(self, costs=repeating_last(self.costs, size, axes=2))

    def only(self, kept: Usable) -> Self:
        if not checks.is_traced(self.costs):
            return self  # a concrete matrix was checked for NaN when the cost was built
        rows, cols = (
            True if x is None else x.reshape(shape)
            for x, shape in zip(kept, ((-1, 1), (1, -1)), strict=True)
        )
        return replace(self, costs=jnp.where(rows & cols, self.costs, 0))


@record
class FromPaths(FromMatrix):
    """A graph's matrix of shortest paths, with a bound on the rounding of their sums."""

    relative_error: float = static()

    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        formula = GivenEntries.of(jnp.asarray(self.costs).astype(dtype), self.relative_error)
        return full_matrix(pairs, formula), jnp.array(False)


@record
class FromRule(Source):
    """Any `Rule`, with the points of its two sides."""

    formula: Formula[Any]
    own_dtype: np.dtype = static()

    @property
    def dtype(self) -> np.dtype:
        return self.own_dtype

    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        (x, y), invalid = zero_unless_finite((self.formula.x, self.formula.y))
        return full_matrix(pairs, self.formula.rule.prepared(x, y, dtype)), invalid

    def within(self) -> tuple[Self, Self]:
        rows, cols = self.formula.rule.within(self.formula.x, self.formula.y)
        return replace(self, formula=rows), replace(self, formula=cols)

    def padded(self, size: int) -> Self:
        x, y = jax.tree.map(lambda z: repeating_last(z, size), (self.formula.x, self.formula.y))
        return replace(self, formula=Formula(x, y, self.formula.rule))

    def only(self, kept: Usable) -> Self:
        x, y = filled(self.formula.x, kept[0]), filled(self.formula.y, kept[1])
        return replace(self, formula=Formula(x, y, self.formula.rule))

    def zeros_are_exact(self, counted: jax.Array) -> Flag:
        return are_equal_at(self.formula.x, self.formula.y, counted)

    def has_two_clouds(self, counted: jax.Array) -> Flag:
        return jnp.logical_not(self.zeros_are_exact(counted))

    def sides_on_host(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        x, y = (checks.on_host(jax.tree.leaves(z)[0]) for z in (self.formula.x, self.formula.y))
        return x, y
