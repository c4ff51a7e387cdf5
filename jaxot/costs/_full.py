"""Full costs: every pair has a cost of its own, which is computed when it is needed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn, Self

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.arrays import Flag, Pair
from jaxot._base.checks import AnyArray
from jaxot._base.labels import labels_of
from jaxot._base.programs import plan_jit
from jaxot._base.tangents import nan_if, substitute
from jaxot._jax.placement import on_inputs_device
from jaxot._jax.xla import opaque
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.blocks.rule import Formula, Points, Rule
from jaxot._operators.energy import FORBIDDEN_COST, CostRange
from jaxot._operators.matrix import CostMatrix
from jaxot.costs import _formats as formats
from jaxot.costs._cost import Cost
from jaxot.costs._entry_checks import check_costs
from jaxot.costs._factor import Factor
from jaxot.costs._from_scaled import FromScaled
from jaxot.costs._from_sum import FromSum
from jaxot.costs._geometry import Geometry
from jaxot.costs._masks import UNMASKED
from jaxot.costs._source import FromMatrix, FromRule, Source, Usable
from jaxot.costs._statistics import Summary

# Two clouds count as the same if they differ by at most this share of their spread, because two
# builders may have rounded one cloud differently.
_SAME_POINTS = 1e-2


def _only_if_sparse(name: str) -> property:
    def refuse(_: object) -> NoReturn:
        raise AttributeError(
            f"FullCost has no {name}. A full cost lists no entries: use todense(), or build the "
            "cost with a radius."
        )

    return property(refuse, doc="Only sparse costs have this.")


class FullCost(Cost):
    """An n x m cost with a value of its own for every pair, and no background.

    `costs.points`, `costs.grid`, `costs.cosine` and `costs.graph` return one when they have no
    radius, as do `costs.pairwise` and `costs.dense`. Those of `graph` and `dense` hold a matrix.
    The others hold only their inputs, and compute the costs a block of rows at a time.

    Examples:
        >>> import jaxot
        >>> cost = jaxot.costs.points([0.0, 1.0], [0.0, 3.0])
        >>> print(cost.todense()[0], cost.mean())
        [0. 9.] 3.5
    """

    # Transposing only flips `_pairs.transposed`. The source stays, so `C` and `C.T` round alike.
    _source: Source
    _pairs: AllPairs
    _hides_difference: jax.Array  # whether x and y may differ in digits that the dtype has lost

    _FIELDS = ("_source", "_pairs", "_input_status", "_masks", "_hides_difference")
    _INSTEAD_OF_DENSE = "Use fewer points"

    # These raise an error that explains the missing radius.
    background, nse, rows, cols, values = map(
        _only_if_sparse, ("background", "nse", "rows", "cols", "values")
    )

    def with_values(self, values: ArrayLike, background: ArrayLike | None = None) -> NoReturn:
        """Raise TypeError: only a sparse cost lists values. Build a full cost again instead."""
        raise TypeError("A full cost lists no values. Build it again, or use costs.dense(C).")

    def __repr__(self) -> str:
        return f"FullCost(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, m)`."""
        return self._pairs.shape

    def _transposed(self) -> Self:
        return self._replace(_pairs=self._pairs.T)

    def _dense(self) -> jax.Array:
        return _dense(None, self)

    @on_inputs_device
    def _mean(self) -> jax.Array:
        cost = self._as_built
        known = cost._source.known_mean(cost._usable_or_all)
        return _mean(None, cost) if known is None else known

    def _summarised(self, summary: Summary) -> tuple[jax.Array, jax.Array]:
        cost = self._as_built
        rows, cols = opaque(cost._usable)
        found, invalid = cost._source.summarised(
            summary, cost._pairs, cost._usable_or_all, (rows, cols)
        )
        return found, invalid | (cost._input_status != 0) | ~(rows.any() & cols.any())

    def _scaled(self, factor: Factor) -> Self:
        return self._replace(_source=FromScaled(self._source, factor))

    def _plus(self, other: Cost) -> Cost:
        if self._pairs.transposed:
            return self.T._plus(other.T).T
        # The weights may have a grid's shape if a term is on that grid, and none is on another.
        grids = {cost._domains[0] for cost in (self, other) if len(cost._domains[0]) > 1}
        pairs = AllPairs(
            self.shape,
            grid=grids.pop() if len(grids) == 1 else None,
            sharding=self._sharding or other._sharding,
        )
        source = FromSum(self._source, other)
        return self._replace(_source=source, _pairs=pairs, **self._joined_with(other))

    def _formula(self, dtype: np.dtype, counted: Pair) -> tuple[Formula[Any], jax.Array]:
        matrix, invalid = self._matrix_from_source(dtype, counted)
        blocks = matrix.by_pair()
        assert isinstance(blocks, BlockMatrix)
        return blocks.formula, invalid

    def _sharded(self, sharding: NamedSharding) -> Self:
        if self._sharding is not None:
            raise ValueError("cost is already sharded. Shard the original cost instead.")
        return self._replace(_pairs=replace(self._pairs, sharding=sharding))

    @property
    def _sharding(self) -> NamedSharding | None:
        return self._pairs.sharding

    @property
    def _as_built(self) -> Self:
        """The cost with any transposition undone, so that its rows are the source's x."""
        return self.T if self._pairs.transposed else self

    @property
    def _usable_or_all(self) -> Usable:
        return self._masks[0].is_usable, self._masks[1].is_usable

    def _matrix_from_source(self, dtype: np.dtype, counted: Pair) -> tuple[CostMatrix, jax.Array]:
        if self._pairs.transposed:
            matrix, invalid = self.T._matrix_from_source(dtype, counted[::-1])
            return matrix.T, invalid
        matrix, invalid = self._source.matrix(self._pairs, dtype, self._usable_or_all, counted)
        return matrix, invalid | (self._input_status != 0)

    def _matrix(self, dtype: np.dtype, counted: Pair) -> tuple[CostMatrix, CostRange, jax.Array]:
        matrix, invalid = self._matrix_from_source(dtype, counted)
        cost_range = matrix.cost_range(counted)
        # No cost may be NaN or -inf. A distance must not overflow into a forbidden pair either.
        fits = cost_range.lowest > -np.inf if matrix.may_forbid else cost_range.top < FORBIDDEN_COST
        return matrix, cost_range, invalid | ~fits

    def _for_certificate(self) -> Self:
        return self._replace(_source=self._source.for_certificate())

    def _padded(self, size: int) -> Self | None:
        source = self._source.padded(size) if self._pairs.sharding is None else None
        if source is None:
            return None
        pairs = replace(self._pairs, shape=(size, size))
        return self._replace(_source=source, _pairs=pairs, _masks=self._padded_masks(size))

    def _masked(self, keep_rows: AnyArray | None, keep_cols: AnyArray | None) -> Self:
        kept = (keep_cols, keep_rows) if self._pairs.transposed else (keep_rows, keep_cols)
        return super()._masked(keep_rows, keep_cols)._replace(_source=self._source.only(kept))

    def _self_costs(self) -> tuple[Cost, Cost] | None:
        sources = self._source.within()
        if sources is None:
            return None
        rows, cols = sources[::-1] if self._pairs.transposed else sources

        def within(source: Source, side: int) -> Cost:
            n, masks = self.shape[side], self._masks[side]
            pairs = AllPairs((n, n), symmetric=source.is_distance, sharding=self._pairs.sharding)
            return self._replace(_source=source, _pairs=pairs, _masks=(masks, masks))

        return within(rows, 0), within(cols, 1)

    def _zeros_are_exact(self, counted: jax.Array) -> Flag:
        return ~self._hides_difference & self._source.zeros_are_exact(counted)

    def _geometry(self, most_dimensions: int) -> Geometry | None:
        status, hides = checks.known(self._input_status), checks.known(self._hides_difference)
        if self._sharding is not None or status is None or hides is None or status != 0:
            return None
        found = self._source.geometry(self._as_built._usable_or_all, most_dimensions)
        if found is None:
            return None
        found = found._replace(equal_means_equal=found.equal_means_equal and not hides)
        return found._replace(x=found.y, y=found.x) if self._pairs.transposed else found

    def _has_columns_of(self, other: Cost) -> bool:
        if not isinstance(other, FullCost):
            return True
        if type(other._source.unscaled) is not type(self._source.unscaled):
            return True
        ours, theirs = (
            x._source.unscaled.sides_on_host()[not x._pairs.transposed] for x in (self, other)
        )
        if ours is None or theirs is None:
            return True
        if ours.shape != theirs.shape:
            return False
        # A builder may have moved the origin. Masked points may be NaN.
        ours, theirs = (np.nan_to_num(x.astype(float) - x[:1]) for x in (ours, theirs))
        return bool(np.abs(ours - theirs).max() <= _SAME_POINTS * np.abs(ours).max())

    def _has_two_clouds(self, counted: jax.Array) -> Flag:
        return self._source.has_two_clouds(counted)

    @property
    def _distinct(self) -> Flag:  # type: ignore[override]
        """Only for a sum that lacks self costs, and so would otherwise serve as its own."""
        if self._source.within() is not None or self.shape[0] != self.shape[1]:
            return False
        with jax.ensure_compile_time_eval():
            return self._has_two_clouds(self._usable[0])

    def _has_one_cloud(self) -> bool:
        return self._pairs.symmetric or self._source.has_one_cloud()

    @property
    def _domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._pairs.domains

    @property
    def _own_dtype(self) -> np.dtype | None:
        return self._source.dtype

    @property
    def _is_computed(self) -> bool:
        return self._source.is_computed

    @property
    def _is_distance(self) -> bool:
        return self._source.is_distance

    @property
    def _is_batch(self) -> bool:
        return bool(np.ndim(self._input_status))


def full_cost(
    source: Source, pairs: AllPairs, hides_difference: AnyArray | bool = False
) -> FullCost:
    """A `FullCost` on the device, from a source that is already checked."""
    # JAX may alias a NumPy buffer, which its owner is free to overwrite.
    source = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, source)
    hides = np.bool_(hides_difference) if isinstance(hides_difference, bool) else hides_difference
    held = checks.to_device(
        {"_source": source, "_input_status": np.int32(0), "_hides_difference": hides}
    )
    return FullCost._assemble(**held, _pairs=pairs, _masks=UNMASKED)


def from_rule(rule: Rule[Points], x: Points, y: Points, dtype: np.dtype) -> FullCost:
    """The cost `rule(x, y)`, which computes in `dtype` unless the weights are wider."""
    n, m = (len(jax.tree.leaves(points)[0]) for points in (x, y))
    return full_cost(FromRule(Formula(x, y, rule), dtype), AllPairs((n, m)))


@on_inputs_device
def dense(C: ArrayLike) -> FullCost:
    """The cost that a matrix gives: moving unit mass from i to j costs `C[i, j]`.

    Args:
        C: The costs, `(n, m)`. `inf`, or 1e30 and more, forbids a pair. A DataFrame's labels are
            checked against those of the weights.

    Returns:
        An n x m `FullCost` that holds `C`, and is differentiable in its entries.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.dense([[0, 1], [2, 5]]).mean())
        2.0
    """
    if formats.is_sparse(C):
        raise TypeError("C is sparse. Use SparseCost(C, background=...).")
    matrix = formats.check_matrix("C", checks.real_array("C", C))
    if not matrix.size:
        raise ValueError(
            f"C has shape {matrix.shape}, but a side cannot be empty. For an assignment with "
            "nothing to match, pad that side and mask it."
        )
    check_costs("C", matrix)
    matrix = checks.cast(matrix, checks.working_dtype(matrix))
    cost = full_cost(FromMatrix(matrix), AllPairs((matrix.shape[0], matrix.shape[1])))
    return cost._replace(_labels=(labels_of(C, "index"), labels_of(C, "columns")))


@plan_jit
def _dense(_: None, cost: FullCost) -> jax.Array:
    matrix, invalid = cost._matrix_from_source(cost._dtype_with(), cost._usable)
    costs = matrix.dense()
    if cost._source.is_distance:  # rounding may have made a distance negative
        costs = substitute(costs, costs < 0, 0)
    return nan_if(cost._without_blanks(costs), invalid)


@plan_jit
def _mean(_: None, cost: FullCost) -> jax.Array:
    rows, cols = opaque(cost._usable)
    mean, invalid = cost._source.mean(cost._pairs, cost._usable_or_all, (rows, cols))
    return nan_if(mean, invalid | (cost._input_status != 0) | ~(rows.any() & cols.any()))
