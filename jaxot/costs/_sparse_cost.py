"""Sparse costs: one background value, and the pairs that differ from it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.arrays import Flag, Pair
from jaxot._base.checks import AnyArray
from jaxot._base.programs import plan_jit
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import nan_if, substitute
from jaxot._jax.meshes import with_automatic_sharding
from jaxot._jax.placement import on_inputs_device
from jaxot._jax.xla import everywhere
from jaxot._operators.blocks.rule import Formula
from jaxot._operators.energy import CostRange
from jaxot._operators.matrix import CostMatrix
from jaxot._operators.sparse.chunks import of_any_degrees
from jaxot._operators.sparse.matrix import Rounding, SparseMatrix
from jaxot._operators.sparse.pattern import EntryPattern, Pattern
from jaxot._operators.sparse.rows import Values
from jaxot._operators.sparse.rule import StoredEntries
from jaxot._operators.sparse.sharded import shard_pattern, spread_values
from jaxot._platforms.choice import platform
from jaxot.costs import _formats as formats
from jaxot.costs._cost import Cost
from jaxot.costs._entry_checks import (
    as_given,
    check_indices,
    check_shape,
    check_unique,
    check_values,
    screen_traced,
)
from jaxot.costs._factor import Factor
from jaxot.costs._masks import UNMASKED
from jaxot.costs._sparse_arithmetic import (
    Inexact,
    scaled,
    summed,
    union_of_pairs,
    union_of_stencils,
)
from jaxot.costs._statistics import Summary, partial_mean

_Kind = TypeVar("_Kind", bound="BackgroundCost")

_OUT_OF_RANGE = (
    "This factor takes the costs out of range: they underflow, or reach 1e30, which forbids a pair."
)


class BackgroundCost(Cost):
    """`C[i, j]` is a stored value on the pairs of a pattern, and `background` on all others.

    Attributes:
        background: The cost of every pair that is not stored. `inf` forbids those pairs.
    """

    background: jax.Array
    _values: jax.Array  # one for each entry, or for each offset of a grid
    _pattern: Pattern
    _needed: jax.Array | None  # what `neighbors_needed` returns
    _rounding: Rounding  # how far the values may be from the exact costs of the caller's numbers

    _FIELDS = (
        "background",
        "_values",
        "_pattern",
        "_input_status",
        "_needed",
        "_distinct",
        "_rounding",
        "_masks",
    )

    # Whether no value is above the background. It is no part of the pytree, so it is lost as soon
    # as anything could have changed the values.
    _cheap = False

    _INSTEAD_OF_DENSE = "Read rows, cols and values"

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
        """The row of each stored entry.

        A cost with traced indices or `max_neighbors` may have unused entries, which have row `n`.
        """
        return self._read(lambda cost: cost._pattern.pairs()[0])

    @property
    def cols(self) -> jax.Array:
        """The column of each stored entry. An unused entry has column `m`."""
        return self._read(lambda cost: cost._pattern.pairs()[1])

    @property
    def values(self) -> jax.Array:
        """The cost `C[rows, cols]` of each stored entry, not its offset from the background."""
        return self._read(lambda cost: cost._pattern.entries(cost._values))

    @property
    def neighbors_needed(self) -> jax.Array | None:
        """For `costs.points` with a radius, the least `max_neighbors` that is enough, or None."""
        return self._needed

    def with_values(self, values: ArrayLike, background: ArrayLike | None = None) -> SparseCost:
        """The cost with `C[rows[k], cols[k]] = values[k]`, on the same pairs.

        Both arguments may be traced and differentiated. A grid lists all its pairs for this.

        Args:
            values: The new costs, `(nse,)`, in the order of `cost.values`.
            background: The new cost of all other pairs. None keeps the old one.

        Returns:
            A `SparseCost` that shares this cost's pattern, so no search is repeated.

        Examples:
            >>> import jaxot
            >>> cost = jaxot.costs.grid(3, radius=2)
            >>> print(cost.with_values(cost.values + 1, background=9).todense()[0])
            [1. 2. 9.]
        """
        pattern = self._pattern
        if not isinstance(pattern, EntryPattern):
            listed, sharding = pattern.listed(), pattern.sharding
            pattern = listed if sharding is None else shard_pattern(listed, sharding)
        assert isinstance(pattern, EntryPattern)
        values, background = check_values(
            "values", values, self.background if background is None else background, self.nse
        )
        held = checks.to_device(spread_values(values, pattern))
        fields = {"background": background, "_values": held, "_pattern": pattern, "_cheap": False}
        return SparseCost._assemble(**(vars(self) | fields | {"_rounding": as_given(held.dtype)}))

    def _matrix(self, dtype: np.dtype, counted: Pair) -> tuple[CostMatrix, CostRange, jax.Array]:
        pattern, background = self._pattern, self.background.astype(dtype)
        stored = pattern.mask(self._values.astype(dtype), lax.stop_gradient(background))
        is_valid, covers_all = background > -np.inf, pattern.covers_all()
        if pattern.is_stencil:
            has_not_underflowed = (background != 0) | (self.background == 0)
            is_valid &= everywhere(stored <= background) & has_not_underflowed
        if covers_all is not False:
            # If every pair is stored, the background is unused. Setting it to the highest cost
            # keeps it from widening the range, and leaves no entry above it.
            highest = lax.stop_gradient(pattern.mask(stored, -np.inf).max())
            background = jnp.where(covers_all, highest, background)
            stored = pattern.mask(stored, background)
        error = lax.stop_gradient(self._rounding.astype(dtype))
        cost_range = SparseMatrix(pattern, Values(stored, background), error).cost_range()
        invalid = ~(is_valid & (cost_range.lowest > -np.inf))
        # Stored NaN or -inf may stay: `energy` makes them finite, and replacing them takes a copy.
        values = Values(stored, substitute(background, invalid, 0))
        return SparseMatrix(pattern, values, error), cost_range, invalid

    def _transposed(self) -> Self:
        return self._replace(_pattern=self._pattern.T)

    def _dense(self) -> jax.Array:
        dense = jnp.full(self.shape, self.background)
        dense = dense.at[self.rows, self.cols].set(self.values.astype(dense.dtype), mode="drop")
        return jnp.where(self._input_status == 0, self._without_blanks(dense), jnp.nan)

    def _mean(self) -> jax.Array:
        return _mean(None, self)

    def _summarised(self, summary: Summary) -> tuple[jax.Array, jax.Array]:
        # Masked and blank points have no stored entries.
        dtype = self.background.dtype
        pairs = math.prod(x.sum().astype(dtype) for x in self._usable)
        counts = self._pattern.counts(dtype)
        unstored = jnp.where(self._pattern.covers_all(), 0, pairs - counts.sum())
        costs = jnp.append(self._values.astype(dtype), self.background)
        found = summary(costs[None], jnp.append(counts, unstored)[None] / pairs)
        return found, (self._input_status != 0) | (pairs == 0)

    def _scaled(self, factor: Factor) -> Self:
        term = Inexact(Values(self._values, self.background), self._rounding)
        ((values, background), rounding), invalid = scaled(self._dtype_with(), term, factor)
        checks.refuse_if(invalid, (term, factor), _OUT_OF_RANGE)
        with jax.ensure_compile_time_eval():
            status = jnp.maximum(self._input_status, status_if(invalid, Status.INVALID_INPUT))
        return self._replace(
            _values=values, background=background, _rounding=rounding, _input_status=status
        )

    def _plus(self, other: Cost) -> Cost:
        return _sum(self, other) if isinstance(other, BackgroundCost) else other._plus(self)

    def _formula(self, dtype: np.dtype, counted: Pair) -> tuple[Formula[Any], jax.Array]:
        matrix, _, invalid = self._matrix(dtype, counted)
        assert isinstance(matrix, SparseMatrix)
        return StoredEntries.of(matrix), invalid | (self._input_status != 0)

    def _has_two_clouds(self, counted: jax.Array) -> Flag:
        return self._distinct

    def _zeros_are_exact(self, counted: jax.Array) -> Flag:
        """With an absolute error and costs of both signs, a 0 may be one that cancelled."""
        return (self._rounding.least == 0) | (self._rounding.absolute == 0)

    def _sharded(self, sharding: NamedSharding) -> Self:
        pattern = shard_pattern(self._pattern, sharding)
        if not isinstance(pattern, EntryPattern):
            return self._replace(_pattern=pattern)
        values = self._values if checks.is_traced(self._values) else checks.to_numpy(self._values)
        return self._replace(_pattern=pattern, _values=spread_values(values, pattern))

    def _padded(self, size: int) -> Self | None:
        """Every row and column gets room for `width` entries, so only `size` sets the shapes."""
        pattern = self._pattern
        if pattern.is_stencil:
            return None
        rows, cols, values = map(checks.to_numpy, (*pattern.pairs(), self._values))
        rows, cols, values = (x[rows < pattern.shape[0]] for x in (rows, cols, values))
        width = platform().most_padded_width
        if max(np.bincount(x, minlength=1).max() for x in (rows, cols)) > width:
            return None
        background = checks.to_numpy(self.background)
        if len(values) == math.prod(pattern.shape) and background > -np.inf:
            background = values.max().astype(background.dtype)  # as `_matrix` sets an unused one
        shape, nse = (size, size), size * width
        rows, cols, values = (
            np.append(x, np.full(nse - len(x), fill, x.dtype))
            for x, fill in ((rows, size), (cols, size), (values, 0))
        )
        by_row = of_any_degrees(rows, cols, shape, width)
        by_col = of_any_degrees(cols, rows, shape, width)
        lists = checks.to_device(rows), checks.to_device(cols)
        return self._replace(
            _pattern=EntryPattern(*lists, by_row, by_col, shape, nse, True, pattern.is_cheap),
            _values=checks.to_device(values),
            background=checks.to_device(background),
            _needed=None,
            _masks=self._padded_masks(size),
        )

    @property
    def _sharding(self) -> NamedSharding | None:
        return self._pattern.sharding

    @property
    def _domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._pattern.domains

    @property
    def _own_dtype(self) -> np.dtype | None:
        return None if self._pattern.is_stencil else self._values.dtype

    @property
    def _is_batch(self) -> bool:
        return bool(jnp.ndim(self.background))

    def _proven(self) -> Self:
        """If no value is above the background, a program can leave out the code for such values."""
        if self._cheap and isinstance(self._pattern, EntryPattern):
            return self._replace(_pattern=replace(self._pattern, is_cheap=True))
        return self

    def _read(self, function: Callable[[Self], jax.Array]) -> jax.Array:
        """`function(self)`. A sharded cost leaves the result's sharding to the compiler."""
        return function(self) if self._sharding is None else with_automatic_sharding(function, self)


class GridCost(BackgroundCost):
    """A truncated distance on a grid, as `jaxot.costs.grid` returns it for a `radius`.

        C[i, j] = min(|x[i] - x[j]|, radius) ** p

    It holds a *stencil*: one value for each offset `x[j] - x[i]` within the radius. It lists its
    pairs only when `rows`, `cols`, `values`, `with_values` or `todense` needs them.

    Attributes:
        background: `radius ** p`, the cost of every pair outside the stencil.

    Examples:
        >>> import jaxot
        >>> jaxot.costs.grid(3, radius=2)
        GridCost(shape=(3, 3), nse=7, background=4.0)
    """

    def _check_dtype(self, dtype: np.dtype) -> None:
        top = checks.on_host(self.background)
        if top is not None and 0 < top < np.finfo(dtype).tiny:
            raise ValueError(f"This grid's costs underflow the weights' {dtype}. Lower p.")


class SparseCost(BackgroundCost):
    """An n x m cost that equals `background` except on the entries of a sparse matrix.

        C[i, j] = matrix[i, j]     if the matrix stores that pair
        C[i, j] = background       otherwise

    A stored value is the pair's true cost, zeros included, and may lie on either side of the
    background. A cost of `inf`, or of 1e30 and more, forbids the pair.

    Args:
        matrix: A BCOO, a BCSR or any `scipy.sparse` matrix. No pair may be stored twice.
        background: The cost of the pairs that `matrix` does not store.

    Attributes:
        background: The cost of every pair that is not stored. `inf` forbids those pairs.

    Examples:
        >>> import jaxot, scipy.sparse
        >>> print(jaxot.SparseCost(scipy.sparse.eye(2, 3), background=5).todense())
        [[1. 5. 5.]
         [5. 1. 5.]]

    References:
        - Song and Zhou, Section 4.1, for a kernel that is rank one plus sparse.
    """

    def __init__(self, matrix: object, *, background: ArrayLike) -> None:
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
    ) -> SparseCost:
        """The cost with `C[rows[k], cols[k]] = values[k]`. The entries keep their order.

        Args:
            rows: The row of each stored pair, `(nse,)`. Indices may be traced, but concrete ones
                get a faster layout.
            cols: The column of each, `(nse,)`. No pair may be stored twice.
            values: The cost of each, `(nse,)`.
            shape: `(n, m)`.
            background: The cost of all other pairs.

        Returns:
            A `SparseCost`, differentiable in `values` and `background`.

        Examples:
            >>> import jaxot
            >>> build = jaxot.SparseCost.from_entries
            >>> print(build([0, 1], [2, 0], [1, 3], shape=(2, 3), background=5).todense())
            [[5. 5. 1.]
             [3. 5. 5.]]
        """
        i, j = check_indices("rows", rows), check_indices("cols", cols)
        if len(i) != len(j):
            raise ValueError(f"rows and cols must have the same length, not {len(i)} and {len(j)}.")
        entries = formats.Entries(i, j, checks.real_array("values", values), shape)
        return from_entries("rows and cols", entries, background, "values")

    @classmethod
    @on_inputs_device
    def from_dense(cls, C: ArrayLike, *, background: ArrayLike) -> SparseCost:
        """The cost that stores the entries of `C` that differ from `background`.

        If either argument is traced, every entry is stored.

        Args:
            C: The matrix, `(n, m)`.
            background: The value that most of `C` has.

        Returns:
            A `SparseCost` equal to `C`, whose products take time O(nse + n + m).

        Examples:
            >>> import jaxot
            >>> jaxot.SparseCost.from_dense([[0, 5, 5], [5, 1, 5]], background=5)
            SparseCost(shape=(2, 3), nse=2, background=5.0)
        """
        if formats.is_sparse(C):
            raise TypeError("C is sparse. Use SparseCost(C, background=...).")
        dense = formats.check_matrix("C", checks.real_array("C", C))
        checked_background = checks.scalar("background", background, checks.working_dtype(dense))
        if checks.is_traced(dense, checked_background):
            rows, cols = np.indices(dense.shape).reshape(2, -1)
            values = dense.ravel()
        else:
            dense = checks.to_numpy(dense)
            rows, cols = np.nonzero(dense != checks.to_numpy(checked_background))
            values = dense[rows, cols]
        entries = formats.Entries(rows, cols, values, (dense.shape[0], dense.shape[1]))
        return from_entries("C", entries, checked_background)


@on_inputs_device
def _from_sparse(matrix: object, background: ArrayLike) -> SparseCost:
    zeros_matter = checks.is_traced(background) or bool(np.any(checks.to_numpy(background) != 0))
    entries = formats.read_sparse("matrix", matrix, zeros_matter=zeros_matter)
    return from_entries("matrix", entries, background)


@plan_jit
def _mean(_: None, cost: BackgroundCost) -> jax.Array:
    mean, invalid = cost._summarised(partial_mean)
    return nan_if(mean[0], invalid)


@on_inputs_device
def _sum(first: BackgroundCost, second: BackgroundCost) -> BackgroundCost:
    """A `GridCost` for two stencils of one grid, and otherwise a `SparseCost`."""
    costs, fields = (first, second), first._joined_with(second)
    if stencil := union_of_stencils(first._pattern, second._pattern):
        union, stored = stencil, [cost._values for cost in costs]
    else:
        rows, cols = first._replace(**fields)._masks
        union = union_of_pairs(first._pattern, second._pattern, (rows.is_usable, cols.is_usable))
        stored = [cost.values for cost in costs]
    ours, theirs = (
        Inexact(Values(x, cost.background), cost._rounding)
        for x, cost in zip(stored, costs, strict=True)
    )
    own = [x for x, cost in zip(stored, costs, strict=True) if cost._own_dtype is not None]
    (values, background), rounding = summed(
        checks.working_dtype(*own), (ours, theirs), union.places
    )
    kind = GridCost if stencil else SparseCost
    with jax.ensure_compile_time_eval():
        distinct = first._distinct | second._distinct
        searches = [cost._needed for cost in costs if cost._needed is not None]
        needed = functools.reduce(jnp.maximum, searches) if searches else None
    found = assemble(kind, union.pattern, values, background, needed=needed)._replace(
        **fields, _rounding=rounding, _distinct=distinct, _cheap=first._cheap and second._cheap
    )
    sharding = first._sharding or second._sharding
    return found if sharding is None or checks.is_traced(union) else found._sharded(sharding)


def assemble(
    kind: type[_Kind],
    pattern: Pattern,
    values: AnyArray,
    background: AnyArray,
    input_status: jax.Array | int = 0,
    needed: jax.Array | None = None,
) -> _Kind:
    """A cost from parts that are already checked."""
    held = {
        "background": background,
        "_values": values,
        "_input_status": input_status
        if isinstance(input_status, jax.Array)
        else np.int32(input_status),
        "_needed": needed,
        "_distinct": np.False_,
        "_rounding": as_given(values.dtype),
    }
    return kind._assemble(_pattern=pattern, _masks=UNMASKED, **checks.to_device(held))


def from_entries(
    name: str, entries: formats.Entries, background: object, data: str = ""
) -> SparseCost:
    """Check entries, and make their cost. Errors call the indices `name` and the values `data`."""
    shape = check_shape(entries.shape)
    values, background = check_values(data or name, entries.values, background, len(entries.rows))
    if checks.is_traced(entries.rows, entries.cols) and len(values):
        indices = checks.to_device((entries.rows, entries.cols, entries.padding))
        pattern, input_status = with_automatic_sharding(
            lambda *x: screen_traced(*x, shape), *indices
        )
        return assemble(SparseCost, pattern, values, background, input_status)
    if not len(values):
        entries = entries._replace(rows=np.zeros(0, int), cols=np.zeros(0, int))
    formats.check_range(name, entries._replace(shape=shape))
    check_unique(name, np.asarray(entries.rows), np.asarray(entries.cols), shape[1])
    rows, cols = (np.array(x, np.int32) for x in (entries.rows, entries.cols))
    return assemble(SparseCost, EntryPattern.concrete(rows, cols, shape), values, background)
