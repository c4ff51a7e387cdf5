"""Costs: one background value, and the pairs that differ from it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES, AnyArray
from jaxot._base.placement import on_inputs_device
from jaxot._base.programs import plan_jit, with_automatic_sharding
from jaxot._base.records import Stored, storable
from jaxot._base.tangents import void
from jaxot._layouts.pattern import EntryPattern, Pattern
from jaxot._layouts.sharded import entry_sharding, shard_pattern, sharding_of, spread_values
from jaxot.costs import _formats as formats
from jaxot.costs._entry_checks import (
    Rounding,
    check_indices,
    check_shape,
    check_unique,
    check_values,
    screen_traced,
)

storable(Rounding)


class Cost(Stored):
    """What costs offer. Build one with `jaxot.costs` or `SparseCost`.

    Costs are immutable pytrees: pass them to jitted functions as arguments. A `FullCost` has no
    background, and none of the members that list stored entries.

    Attributes:
        background: The cost of every pair that is not stored. `inf` forbids those pairs.
    """

    background: jax.Array
    _values: jax.Array  # one for each entry, or for each offset of a grid
    _pattern: Pattern
    _fault: jax.Array  # the status that a traced construction failed with, or 0
    _needed: jax.Array | None
    _distinct: jax.Array  # whether the builder knows that some row i is not the point of column i

    _rounding: Rounding | None = None  # None where no builder computed the values

    # Whether the builder made no value above the background. It is no part of the pytree, so it is
    # lost as soon as anything could have changed the values.
    _cheap = False

    _FIELDS: tuple[str, ...] = (
        "background",
        "_values",
        "_pattern",
        "_fault",
        "_needed",
        "_distinct",
        "_rounding",
    )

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
    def _assemble(cls, **fields: Any) -> Self:
        cost = object.__new__(cls)
        vars(cost).update(fields)
        return cost

    def _replace(self, **fields: Any) -> Self:
        return self._assemble(**(vars(self) | fields))

    def _proven(self) -> Self:
        """For jaxot's own programs, which leave out the code for dear entries if they may."""
        pattern: Any = self._pattern
        return self._replace(_pattern=replace(pattern, is_cheap=True)) if self._cheap else self

    @property
    def _precision(self) -> Any:
        """An array with the cost's dtype. A grid has none: its numbers yield to the weights'."""
        return None if self._pattern.is_stencil else self._values

    @property
    def _is_batch(self) -> bool:
        return bool(jnp.ndim(self.background))

    def _read(self, function: Callable[[Self], jax.Array]) -> jax.Array:
        sharded = sharding_of(self._pattern) is not None
        return with_automatic_sharding(function, self) if sharded else function(self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Costs are immutable. Use cost.with_values(values, background).")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("A cost is not an array. Form the n x m matrix with cost.todense().")

    def __repr__(self) -> str:
        kind = type(self).__name__
        return f"{kind}(shape={self.shape}, nse={self.nse}, background={self.background})"

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, m)`."""
        return self._pattern.shape

    @property
    def nse(self) -> int:
        """The number of stored entries."""
        return self._pattern.nse

    @property
    def rows(self) -> jax.Array:
        """The row of each stored entry. Padding, which only traced patterns keep, has row `n`."""
        return self._read(lambda cost: cost._pattern.pairs()[0])

    @property
    def cols(self) -> jax.Array:
        """The column of each stored entry. Padding has column `m`."""
        return self._read(lambda cost: cost._pattern.pairs()[1])

    @property
    def values(self) -> jax.Array:
        """The true cost of each stored entry."""
        return self._read(lambda cost: cost._pattern.entries(cost._values))

    @property
    def neighbors_needed(self) -> jax.Array | None:
        """For `costs.points`, the smallest `max_neighbors` that is enough. Otherwise None."""
        return self._needed

    @property
    def T(self) -> Self:
        """The transposed cost, with its entries in the same order."""
        return self._replace(_pattern=self._pattern.T)

    def todense(self, *, max_entries: int = MAX_ENTRIES) -> jax.Array:
        """The n x m matrix. It is NaN if a traced construction failed."""
        checks.within_budget(
            "todense() would form", math.prod(self.shape), max_entries, "Read rows, cols and values"
        )
        dense = jnp.full(self.shape, self.background)
        dense = dense.at[self.rows, self.cols].set(self.values.astype(dense.dtype), mode="drop")
        return jnp.where(self._fault == 0, dense, jnp.nan)

    def mean(self) -> jax.Array:
        """The mean over all pairs, a good scale for `reg`. It is inf if any pair is."""
        return _mean(None, self)

    def with_values(self, values: ArrayLike, background: ArrayLike | None = None) -> "SparseCost":
        """The same pattern with new values, and a new background if one is given.

        Both may be traced and differentiated. A grid's pattern is listed in full for this.
        """
        pattern = self._pattern
        if not isinstance(pattern, EntryPattern):
            listed, sharding = pattern.listed(), sharding_of(pattern)
            pattern = listed if sharding is None else shard_pattern(listed, sharding)
        assert isinstance(pattern, EntryPattern)
        values, background = check_values(
            "values", values, self.background if background is None else background, self.nse
        )
        held = checks.to_device(spread_values(values, pattern))
        fields = {"background": background, "_values": held, "_pattern": pattern, "_cheap": False}
        return SparseCost._assemble(**(vars(self) | fields | {"_rounding": None}))

    def shard(self, mesh: Mesh, axis_name: str) -> Self:
        """This cost with its entries spread over one axis of `mesh`.

        Each device takes an equal run of the entries, which is a block of rows when they are
        listed by row. A grid stores no entries, so it spreads the work on its rows. With several
        processes, each passes the same cost.
        """
        pattern = shard_pattern(self._pattern, entry_sharding(mesh, axis_name))
        if not isinstance(pattern, EntryPattern):
            return self._replace(_pattern=pattern)
        values = self._values if checks.is_traced(self._values) else np.asarray(self._values)
        return self._replace(_pattern=pattern, _values=spread_values(values, pattern))


class GridCost(Cost):
    """What `jaxot.costs.grid` returns. It holds one value for each offset of its stencil."""


class SparseCost(Cost):
    """An n x m cost that equals `background` except on the entries of a sparse matrix.

    A stored value is the pair's true cost, zeros included, and may lie on either side of the
    background. A cost of `inf`, or of 1e30 and more, forbids the pair.

    Args:
        matrix: A BCOO, a BCSR or any `scipy.sparse` matrix. No pair may be stored twice.
        background: The cost of the pairs that `matrix` does not store.

    Examples:
        >>> import jaxot, scipy.sparse
        >>> print(jaxot.SparseCost(scipy.sparse.eye(2, 3), background=5).todense())
        [[1. 5. 5.]
         [5. 1. 5.]]
    """

    def __init__(self, matrix: Any, *, background: ArrayLike) -> None:
        if not formats.is_sparse(matrix):
            raise TypeError(
                f"matrix must be a BCOO, BCSR or scipy.sparse matrix, but is a "
                f"{type(matrix).__name__}. For a dense array use SparseCost.from_dense."
            )
        vars(self).update(vars(_from_sparse(matrix, background)))

    @classmethod
    @on_inputs_device
    def from_entries(
        cls,
        rows: ArrayLike,
        cols: ArrayLike,
        values: ArrayLike,
        *,
        shape: tuple[int, int],
        background: ArrayLike,
    ) -> "SparseCost":
        """The cost with `C[rows[k], cols[k]] = values[k]`. The entries keep their order.

        Traced indices work, but concrete ones get a faster layout.
        """
        i, j = check_indices("rows", rows), check_indices("cols", cols)
        if len(i) != len(j):
            raise ValueError(f"rows and cols must have the same length, not {len(i)} and {len(j)}.")
        entries = formats.Entries(i, j, checks.real_array("values", values), shape)
        return from_entries("rows and cols", entries, background, "values")

    @classmethod
    @on_inputs_device
    def from_dense(cls, C: ArrayLike, *, background: ArrayLike) -> "SparseCost":
        """The cost that stores the entries of `C` that differ from `background`.

        If either is traced that cannot be known, and every entry is stored.
        """
        if formats.is_sparse(C):
            raise TypeError("C is sparse. Use SparseCost(C, background=...).")
        dense = formats.check_matrix("C", checks.real_array("C", C))
        level = checks.scalar("background", background, checks.working_dtype(dense))
        if checks.is_traced(dense, level):
            rows, cols = np.indices(dense.shape).reshape(2, -1)
        else:
            dense = checks.to_numpy(dense)
            rows, cols = np.nonzero(dense != checks.to_numpy(level))
        entries = formats.Entries(rows, cols, dense[rows, cols], (dense.shape[0], dense.shape[1]))
        return from_entries("C", entries, level)


@on_inputs_device
def _from_sparse(matrix: object, background: ArrayLike) -> SparseCost:
    zeros_matter = checks.is_traced(background) or bool(np.any(checks.to_numpy(background) != 0))
    entries = formats.read_sparse("matrix", matrix, zeros_matter=zeros_matter)
    return from_entries("matrix", entries, background)


@plan_jit
def _mean(_: None, cost: Cost) -> jax.Array:
    pattern, values, total = cost._pattern, cost._values, float(math.prod(cost.shape))
    counts = pattern.counts(values.dtype)
    rest = jnp.where(pattern.covers_all(), 0, (total - counts.sum()) / total)
    stored = (jnp.where(counts > 0, values, 0) * (counts / total)).sum()
    return void(stored + rest * jnp.where(rest > 0, cost.background, 0), cost._fault != 0)


def assemble(
    pattern: Pattern, values: AnyArray, background: AnyArray, fault: Any = 0, needed: Any = None
) -> Any:
    """A cost from parts that are already checked."""
    fault = fault if isinstance(fault, jax.Array) else np.int32(fault)
    held = {"background": background, "_values": values, "_fault": fault, "_needed": needed}
    kind = GridCost if pattern.is_stencil else SparseCost
    return kind._assemble(_pattern=pattern, **checks.to_device(held | {"_distinct": np.False_}))


def from_entries(name: str, entries: formats.Entries, level: Any, data: str = "") -> SparseCost:
    """`name` and `data` are what errors call the indices and the values."""
    shape = check_shape(entries.shape)
    values, background = check_values(data or name, entries.values, level, len(entries.rows))
    if checks.is_traced(entries.rows, entries.cols) and len(values):
        indices = checks.to_device((entries.rows, entries.cols, entries.padding))
        pattern, fault = with_automatic_sharding(lambda *x: screen_traced(*x, shape), *indices)
        return assemble(pattern, values, background, fault)
    if not len(values):
        entries = entries._replace(rows=np.zeros(0, int), cols=np.zeros(0, int))
    formats.check_range(name, entries._replace(shape=shape))
    rows, cols = checks.to_numpy(entries.rows), checks.to_numpy(entries.cols)
    check_unique(name, rows, cols, shape[1])
    return assemble(_build_pattern(rows, cols, shape), values, background)


def check_cost(name: str, cost: Any) -> None:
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


def _build_pattern(rows: AnyArray, cols: AnyArray, shape: tuple[int, int]) -> EntryPattern:
    if checks.is_traced(rows, cols):
        return EntryPattern.traced(jnp.asarray(rows), jnp.asarray(cols), shape)
    return EntryPattern.concrete(np.array(rows, np.int32), np.array(cols, np.int32), shape)
