"""What every cost offers: to its users, and to the solvers and plans.

A `Cost` holds what the builder was given. For a solve, `_checked` turns it into a `CostMatrix` in
the solve's dtype. Sparse costs are in `_sparse_cost.py`, and full costs in `_full.py`.
"""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.arrays import Flag, Pair
from jaxot._base.checks import MAX_ENTRIES, AnyArray
from jaxot._base.labels import Labels, warn_if_reordered
from jaxot._base.programs import plan_jit
from jaxot._base.records import Stored
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import nan_if
from jaxot._jax.xla import opaque
from jaxot._operators.blocks.rule import Formula
from jaxot._operators.energy import CostRange
from jaxot._operators.matrix import CheckedCost, CostMatrix
from jaxot._operators.sparse.sharded import entry_sharding
from jaxot.costs import _formats as formats
from jaxot.costs import _statistics as statistics
from jaxot.costs._factor import Factor
from jaxot.costs._geometry import Geometry
from jaxot.costs._masks import Masks, keeping
from jaxot.costs._product import product


class Cost(Stored, abc.ABC):
    """An n x m cost matrix `C` that need not be formed. Build one with `jaxot.costs`.

    A `FullCost` has a number of its own for every pair. A `SparseCost` or a `GridCost` has one
    `background` value, except on the pairs that it stores.

    Costs are immutable pytrees: pass them to jitted functions as arguments. They can be multiplied
    or divided by a positive number, and added to each other.

    Examples:
        >>> import jaxot
        >>> cost = jaxot.costs.dense([[0, 1, 2], [3, 4, 5]])
        >>> isinstance(cost, jaxot.Cost), cost.shape, cost.T.shape
        (True, (2, 3), (3, 2))
    """

    _FIELDS: ClassVar[tuple[str, ...]]  # the attributes that are the pytree's children

    _input_status: jax.Array  # 0, or the status of a traced builder, which cannot raise
    _masks: tuple[Masks, Masks]  # of the rows and of the columns
    _distinct: jax.Array  # whether rows and columns are known to be different sets of points

    # The pandas index of each side. It is no part of the pytree, so any transformation drops it.
    _labels: tuple[Labels | None, Labels | None] = None, None

    __array_priority__ = 1000  # so that NumPy leaves `x @ cost` and `x * cost` to the cost

    def __init_subclass__(cls) -> None:
        # register_dataclass rebuilds through __init__, which here takes a matrix and checks it.
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda cost: (
                [(jax.tree_util.GetAttrKey(k), getattr(cost, k)) for k in cls._FIELDS],
                None,
            ),
            lambda _, fields: cls._assemble(**dict(zip(cls._FIELDS, fields, strict=True))),
        )

    @classmethod
    def _assemble(cls, **fields: object) -> Self:
        cost = object.__new__(cls)
        vars(cost).update(fields)
        return cost

    def _replace(self, **fields: object) -> Self:
        return self._assemble(**(vars(self) | fields))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Costs are immutable. Use cost.with_values(values, background).")

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A cost is not an array. Form the n x m matrix with cost.todense().")

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """`(n, m)`."""

    @property
    def T(self) -> Self:
        """The transposed cost. Stored entries keep their order."""
        return self._transposed()._replace(_masks=self._masks[::-1], _labels=self._labels[::-1])

    @property
    def neighbors_needed(self) -> jax.Array | None:
        """For `costs.points` with a radius, the least `max_neighbors` that is enough, or None."""
        return None

    def __matmul__(self, x: ArrayLike) -> jax.Array:
        """`C @ x`, without forming `C`. It is differentiable.

        A forbidden pair counts as inf, and as 0 where `x` is 0.

        Args:
            x: `(m,)` or `(m, d)`.

        Returns:
            The product, `(n,)` or `(n, d)`.

        Examples:
            >>> import jaxot, numpy as np
            >>> print(jaxot.costs.grid(3, radius=2) @ np.ones(3))
            [5. 2. 5.]
        """
        check_cost("cost", self)
        x, m = checks.real_array("x", x), self.shape[1]
        if x.ndim not in (1, 2) or len(x) != m:
            raise ValueError(f"x has shape {x.shape}, but cost @ x needs ({m},) or ({m}, d).")
        return _times(None, self._proven(), x)

    def __rmatmul__(self, x: ArrayLike) -> jax.Array:
        """`x @ C`, without forming `C`. It equals `(cost.T @ x.T).T`.

        Args:
            x: `(n,)` or `(d, n)`.

        Returns:
            The product, `(m,)` or `(d, m)`.

        Examples:
            >>> import jaxot, numpy as np
            >>> print(np.ones(3) @ jaxot.costs.grid(3, radius=2))
            [5. 2. 5.]
        """
        x, n = checks.real_array("x", x), self.shape[0]
        if x.ndim not in (1, 2) or x.shape[-1] != n:
            raise ValueError(f"x has shape {x.shape}, but x @ cost needs ({n},) or (d, {n}).")
        return (self.T @ x.T).T

    def __mul__(self, factor: ArrayLike) -> Self:
        """`factor * C`: a cost of the same kind, which solves as fast.

        A forbidden pair stays forbidden. The bounds of `approx_ot` hold for the exact product.

        Args:
            factor: A positive scalar. It may be traced, and has a gradient.

        Examples:
            >>> import jaxot
            >>> print((2 * jaxot.costs.points([0, 1], [0, 3])).todense()[1])
            [2. 8.]
        """
        return self._times_number(factor, divides=False)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        """`C / divisor`, for a positive scalar, as in `cost / cost.mean()`. See `__mul__`."""
        return self._times_number(divisor, divides=True)

    def __add__(self, other: Cost) -> Cost:
        """`C + other`, entry by entry. A point that either cost masks is masked.

        The sum of two sparse costs is sparse, and stores the pairs of both. Any other sum is a
        `FullCost` that holds its two terms.

        Args:
            other: A cost of the same shape, and of any kind.

        Examples:
            >>> import jaxot
            >>> print((jaxot.costs.points([0, 1, 3]) + jaxot.costs.grid(3, radius=1)).todense()[0])
            [ 0.  2. 10.]
        """
        check_cost("A term of a sum", self)
        check_cost("What is added to a cost", other)
        if self.shape != other.shape:
            raise ValueError(f"Costs of shapes {self.shape} and {other.shape} cannot be added.")
        sides = zip(("rows", "columns"), self._labels, other._labels, strict=True)
        for side, ours, theirs in sides:
            warn_if_reordered(f"the first cost's {side}", ours, "the second's", theirs, "index")
        rows, cols = (x or y for x, y in zip(self._labels, other._labels, strict=True))
        return self._plus(other)._replace(_labels=(rows, cols))

    def __radd__(self, other: object) -> Cost:
        """Python's `sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def todense(self, *, max_entries: int = MAX_ENTRIES) -> jax.Array:
        """Form the matrix `C`.

        Args:
            max_entries: The largest `n * m` to accept.

        Returns:
            `C`, of shape `(n, m)`. It is NaN if the cost was built from invalid traced input.

        Examples:
            >>> import jaxot
            >>> print(jaxot.costs.points([0, 1], [0, 3]).todense())
            [[0. 9.]
             [1. 4.]]
        """
        size, remedy = math.prod(self.shape), self._INSTEAD_OF_DENSE
        checks.within_budget("todense() would form", size, max_entries, remedy)
        return self._dense()

    def mean(self) -> jax.Array:
        """`sum(C) / (n * m)`, over the points that are not masked. It is a good scale for `reg`.

        Returns:
            A differentiable scalar. It is inf if a pair is forbidden.

        Examples:
            >>> import jaxot
            >>> print(jaxot.costs.points([0, 1], [0, 3]).mean())
            3.5
        """
        return self._mean()

    def max(self) -> jax.Array:
        """The largest cost, over the pairs that `mean` counts. Between clouds it takes one pass.

        Returns:
            A differentiable scalar. It is inf if a pair is forbidden.

        Examples:
            >>> import jaxot
            >>> print(jaxot.costs.points([0, 1], [0, 3]).max())
            9.0
        """
        return statistics.maximum(None, self)

    def std(self) -> jax.Array:
        """`sqrt(mean((C - mean(C)) ** 2))`, over the pairs that `mean` counts.

        Returns:
            A differentiable scalar. It is inf if a pair is forbidden.

        Examples:
            >>> import jaxot
            >>> print(f"{jaxot.costs.points([0, 1], [0, 3]).std():.2f}")
            3.50
        """
        return statistics.deviation(None, self)

    def shard(self, mesh: Mesh, axis_name: str) -> Self:
        """Spread the cost over the devices along one axis of a mesh.

        Each device takes an equal run of a `SparseCost`'s entries, which is a block of rows when
        they are listed by row. Other costs store no entries, and spread the work on their rows.
        With several processes, each passes the same cost.

        Args:
            mesh: The devices.
            axis_name: The axis of `mesh` to use.

        Returns:
            The same cost, whose solves and plans use all of those devices.

        Examples:
            >>> import jax, jaxot
            >>> mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
            >>> jaxot.costs.grid((8, 8)).shard(mesh, "rows").shape
            (64, 64)
        """
        return self._sharded(entry_sharding(mesh, axis_name))

    # What each subclass must supply

    _INSTEAD_OF_DENSE: ClassVar[str]  # what to do if the matrix is too large to form

    @abc.abstractmethod
    def _matrix(self, dtype: np.dtype, counted: Pair) -> tuple[CostMatrix, CostRange, jax.Array]:
        """The matrix in `dtype`, the range of its costs, and whether the input is invalid.

        `counted` masks the rows and the columns that have weight.
        """

    @abc.abstractmethod
    def _transposed(self) -> Self:
        """The transposed cost, with the masks and labels left for `T` to swap."""

    @abc.abstractmethod
    def _dense(self) -> jax.Array: ...

    @abc.abstractmethod
    def _mean(self) -> jax.Array: ...

    @abc.abstractmethod
    def _summarised(self, summary: statistics.Summary) -> tuple[jax.Array, jax.Array]:
        """The `summary` of each group of costs, and whether the input is invalid."""

    @abc.abstractmethod
    def _has_two_clouds(self, counted: jax.Array) -> Flag:
        """As `Source.has_two_clouds`."""

    @abc.abstractmethod
    def _scaled(self, factor: Factor) -> Self: ...

    @abc.abstractmethod
    def _plus(self, other: Cost) -> Cost:
        """The sum with a cost of the same shape."""

    @abc.abstractmethod
    def _formula(self, dtype: np.dtype, counted: Pair) -> tuple[Formula[Any], jax.Array]:
        """The costs as a term of a full sum, and whether the input is invalid."""

    @abc.abstractmethod
    def _sharded(self, sharding: NamedSharding) -> Self: ...

    @abc.abstractmethod
    def _padded(self, size: int) -> Self | None:
        """This concrete cost, padded with masked points to `size` x `size`, or None.

        Costs of different sizes then share one compiled solver.
        """

    @property
    @abc.abstractmethod
    def _sharding(self) -> NamedSharding | None: ...

    @property
    @abc.abstractmethod
    def _domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shape that each side's weights may have besides flat, as on a grid."""

    @property
    @abc.abstractmethod
    def _own_dtype(self) -> np.dtype | None:
        """The dtype of the costs. A grid has none, and computes in that of the weights."""

    @property
    @abc.abstractmethod
    def _is_batch(self) -> bool:
        """Whether this came out of `jax.vmap`."""

    # What a subclass may know in addition. The defaults assume nothing.

    def _proven(self) -> Self:
        """The cost, with what its builder knew about the values made static.

        The compiled program can then leave out the cases that cannot occur.
        """
        return self

    def _for_certificate(self) -> Self:
        """The cost in the form that has the least rounding error, even if that is slower."""
        return self

    def _self_costs(self) -> tuple[Cost, Cost] | None:
        """The costs of x against x and of y against y, which a divergence needs.

        None if they are unknown, so that the cost can only serve as its own self cost.
        """
        return None

    def _zeros_are_exact(self, counted: jax.Array) -> Flag:
        """Whether, for `counted` i, a computed `C[i, i] == 0` is no accident of rounding."""
        return True

    def _geometry(self, most_dimensions: int) -> Geometry | None:
        """The points of a cost `|x - y| ** p`, if they are concrete and have few dimensions."""
        return None

    def _has_columns_of(self, other: Cost) -> bool:
        """False if the two costs' columns are known to be different points."""
        return True

    def _has_one_cloud(self) -> bool:
        """Whether the rows and the columns are known to be the very same points."""
        return False

    def _check_dtype(self, dtype: np.dtype) -> None:
        """Raise if the costs are known not to fit the dtype that the weights call for."""

    @property
    def _is_computed(self) -> bool:
        """Whether every block of the cost is computed from points."""
        return False

    @property
    def _is_distance(self) -> bool:
        """As `Source.is_distance`."""
        return False

    # What follows for every cost

    def _times_number(self, number: object, *, divides: bool) -> Self:
        check_cost("cost", self)
        if isinstance(number, Cost):
            raise TypeError("A cost can be multiplied or divided by a number, not by another cost.")
        return self._scaled(Factor.read(number, self._dtype_with(), divides=divides))

    def _joined_with(self, other: Cost) -> dict[str, object]:
        """The masks and the input status of a sum."""
        masks = tuple(x.joined(y) for x, y in zip(self._masks, other._masks, strict=True))
        with jax.ensure_compile_time_eval():
            input_status = jnp.maximum(self._input_status, other._input_status)
        return {"_masks": masks, "_input_status": input_status}

    def _checked(self, dtype: np.dtype, counted: Pair) -> CheckedCost:
        """The matrix in `dtype`, with its status. Only `counted` points decide its range."""
        matrix, cost_range, invalid = opaque(self)._matrix(dtype, counted)
        cost_range = CostRange(*(jnp.where(invalid, 0, x) for x in cost_range))
        input_status = jnp.where(
            self._input_status != 0, self._input_status, status_if(invalid, Status.INVALID_INPUT)
        )
        return CheckedCost(matrix, cost_range, input_status)

    def _padded_masks(self, size: int) -> tuple[Masks, Masks]:
        (rows, cols), (n, m) = self._masks, self.shape
        return rows.padded(n, size), cols.padded(m, size)

    def _masked(self, keep_rows: AnyArray | None, keep_cols: AnyArray | None) -> Self:
        """The cost with the points outside `keep_rows` and `keep_cols` masked too."""
        rows, cols = self._masks
        return self._replace(
            _masks=(rows.joined(keeping(keep_rows)), cols.joined(keeping(keep_cols)))
        )

    def _dtype_with(self, *arrays: AnyArray | None) -> np.dtype:
        """The dtype to compute in, together with these arrays."""
        own = None if self._own_dtype is None else np.zeros((), self._own_dtype)
        return checks.working_dtype(*(x for x in (*arrays, own) if x is not None))

    @property
    def _usable(self) -> Pair:
        """The rows and the columns that are neither masked nor a cosine's zero vector."""
        (rows, cols), (n, m) = self._masks, self.shape
        return ~(rows.is_masked(n) | rows.is_blank(n)), ~(cols.is_masked(m) | cols.is_blank(m))

    def _without_blanks(self, matrix: jax.Array) -> jax.Array:
        """`matrix`, with NaN in the rows and columns of a cosine's zero vectors."""
        (rows, cols), (n, m) = self._masks, self.shape
        if rows.blank is None and cols.blank is None:
            return matrix
        return jnp.where(rows.is_blank(n)[:, None] | cols.is_blank(m)[None], jnp.nan, matrix)


@plan_jit
def _times(_: None, cost: Cost, x: AnyArray) -> jax.Array:
    (n, m), (rows, cols), dtype = cost.shape, cost._masks, cost._dtype_with(x)
    checked = cost._checked(dtype, cost._usable)
    columns = jnp.asarray(x).astype(dtype).reshape(m, -1)
    uses_blank_col = (cols.is_blank(m)[:, None] & (columns != 0)).any(0)
    invalid = (checked.input_status != 0) | rows.is_blank(n)[:, None] | uses_blank_col[None]
    return nan_if(product(checked, columns), invalid).reshape(n, *x.shape[1:])


def check_cost(name: str, cost: object) -> None:
    if not isinstance(cost, Cost):
        sparse = formats.is_sparse(cost)
        remedy = "SparseCost(matrix, background=...)" if sparse else "costs.dense(C)"
        other = "" if sparse else "with SparseCost.from_dense if most of it is one value, "
        raise TypeError(
            f"{name} must be a jaxot cost, but is a {type(cost).__name__}. Wrap it with "
            f"jaxot.{remedy}, {other}or build one with jaxot.costs."
        )
    if cost._is_batch:
        raise ValueError(f"{name} is a batch of costs. Map over it with jax.vmap.")
