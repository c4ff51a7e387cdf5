"""A plan pair by pair: as blocks of dense rows, or as listed pairs and outer products.

A kernel on a full cost has a number of its own for every pair, and is read in blocks. Any other
plan has few such pairs. On all the rest it is a sum of outer products, since a kernel on a constant
background is one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, tiny, total
from jaxot._base.powers import clamp, split
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.energy import FORBIDDEN_ENERGY, energy
from jaxot._operators.sparse.layout import at
from jaxot._operators.sparse.matrix import SparseMatrix
from jaxot._operators.sparse.pattern import GridPattern
from jaxot._operators.sparse.product import entry
from jaxot._plans.coupling import KernelCoupling, ListedCoupling, PlanOnMatrix
from jaxot._plans.terms import (
    Diagonal,
    EntrywiseTerm,
    ListedPairs,
    RankOne,
    RankOneOnAllowed,
    ScaledKernel,
)

# The range of a logarithm that stands in for a mass: finite, and below every mass.
_LOWEST_KEY, _HIGHEST_KEY = -2 * FORBIDDEN_ENERGY, -1.0


def is_dense(plan: PlanOnMatrix) -> bool:
    """Whether every pair has a number of its own."""
    return isinstance(plan.coupling, KernelCoupling) and isinstance(plan.matrix, BlockMatrix)


def block_matrix(plan: PlanOnMatrix) -> BlockMatrix:
    assert isinstance(plan.matrix, BlockMatrix)
    return plan.matrix


def sparse_matrix(plan: PlanOnMatrix) -> SparseMatrix:
    assert isinstance(plan.matrix, SparseMatrix)
    return plan.matrix


def dense_rows(plan: PlanOnMatrix, rows: jax.Array) -> jax.Array:
    """`P[rows]`, of a plan that `is_dense`."""
    return _masses_of_rows(plan, rows, block_matrix(plan).block_at(rows))


def ranking_keys(plan: PlanOnMatrix, rows: jax.Array) -> jax.Array:
    """`dense_rows`, with the kernel's `log2(P)`, which is negative, wherever P underflows."""
    costs, kernel = block_matrix(plan).block_at(rows), plan.kernel
    masses, (row_frame, col_frame) = _masses_of_rows(plan, rows, costs), kernel.frames
    # log2(P) = F + G - energies + log2(left) + log2(right)
    frames = (at(row_frame, rows)[:, None] + col_frame[None]).astype(masses.dtype)
    scalings = jnp.log2(at(kernel.left, rows))[:, None] + jnp.log2(kernel.right)[None]
    logs = frames - energy(costs, *kernel.scale) + scalings
    return jnp.where(masses >= tiny(masses), masses, clamp(logs, _LOWEST_KEY, _HIGHEST_KEY))


def _masses_of_rows(plan: PlanOnMatrix, rows: jax.Array, costs: jax.Array) -> jax.Array:
    kernel, cols = plan.kernel, lax.iota(np.int32, plan.shape[1])
    masses = kernel.on_rows(costs, at(kernel.frames[0], rows), at(kernel.left, rows))
    added = (term.mass(costs, rows[:, None], cols[None]) for term in plan.coupling.added)
    return total([masses, *added])


def entries(plan: PlanOnMatrix) -> jax.Array:
    """The mass on a sparse cost's stored pairs, in the order of `cost.values`. Differentiable."""
    matrix, coupling = sparse_matrix(plan), plan.coupling
    pattern, stored = matrix.pattern, matrix.values.stored
    main: EntrywiseTerm
    if isinstance(coupling, ListedCoupling):
        # On a sparse cost, only a pickle of format 2 lists pairs, and all are on the diagonal.
        main = Diagonal(coupling.pairs.times(matrix, jnp.ones(plan.shape[1], coupling.dtype)))
    else:
        main = plan.kernel
    terms = main, *coupling.added

    def masses(costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return total(term.mass(costs, rows, cols) for term in terms)

    if isinstance(pattern, GridPattern):
        return masses(pattern.entries(stored), *pattern.pairs())
    # The padding of a sharded pattern is cut off last, so that each device keeps its own entries.
    return pattern.entries(pattern.mask(masses(stored, pattern.row_list, pattern.col_list), 0))


class Outer(NamedTuple):
    """The matrix `left[i] * right[j] * 2 ** (F[i] + G[j] - energy)`, for the frames F and G."""

    left: jax.Array
    right: jax.Array
    frames: Pair
    energy: jax.Array

    @classmethod
    def plain(cls, left: jax.Array, right: jax.Array) -> "Outer":
        frames = jnp.zeros(len(left), np.int32), jnp.zeros(len(right), np.int32)
        return cls(left, right, frames, jnp.zeros((), left.dtype))

    @classmethod
    def on_background(cls, kernel: ScaledKernel, matrix: SparseMatrix) -> "Outer":
        """What the kernel is on the pairs that are not stored."""
        background = energy(matrix.values.background, *kernel.scale)
        return cls(kernel.left, kernel.right, kernel.frames, background)

    def mass(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        row_frame, col_frame = self.frames
        by_row = at(row_frame, rows), at(self.left, rows)
        return entry(self.energy, *by_row, at(col_frame, cols), at(self.right, cols))

    def column_factors(self) -> tuple[jax.Array, jax.Array]:
        """`right * 2 ** G`, as mantissas and exponents."""
        return split(self.right, self.frames[1])


class TermsByKind(NamedTuple):
    """The terms of a plan that is not `is_dense`, other than its `ListedPairs`."""

    kernels: list[ScaledKernel]  # on a sparse cost
    outers: list[Outer]  # whatever the cost is
    diagonals: list[Diagonal]


def terms_by_kind(plan: PlanOnMatrix) -> TermsByKind:
    found = TermsByKind([], [], [])
    for term in plan.coupling.terms:
        if isinstance(term, ScaledKernel):
            found.kernels.append(term)
        # Pairs are listed only on distances, which forbid nothing.
        elif isinstance(term, RankOneOnAllowed) and isinstance(plan.matrix, SparseMatrix):
            found.kernels.append(term.as_kernel())
        elif isinstance(term, RankOne):
            found.outers.append(Outer.plain(term.left, term.right))
        elif isinstance(term, Diagonal):
            found.diagonals.append(term)
        else:
            assert isinstance(term, ListedPairs)
    return found


class Parts(NamedTuple):
    """A plan has these masses on the `listed` pairs, and is the sum of `outers` on all others."""

    listed: ListedPairs
    outers: list[Outer]


def parts(plan: PlanOnMatrix) -> Parts:
    """Split a plan that is not `is_dense` into listed pairs and outer products."""
    terms = terms_by_kind(plan)
    outers = [Outer.on_background(x, sparse_matrix(plan)) for x in terms.kernels] + terms.outers
    diagonal = total(x.masses for x in terms.diagonals) if terms.diagonals else None
    if isinstance(plan.coupling, ListedCoupling):
        rows, cols = plan.coupling.pairs.rows, plan.coupling.pairs.cols
        masses = total([plan.coupling.pairs.masses, *(x.mass(rows, cols) for x in outers)])
        if diagonal is not None:
            masses += jnp.where(rows == cols, at(diagonal, rows), 0)
    else:
        (rows, cols), masses = sparse_matrix(plan).pattern.pairs(), entries(plan)
    if diagonal is not None:
        rest = _rest_of_diagonal(rows, cols, len(diagonal))
        more = total([diagonal, *(x.mass(rest, rest) for x in outers)])
        rows, cols, masses = (
            jnp.append(rows, rest),
            jnp.append(cols, rest),
            jnp.append(masses, more),
        )
    return Parts(listed_pairs(rows, cols, masses, plan.shape), outers)


def listed_pairs(
    rows: jax.Array, cols: jax.Array, masses: jax.Array, shape: tuple[int, int]
) -> ListedPairs:
    """These pairs, with each one that is out of range made into padding."""
    n, m = shape
    is_real = (rows < n) & (cols < m)
    return ListedPairs(
        jnp.where(is_real, rows, n), jnp.where(is_real, cols, m), jnp.where(is_real, masses, 0)
    )


def _rest_of_diagonal(rows: jax.Array, cols: jax.Array, n: int) -> jax.Array:
    """`0, ..., n - 1`, with n for each i whose pair (i, i) is among these already."""
    return lax.iota(np.int32, n).at[jnp.where(rows == cols, rows, n)].set(n, mode="drop")
