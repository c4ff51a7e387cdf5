"""The terms that a plan is the sum of. Each is an n x m matrix held in O(n + m) numbers.

A term does not hold the cost. Its methods are given it, as `matrix`.
"""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair
from jaxot._base.powers import accurate_sum
from jaxot._base.records import record, static
from jaxot._base.tangents import log_of_mass
from jaxot._jax.batching import batch_max, branch
from jaxot._operators.blocks import gibbs
from jaxot._operators.energy import FORBIDDEN_COST, LARGEST_ENERGY, Scale, energy, finite
from jaxot._operators.matrix import CostMatrix
from jaxot._operators.sparse.layout import at
from jaxot._operators.sparse.product import entry
from jaxot._operators.tiled.matrix import has_tiles

VectorMap = Callable[[jax.Array], jax.Array]


class Term(abc.ABC):
    """A matrix P of masses."""

    @property
    @abc.abstractmethod
    def T(self) -> Self: ...

    @abc.abstractmethod
    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        """`diag(rows) @ P @ diag(cols)`. Either factor may be a scalar."""

    @abc.abstractmethod
    def times(self, matrix: CostMatrix, x: jax.Array) -> jax.Array:
        """`P @ x`."""

    @abc.abstractmethod
    def priced_rows(self, matrix: CostMatrix, prices: CostMatrix) -> jax.Array:
        """The row sums of `P * prices`, for prices of the cost's kind, 0 on forbidden pairs."""


class EntrywiseTerm(Term):
    """A term with a formula for each entry, in vectors over the rows and over the columns."""

    @abc.abstractmethod
    def mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """`P[rows, cols]`, given those pairs' costs. The three arguments broadcast."""

    def log_mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """The logarithm of `mass`."""
        return log_of_mass(self.mass(costs, rows, cols))

    @abc.abstractmethod
    def by_side(self, rows: VectorMap, cols: VectorMap) -> Self:
        """The term with `rows` applied to each vector over the rows, and `cols` to the others."""


@record
class ScaledKernel(EntrywiseTerm):
    """`diag(left) @ 2 ** (F + G - energies) @ diag(right)`, for the integer frames F and G.

    The energies are the costs in bits: `(C - scale.reference) * scale.bits`.
    """

    scale: Scale
    frames: Pair
    left: jax.Array
    right: jax.Array
    # Whether a product may skip the entries of `2 ** (F + G - energies)` that are far below 1. They
    # hold no mass if the frames are near the potentials.
    may_trim: bool = static(default=False)

    @property
    def T(self) -> Self:
        return replace(self, frames=self.frames[::-1], left=self.right, right=self.left)

    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        return replace(self, left=rows * self.left, right=cols * self.right)

    def bare_times(
        self, matrix: CostMatrix, x: jax.Array, prices: CostMatrix | None = None
    ) -> jax.Array:
        """The product with the kernel alone, without `left` and `right`."""
        if self.may_trim and has_tiles(matrix):
            return matrix.trimmed_times(self.scale, self.frames, x, prices)
        return matrix.gibbs_times(self.scale, self.frames, x, prices)

    def times(self, matrix: CostMatrix, x: jax.Array) -> jax.Array:
        return self.left * self.bare_times(matrix, self.right * x)

    def priced_rows(self, matrix: CostMatrix, prices: CostMatrix) -> jax.Array:
        return self.left * self.bare_times(matrix, self.right, prices)

    def mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        row_frame, col_frame = self.frames
        by_row = at(row_frame, rows), at(self.left, rows)
        return entry(energy(costs, *self.scale), *by_row, at(col_frame, cols), at(self.right, cols))

    def on_rows(self, costs: jax.Array, row_frame: jax.Array, left: jax.Array) -> jax.Array:
        """Some whole rows of P on a full cost, rounded as in a product, from those rows' parts."""
        energies = gibbs.energies(costs, *self.scale)
        block = gibbs.kernel_entries(energies, row_frame[:, None], self.frames[1][None])
        return gibbs.scaled_block(left, block, self.right)

    def log_mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """Summed from logarithms, so it is finite even where the mass underflows."""
        logs = self._log_kernel(costs, at(self.frames[0], rows) + at(self.frames[1], cols))
        logs += log_of_mass(at(self.left, rows)) + log_of_mass(at(self.right, cols))
        return jnp.where(costs < FORBIDDEN_COST, logs, -np.inf)

    def _log_kernel(self, costs: jax.Array, frames: jax.Array) -> jax.Array:
        """`log(2) * (frames - energy)`, where `frames` is the sum of each pair's two."""
        ln2, energies = math.log(2), energy(costs, *self.scale)
        # The integers cancel exactly, which leaves the energy rounded as it is in a product.
        whole = lax.round(lax.stop_gradient(energies))
        in_range = ln2 * (
            (frames - whole.astype(np.int32)).astype(costs.dtype) + (whole - energies)
        )
        # `energy` clamps what is out of that range, so those logarithms come from the cost itself.
        over_reg = finite(costs, self.scale.reference) * (ln2 * self.scale.bits)
        beyond = jnp.maximum(ln2 * frames.astype(costs.dtype) - over_reg, np.finfo(costs.dtype).min)
        return jnp.where(jnp.abs(energies) < LARGEST_ENERGY, in_range, beyond)

    def by_side(self, rows: VectorMap, cols: VectorMap) -> Self:
        frames = rows(self.frames[0]), cols(self.frames[1])
        return replace(self, frames=frames, left=rows(self.left), right=cols(self.right))


def kernel_type(matrix: CostMatrix) -> Callable[[Scale, Pair, jax.Array, jax.Array], ScaledKernel]:
    """The constructor of a kernel on `matrix` whose frames are near its potentials."""
    return functools.partial(ScaledKernel, may_trim=has_tiles(matrix))


@record
class RankOne(EntrywiseTerm):
    """`outer(left, right)`, which is what `round_plan` adds."""

    left: jax.Array
    right: jax.Array

    @property
    def T(self) -> Self:
        return replace(self, left=self.right, right=self.left)

    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        return replace(self, left=rows * self.left, right=cols * self.right)

    def times(self, matrix: CostMatrix, x: jax.Array) -> jax.Array:
        return self.left * (self.right * x).sum()

    def priced_rows(self, matrix: CostMatrix, prices: CostMatrix) -> jax.Array:
        return self.left * prices.times(self.right)

    def mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return at(self.left, rows) * at(self.right, cols)

    def log_mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return log_of_mass(at(self.left, rows)) + log_of_mass(at(self.right, cols))

    def by_side(self, rows: VectorMap, cols: VectorMap) -> Self:
        return replace(self, left=rows(self.left), right=cols(self.right))


@record
class RankOneOnAllowed(RankOne):
    """`outer(left, right)`, and 0 on forbidden pairs."""

    forbids: jax.Array  # whether the cost forbids any pair. If not, a product needs no pass.

    def as_kernel(self) -> ScaledKernel:
        """At an infinite reg, the kernel is 1 on allowed pairs and 0 on the rest."""
        zero = jnp.zeros((), self.left.dtype)
        frames = jnp.zeros_like(self.left, np.int32), jnp.zeros_like(self.right, np.int32)
        return ScaledKernel(Scale(zero, zero), frames, self.left, self.right)

    def times(self, matrix: CostMatrix, x: jax.Array) -> jax.Array:
        return branch(
            batch_max(self.forbids),
            lambda: self.as_kernel().times(lax.stop_gradient(matrix), x),
            lambda: RankOne.times(self, matrix, x),
        )

    def mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return jnp.where(costs < FORBIDDEN_COST, RankOne.mass(self, costs, rows, cols), 0)

    def log_mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return jnp.where(costs < FORBIDDEN_COST, RankOne.log_mass(self, costs, rows, cols), -np.inf)


@record
class Diagonal(EntrywiseTerm):
    """`diag(masses)`: mass that stays where it is."""

    masses: jax.Array

    @property
    def T(self) -> Self:
        return self

    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        return replace(self, masses=rows * self.masses * cols)

    def times(self, matrix: CostMatrix, x: jax.Array) -> jax.Array:
        return self.masses * x

    def priced_rows(self, matrix: CostMatrix, prices: CostMatrix) -> jax.Array:
        return self.masses * prices.diagonal()

    def mass(self, costs: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return jnp.where(rows == cols, at(self.masses, rows), 0)

    def by_side(self, rows: VectorMap, cols: VectorMap) -> Self:
        return replace(self, masses=rows(self.masses))


@record
class ListedPairs(Term):
    """Distinct pairs, each with its mass. Padding is the pair (n, m), with none."""

    rows: jax.Array
    cols: jax.Array
    masses: jax.Array

    @property
    def T(self) -> Self:
        return replace(self, rows=self.cols, cols=self.rows)

    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        by_row = at(rows, self.rows) if rows.ndim else rows
        by_col = at(cols, self.cols) if cols.ndim else cols
        return replace(self, masses=self.masses * by_row * by_col)

    def _row_sums(self, n: int, factors: jax.Array) -> jax.Array:
        sums = jnp.zeros(n, self.masses.dtype)
        return accurate_sum(self.masses * factors, sums.at[self.rows].add)

    def times(self, matrix: CostMatrix, x: jax.Array) -> jax.Array:
        return self._row_sums(matrix.shape[0], at(x, self.cols))

    def priced_rows(self, matrix: CostMatrix, prices: CostMatrix) -> jax.Array:
        return self._row_sums(matrix.shape[0], prices.at(self.rows, self.cols))
