"""A full cost whose entries a rule computes, a block of rows at a time.

A function of the entries is again such a matrix. That includes the Gibbs kernel, so every block of
a kernel, whether it is then stored, multiplied, sampled or cut into tiles, comes from `gibbs`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, epsilon, matmul
from jaxot._base.records import record, static
from jaxot._jax.batching import when
from jaxot._jax.xla import hidden_from_triton
from jaxot._operators.blocks import gibbs
from jaxot._operators.blocks.arithmetic import Scaled
from jaxot._operators.blocks.kernel import RecomputedKernel, StoredKernel
from jaxot._operators.blocks.pattern import HEADROOM, AllPairs, batch_headroom
from jaxot._operators.blocks.rule import Formula, GivenEntries, picked
from jaxot._operators.energy import FORBIDDEN_COST, CostRange, Maxima, Scale, finite, rescaled
from jaxot._operators.kernel import Kernel
from jaxot._operators.matrix import GAP_RATIO, CostMatrix, span_below_gap
from jaxot._platforms.choice import platform

_Reduced = TypeVar("_Reduced")
_Arrays = tuple[jax.Array, ...]

_ENCLOSURE_WIDTH = 8  # bounding a cost's error takes about this many times as many numbers
_FEW = 16  # `evenly_spread` finds up to this many points without a loop
# Beyond its own error bound, C may differ from C.T by the first share of `C - min(C)`, plus the
# second of `|C|`. The caller may have rounded a matrix while computing it.
_ASYMMETRY, _ASYMMETRY_OF_SIZE = 1e-4, 1e-6


@record
class _EntryMap:
    """`function(C[i, j], *row[i], *col[j], *scalars)`, which is symmetric in `row` and `col`."""

    function: Callable[..., jax.Array] = static()
    row: _Arrays = ()
    col: _Arrays = ()
    scalars: _Arrays = ()


class BlockInputs(NamedTuple):
    """What a block needs of its rows, or of its columns. The first axis runs over them."""

    points: object
    vectors: list[_Arrays]  # for each of the matrix's `maps`


@record
class BlockMatrix(CostMatrix):
    """A formula's costs, or a bound on them, passed through some entrywise `maps` in turn."""

    pattern: AllPairs
    formula: Formula[Any]
    maps: tuple[_EntryMap, ...] = ()
    bound: Literal["lower", "upper"] | None = static(default=None)  # one of the rule's `enclosure`
    stores_kernel: bool = static(default=False)  # `full_matrix` decides this

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> Self:
        pattern = replace(self.pattern, shape=self.shape[::-1])
        formula = self.formula if pattern.symmetric else self.formula.T
        maps = tuple(replace(x, row=x.col, col=x.row) for x in self.maps)
        return replace(self, pattern=pattern, formula=formula, maps=maps)

    @property
    def may_forbid(self) -> bool:
        return self.formula.rule.may_forbid

    @property
    def is_symmetric(self) -> bool:
        return self.pattern.symmetric

    @property
    def is_plain(self) -> bool:
        """Whether the entries are the rule's own, so that the rule's shortcuts hold."""
        return not self.maps and self.bound is None

    @property
    def batch_room(self) -> int:
        pairs = math.prod(self.shape) if self.stores_kernel else platform().block_numbers
        return max(platform().batch_pairs // pairs, 1) * jax.device_count()

    def kernel(self, cost_range: CostRange) -> Kernel:
        return (StoredKernel if self.stores_kernel else RecomputedKernel)(self, self.T, cost_range)

    # Blocks

    @property
    def rows(self) -> BlockInputs:
        return BlockInputs(self.formula.x, [x.row for x in self.maps])

    @property
    def cols(self) -> BlockInputs:
        return BlockInputs(self.formula.y, [x.col for x in self.maps])

    def between(self, rows: BlockInputs, cols: BlockInputs) -> jax.Array:
        """The block of some `rows` and some `cols`. A `GivenEntries` needs all of its columns."""
        rule = self.formula.rule
        if self.bound is None:
            block = rule(rows.points, cols.points)
        else:
            lower, upper = rule.enclosure(rows.points, cols.points)
            block = lower if self.bound == "lower" else upper
        block = hidden_from_triton(block)
        for entry_map, row, col in zip(self.maps, rows.vectors, cols.vectors, strict=True):
            by_row, by_col = (x[:, None] for x in row), (x[None] for x in col)
            block = entry_map.function(block, *by_row, *by_col, *entry_map.scalars)
        return block

    def block(self, rows: BlockInputs) -> jax.Array:
        return self.between(rows, self.cols)

    def block_at(self, indices: jax.Array) -> jax.Array:
        return self.block(picked(self.rows, indices))

    def by_rows(
        self, reduce: Callable[..., _Reduced], *vectors: object, headroom: int | None = None
    ) -> _Reduced:
        """`reduce(block, *vectors)` for each block of rows, with those rows of the `vectors`.

        A block is sized to leave memory for `headroom` numbers for each of its pairs. By default
        that is enough for the derivatives of a batch.
        """
        numbers = self._numbers_per_row(headroom)
        return self.pattern.map_rows(
            lambda some: reduce(self.block(some[0]), *some[1]), (self.rows, vectors), numbers
        )

    def _numbers_per_row(self, headroom: int | None) -> int:
        width = self.formula.rule.width * (1 if self.bound is None else _ENCLOSURE_WIDTH)
        numbers = self.shape[1] * max(width, headroom or HEADROOM)
        return numbers * (1 if headroom else batch_headroom(self.shape))

    # Products

    def times(self, x: jax.Array) -> jax.Array:
        formula = self.formula
        factors = formula.rule.factors(formula.x, formula.y) if self.is_plain else None
        if factors is None:
            return self.by_rows(lambda block: matmul(block, x))
        return matmul(factors[0], matmul(x, factors[1]))

    def gibbs_times(
        self, scale: Scale, frames: Pair, x: jax.Array, multiplier: Self | None = None
    ) -> jax.Array:
        K = self.gibbs(scale, frames)
        if multiplier is None:
            return K.times(x)
        return K.by_rows(
            lambda block, rows: gibbs.priced_times(block, multiplier.block(rows), x),
            multiplier.rows,
        )

    def c_transform(self, g: jax.Array, scale: Scale | None = None) -> jax.Array:
        matrix = self if scale is None else self.energies(scale)
        least: jax.Array = matrix.by_rows(lambda block: (block - g[None]).min(1), headroom=1)
        return least

    # Entries

    def at(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        def one(row: jax.Array, col: jax.Array) -> jax.Array:
            pair = self._submatrix(row[None], col[None])
            if self.bound is None:
                cost = pair.formula.rule.alone(pair.formula.x, pair.formula.y)
                pair = replace(pair, formula=GivenEntries.of(cost[None, None]))
            return pair.block(pair.rows)[0, 0]

        return jax.vmap(one)(rows, cols)

    def diagonal(self) -> jax.Array:
        return self.along(lax.iota(np.int32, self.shape[0]))

    def rows_at(self, rows: jax.Array) -> jax.Array:
        some = replace(self.pattern, shape=(len(rows), self.shape[1]), sharding=None)
        return some.map_rows(self.block, picked(self.rows, rows), self._numbers_per_row(None))

    def row_reader(self) -> Callable[[jax.Array], jax.Array]:
        return lambda i: self.block_at(i[None])[0]

    def dense(self, headroom: int | None = None) -> jax.Array:
        if headroom is None and self.formula.rule.width == 1 and self.pattern.sharding is None:
            return self.block(self.rows)  # which XLA can fuse into whatever reads it
        whole: jax.Array = self.by_rows(lambda block: block, headroom=headroom)
        return whole

    def cost_range(self, counted: Pair) -> CostRange:
        held = lax.stop_gradient(self)
        formula = held.formula
        if not self.maps and (known := formula.rule.cost_range(formula.x, formula.y, counted)):
            return known

        def maxima(costs: jax.Array, rows: jax.Array) -> Maxima:
            return Maxima.along(costs, 1, rows[:, None] & counted[1][None])

        by_row = held.by_rows(maxima, counted[0])
        return CostRange.of(Maxima(*(jnp.where(jnp.isnan(x), np.inf, x).max() for x in by_row)))

    def sampled_costs(self, counted: Pair) -> jax.Array:
        most = platform().most_sampled_points
        sample = self._submatrix(*(evenly_spread(x, min(len(x), most)) for x in counted))
        return sample.block(sample.rows).ravel()

    def ordinary_span(
        self, cost_range: CostRange, counted: Pair, least_gap: jax.Array
    ) -> jax.Array:
        if not self.may_forbid:
            return cost_range.span  # a large distance is never meant to forbid its pair
        found = span_below_gap([self.sampled_costs(counted)], cost_range, least_gap)
        # The sample may have missed the highest costs.
        return jnp.where(
            GAP_RATIO * found >= cost_range.span, cost_range.span, jnp.maximum(found, 0)
        )

    def is_asymmetric(self, cost_range: CostRange, reg: jax.Array) -> Flag:
        if self.pattern.symmetric:
            return False
        # This replaces the cost of a forbidden pair, and is well above every allowed one.
        ceiling = cost_range.highest + jnp.abs(cost_range.highest) + cost_range.span + reg

        def exceeds(own: jax.Array, other: jax.Array) -> jax.Array:
            """How many `C[i, j]` exceed `C[j, i]` in each row. Row j tests for the opposite."""
            own, other = jnp.minimum(own, ceiling), jnp.minimum(other, ceiling)
            size = jnp.abs(own) + jnp.minimum(cost_range.span, reg)
            slack = _ASYMMETRY * jnp.abs(own - cost_range.lowest) + _ASYMMETRY_OF_SIZE * size
            # A lower bound of -inf means that the error is unknown, which excuses no difference.
            return jnp.where((own - other > slack) | (own == -np.inf), np.float32(1), 0).sum(1)

        def differ(ours: Self, theirs: Self) -> jax.Array:
            counts = ours.by_rows(lambda own, cols: exceeds(own, theirs.block(cols)), theirs.rows)
            return counts.sum() > 0

        # Bounding the errors takes far longer than computing the costs, and is rarely needed.
        seems_asymmetric, (lower, upper) = differ(self, self.T), self.enclosure()
        return when(seems_asymmetric, lambda: differ(lower, upper.T), seems_asymmetric)

    def fingerprint(self) -> object:
        return self.formula, self.maps

    # Enclosure

    def enclosure(self) -> tuple[Self, Self]:
        return replace(self, bound="lower"), replace(self, bound="upper")

    def rounding(self, potentials: Pair) -> Pair:
        """The costs that a point uses are about the size of its potential."""
        (f, g), formula = potentials, self.formula
        by_row, by_col = formula.rule.rounding(formula.x), formula.rule.rounding(formula.y)
        return epsilon(f) * jnp.abs(f) + by_row, epsilon(g) * jnp.abs(g) + by_col

    @property
    def rounds_alike(self) -> bool:
        return self.formula.rule.rounds_alike

    # Derived matrices

    def map(
        self,
        function: Callable[..., jax.Array],
        row: _Arrays = (),
        col: _Arrays = (),
        scalars: _Arrays = (),
    ) -> Self:
        """`function(C[i, j], *row[i], *col[j], *scalars)`."""
        return replace(self, maps=(*self.maps, _EntryMap(function, row, col, scalars)))

    def energies(self, scale: Scale) -> Self:
        function = gibbs.energies if self.may_forbid else gibbs.allowed_energies
        return self.map(function, scalars=tuple(scale))

    def gibbs(self, scale: Scale, frames: Pair) -> Self:
        """The kernel `2 ** (F[i] + G[j] - energy[i, j])`, for the frames `(F, G)`."""
        return self.energies(scale).map(gibbs.kernel_entries, (frames[0],), (frames[1],))

    def less(self, reference: jax.Array | Literal[0]) -> Self:
        if isinstance(reference, jax.Array):
            return self.map(finite, scalars=(reference,))
        return self.map(_zero_if_forbidden) if self.may_forbid else self

    def in_units(self, unit: jax.Array) -> Self:
        formula = self.formula
        if scaled := formula.rule.in_units(formula.x, formula.y, unit):
            return replace(self, formula=scaled)
        return self.map(rescaled, scalars=(1 / unit,))

    def scaled(self, factor: jax.Array, error: jax.Array) -> Self:
        """`factor * C`, for a matrix that `is_plain` and a factor with this relative `error`."""
        return replace(self, formula=Scaled.of(self.formula, factor, error))

    def shifted(self, offsets: Pair) -> Self:
        return self.map(less_offsets, (offsets[0],), (offsets[1],))

    def by_pair(self) -> Self:
        """Unsharded, because its users pick single rows and pairs by index."""
        return replace(self, pattern=replace(self.pattern, sharding=None))

    def without_known_symmetry(self) -> Self:
        return replace(self, pattern=replace(self.pattern, symmetric=False))

    def with_columns(self, cols: BlockInputs, count: int) -> "BlockMatrix":
        """The same rows against `count` other columns."""
        maps = tuple(replace(x, col=col) for x, col in zip(self.maps, cols.vectors, strict=True))
        pattern = replace(self.pattern, shape=(self.shape[0], count), symmetric=False)
        return BlockMatrix(pattern, replace(self.formula, y=cols.points), maps, self.bound)

    def _submatrix(self, rows: jax.Array, cols: jax.Array) -> "BlockMatrix":
        maps = tuple(
            replace(x, row=picked(x.row, rows), col=picked(x.col, cols)) for x in self.maps
        )
        pattern = AllPairs((len(rows), len(cols)))
        return BlockMatrix(pattern, self.formula.taken(rows, cols), maps, self.bound)


# Shortcuts that only a `BlockMatrix` has. Each function accepts any kind of matrix.


def cached(matrix: CostMatrix) -> CostMatrix:
    """The same costs, computed once and stored, if computing them is slow and they fit."""
    if not (isinstance(matrix, BlockMatrix) and matrix.stores_kernel):
        return matrix
    if matrix.formula.rule.width == 1:
        return matrix
    pattern = replace(matrix.pattern, symmetric=False)
    return BlockMatrix(pattern, GivenEntries.of(matrix.dense(headroom=4)), stores_kernel=True)


def reduced_costs(
    matrix: CostMatrix, reference: jax.Array, potentials: Pair
) -> tuple[CostMatrix, Pair]:
    """`C[i, j] - reference - f[i] - g[j]`, with 0 on forbidden pairs, and the `(f, g)` it used.

    Those are the `potentials`, or zeros for a sparse or separable matrix, which subtracting them
    would make dense.
    """
    f, g = potentials
    if isinstance(matrix, BlockMatrix):
        return matrix.shifted((f + reference, g)).less(0), potentials
    return matrix.less(reference), (jnp.zeros_like(f), jnp.zeros_like(g))


def as_squared_distance(matrix: CostMatrix) -> Pair | None:
    """Clouds x and y with `C[i, j] = |x[i] - y[j]| ** 2`, if the matrix is known to have any."""
    blocks = matrix.by_pair()
    if not (isinstance(blocks, BlockMatrix) and blocks.is_plain):
        return None
    found = blocks.formula.rule.embedding(blocks.formula.x, blocks.formula.y)
    if found is None or found.p != 2 or found.period is not None:
        return None
    return found.factor**0.5 * found.x, found.factor**0.5 * found.y


def evenly_spread(counted: jax.Array, count: int) -> jax.Array:
    """The indices of `count` of the `counted` points, evenly spaced from the first to the last."""
    passed = jnp.cumsum(counted, dtype=np.int32)
    ranks = np.linspace(0, 1, count, dtype=np.float32) * (passed[-1] - 1).astype(np.float32)
    method = "compare_all" if count <= _FEW else "scan"  # a scan compiles a loop, but saves memory
    found = jnp.searchsorted(passed, ranks.astype(np.int32), side="right", method=method)
    return jnp.minimum(found, len(counted) - 1).astype(np.int32)


def less_offsets(cost: jax.Array, row: jax.Array, col: jax.Array) -> jax.Array:
    """`cost - row - col`, with a forbidden pair left as it is."""
    return jnp.where(cost < FORBIDDEN_COST, cost - (row + col), cost)


def _zero_if_forbidden(cost: jax.Array) -> jax.Array:
    return finite(cost, 0)
