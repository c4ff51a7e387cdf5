"""A rounded plan's marginals and cost, each with a bound on its floating-point error.

The plan is never formed, so its sums come from products, whose error depends on the kind of cost.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon, extra_ulps, total
from jaxot._base.powers import ZERO_EXPONENT
from jaxot._jax.batching import aligned
from jaxot._operators.blocks.matrix import BlockInputs, BlockMatrix
from jaxot._operators.energy import CostRange
from jaxot._operators.grid.separable import SeparableMatrix
from jaxot._operators.matrix import CostMatrix
from jaxot._operators.sparse.layout import Arranged, Operands, RowReduction
from jaxot._operators.sparse.matrix import SparseMatrix
from jaxot._operators.sparse.product import entry
from jaxot._operators.sparse.rows import SparseRows
from jaxot._plans.coupling import Coupling, KernelCoupling, PlanOnMatrix
from jaxot._plans.terms import EntrywiseTerm, ScaledKernel

# From a weight here to the caller's exact share: narrowing it to the dtype, the total, dividing.
_WEIGHT_ULPS = 3
_BLOCK_ULPS = 2  # of dividing by a weight, joining the parts of `_split_at_eps`, and multiplying
# Of a product with a sparse or separable kernel: its few multiplications, and XLA's reductions.
# That assumes that XLA adds a long vector as a tree. A sparse row's own sum is bounded apart.
_PRODUCT_ULPS = 16
_POWERS_IN_AN_AXIS = 4  # of a full grid: one for each term of the square in `by_axis.py`


def product_ulps(like: jax.Array, powers: int = 2) -> jax.Array | float:
    """Of a product whose terms each have this many calls of `exp2`. A sparse one has two."""
    return _PRODUCT_ULPS + powers * extra_ulps("exp2", like)


class MeasuredMarginal(NamedTuple):
    sums: jax.Array  # as computed
    error: jax.Array  # at least `|true sums - exact target|`, point by point


class MeasuredPlan(NamedTuple):
    """A plan P that has been rounded onto the `targets`, and how far it may still be from them."""

    plan: PlanOnMatrix
    targets: Pair
    rows: MeasuredMarginal
    cols: MeasuredMarginal
    priced_rows: jax.Array  # the row sums of `P * prices`
    price_error: jax.Array  # at least the error of their total

    @property
    def marginal_error(self) -> jax.Array:
        """At least the L1 distance of both true marginals from the exact targets."""
        return self.rows.error.sum() + self.cols.error.sum()


class _BoundedSums(NamedTuple):
    """Sums that are within `ulps * eps * |values| + lost` of the true ones."""

    values: jax.Array
    ulps: jax.Array | float
    lost: jax.Array | int = 0


# The row sums of P, its column sums, and the row sums of `P * prices`.
_ThreeSums = tuple[_BoundedSums, _BoundedSums, _BoundedSums]


def measured(plan: PlanOnMatrix, prices: CostMatrix, targets: Pair) -> MeasuredPlan:
    """Add up the plan's rows, its columns, and its entries times the `prices`."""
    rows, cols, priced = _sums(plan.matrix, plan.coupling, prices, targets)
    (a, b), eps = targets, epsilon(targets[0])

    def marginal(sums: _BoundedSums, target: jax.Array) -> MeasuredMarginal:
        # |true - exact| <= |computed - target| + |true - computed| + |target - exact|
        ulps = sums.ulps + _WEIGHT_ULPS + extra_ulps("div", target)
        relative = ulps * eps * jnp.maximum(sums.values, target)
        return MeasuredMarginal(sums.values, jnp.abs(sums.values - target) + relative + sums.lost)

    price_error = (priced.ulps * eps * jnp.abs(priced.values) + priced.lost).sum()
    return MeasuredPlan(
        plan, targets, marginal(rows, a), marginal(cols, b), priced.values, price_error
    )


@functools.singledispatch
def _sums(matrix: CostMatrix, coupling: Coupling, prices: CostMatrix, targets: Pair) -> _ThreeSums:
    """Three products. That is all for a grid, whose prices have one sign. The others are below."""
    assert isinstance(matrix, SeparableMatrix)
    powers = _POWERS_IN_AN_AXIS * len(matrix.scales)
    return _sums_by_products(PlanOnMatrix(matrix, coupling), prices, powers)


def _sums_by_products(plan: PlanOnMatrix, prices: CostMatrix, powers: int = 2) -> _ThreeSums:
    rows, cols, priced = plan.row_sums(), plan.T.row_sums(), plan.priced_rows(prices)
    ulps = product_ulps(rows, powers)
    return _BoundedSums(rows, ulps), _BoundedSums(cols, ulps), _BoundedSums(priced, ulps)


@_sums.register(SparseMatrix)
def _sparse_sums(
    matrix: SparseMatrix, coupling: Coupling, prices: SparseMatrix, targets: Pair
) -> _ThreeSums:
    """A sparse product adds a row's entries one by one, so a long row can lose many ulps."""
    assert isinstance(coupling, KernelCoupling)
    rows, cols, priced = _sums_by_products(PlanOnMatrix(matrix, coupling), prices)
    # A sum's error follows the sizes of its terms, which add up to `|sum| + cancelled`.
    cancelled = _most_cancelled(rows.values, prices.cost_range())
    price_lost = _lost_in_rows(matrix, coupling.kernel, jnp.abs(priced.values) + cancelled, prices)
    return (
        rows._replace(lost=_lost_in_rows(matrix, coupling.kernel, rows.values)),
        cols._replace(lost=_lost_in_rows(matrix.T, coupling.kernel.T, cols.values)),
        priced._replace(lost=price_lost + priced.ulps * epsilon(cancelled) * cancelled),
    )


def _most_cancelled(masses: jax.Array, prices: CostRange) -> jax.Array:
    """A bound on `2 * min(positive part, negative part)` of each row of `P * prices`.

    Neither part exceeds the row's mass times the largest price of that sign.
    """
    return 2 * masses * jnp.maximum(jnp.minimum(-prices.lowest, prices.highest), 0)


def _lost_in_rows(
    matrix: SparseMatrix, kernel: ScaledKernel, sizes: jax.Array, prices: SparseMatrix | None = None
) -> jax.Array:
    """`sum_j min(|term[i, j]|, eps / 2 * sizes[i])`, for the stored terms of P or `P * prices`.

    No partial sum of row i exceeds `sizes[i]`. An addition is off by at most half an ulp of its
    result, and by at most the term that it adds.
    """
    rows = SparseRows.of(matrix.pattern, matrix.values.energies(kernel.scale))
    by_entry: tuple[Arranged, ...] = (rows.values,)
    if prices is not None:
        by_entry += (rows.layout.arrange(*prices.values),)
    by_row = kernel.frames[0], kernel.left, epsilon(sizes) / 2 * jnp.abs(sizes)
    operands = Operands(by_row, (kernel.frames[1], kernel.right), (rows.background,))
    return rows.layout.reduce(
        RowReduction(_lost_in_addition, (ZERO_EXPONENT, 0)), by_entry, operands
    )


def _lost_in_addition(energy: jax.Array, *others: jax.Array) -> jax.Array:
    *price, row_frame, left, half_ulp, col_frame, right, background = others
    term = entry(energy, row_frame, left, col_frame, right) * (jnp.abs(price[0]) if price else 1)
    return jnp.where(energy == background, 0, jnp.fmin(term, half_ulp))  # padding adds nothing


@_sums.register(BlockMatrix)
def _block_sums(
    matrix: BlockMatrix, coupling: Coupling, prices: BlockMatrix, targets: Pair
) -> _ThreeSums:
    """A full cost is computed anew in each pass, and two passes may differ in its last digits.

    They would then measure two different plans, so all the sums must come from one pass. But
    `by_rows` returns only a value for each row. Reverse-mode differentiation also adds up columns,
    so take the gradient of

        L(x, y, z) = sum_ij P[i, j] * (x[i] / a[i] + y[j] / b[j] + z[i] * prices[i, j]),

    which is `P @ 1 / a`, `P.T @ 1 / b` and `(P * prices) @ 1`. L is linear, so only the backward
    pass runs. The first two are near 1, and each is added up in the two parts of `_split_at_eps`.
    """
    (n, m), dtype = matrix.shape, targets[0].dtype
    terms = [term for term in coupling.terms if isinstance(term, EntrywiseTerm)]
    a, b = (jnp.where(target > 0, target, 1) for target in targets)

    def L(x: Pair, y: Pair, z: jax.Array) -> jax.Array:
        def rows_of_L(
            costs: jax.Array,
            i: jax.Array,
            a: jax.Array,
            price_rows: BlockInputs,
            x: Pair,
            z: jax.Array,
        ) -> jax.Array:
            """For the block of rows `i`. The other arguments are cut to those rows too."""
            P = total(term.mass(costs, i[:, None], lax.iota(np.int32, m)[None]) for term in terms)
            coarse, fine = _split_at_eps(P / a[:, None])
            in_x = coarse.sum(1) * x[0] + fine.sum(1) * x[1]
            coarse, fine = _split_at_eps(P / b[None])
            in_y = (coarse * y[0][None]).sum(1) + (fine * y[1][None]).sum(1)
            return in_x + in_y + (P * prices.block(price_rows)).sum(1) * z

        return matrix.by_rows(rows_of_L, lax.iota(np.int32, n), a, prices.rows, x, z).sum()

    by_row, by_col = aligned((jnp.zeros(n, dtype), jnp.zeros(m, dtype)), (matrix, coupling))
    rows, cols, priced = jax.grad(L, (0, 1, 2))((by_row, by_row), (by_col, by_col), by_row)

    def joined(weights: jax.Array, coarse: jax.Array, fine: jax.Array, count: int) -> _BoundedSums:
        """In any order, a sum of `count` terms of one sign is within `count` ulps."""
        lost = count * epsilon(fine) * weights * fine
        return _BoundedSums(weights * (coarse + fine), _BLOCK_ULPS + extra_ulps("div", fine), lost)

    return (
        joined(a, rows[0], rows[1], m),
        joined(b, cols[0], cols[1], n),
        # The worst case of a plain sum of m terms. They are reduced costs, so it is a small loss.
        _BoundedSums(priced, _BLOCK_ULPS + (m + 1) // 2),
    )


def _split_at_eps(shares: jax.Array) -> Pair:
    """Multiples of eps, whose sums below 2 are exact in any order, and remainders in [0, eps)."""
    eps = epsilon(shares)
    multiples = lax.floor(shares * (1 / eps)) * eps
    return multiples, shares - multiples
