"""The two types of plan, as sums of terms, and their arithmetic.

A solve on the device gives a scaled kernel, and one from coarse to fine gives listed pairs. To
either, rounding adds a term of rank one.
"""

import abc
import functools
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, total
from jaxot._base.records import record
from jaxot._base.tangents import substitute
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.energy import Scale, bits_per_unit
from jaxot._operators.matrix import CostMatrix
from jaxot._plans.terms import EntrywiseTerm, ListedPairs, RankOne, ScaledKernel, Term, VectorMap

# The largest `potential / reg` of a listed plan. Float32 still holds a few bits of its fraction.
LARGEST_EXPONENT = 2**20


class Coupling(abc.ABC):
    """A plan without its cost: the term that a solver found, plus the `added` terms."""

    added: tuple[EntrywiseTerm, ...]

    @property
    @abc.abstractmethod
    def terms(self) -> tuple[Term, ...]: ...

    @property
    @abc.abstractmethod
    def scalings(self) -> tuple[jax.Array, ...]:
        """The vectors that scale the solver's masses. An invalid problem makes them NaN."""

    @abc.abstractmethod
    def with_scalings(self, change: VectorMap) -> Self:
        """The coupling with `change` applied to each of its `scalings`."""

    @property
    @abc.abstractmethod
    def T(self) -> Self: ...

    @abc.abstractmethod
    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        """`diag(rows) @ P @ diag(cols)`."""

    @abc.abstractmethod
    def plus(self, term: EntrywiseTerm) -> Self: ...

    @abc.abstractmethod
    def extension(self) -> ScaledKernel:
        """The kernel by which a new row shares its mass among the columns."""

    @property
    def dtype(self) -> np.dtype:
        return self.scalings[0].dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.scalings[0].shape[:-1]

    def without_nan(self) -> tuple[Self, jax.Array]:
        """The coupling with 0 for NaN, which would reach a gradient, and whether it is invalid."""
        invalid = functools.reduce(jnp.logical_or, (jnp.isnan(x[0]) for x in self.scalings))
        return self.with_scalings(lambda x: substitute(x, invalid, 0)), invalid


@record
class KernelCoupling(Coupling):
    """A scaled kernel, plus the `added` terms."""

    kernel: ScaledKernel
    added: tuple[EntrywiseTerm, ...]

    @property
    def terms(self) -> tuple[EntrywiseTerm, ...]:
        return self.kernel, *self.added

    @property
    def scalings(self) -> Pair:
        return self.kernel.left, self.kernel.right

    def with_scalings(self, change: VectorMap) -> Self:
        left, right = map(change, self.scalings)
        return replace(self, kernel=replace(self.kernel, left=left, right=right))

    @property
    def T(self) -> Self:
        return replace(self, kernel=self.kernel.T, added=tuple(term.T for term in self.added))

    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        added = tuple(term.scaled(rows, cols) for term in self.added)
        return replace(self, kernel=self.kernel.scaled(rows, cols), added=added)

    def plus(self, term: EntrywiseTerm) -> Self:
        return replace(self, added=(*self.added, term))

    def extension(self) -> ScaledKernel:
        return self.kernel

    def by_side(self, rows: VectorMap, cols: VectorMap) -> Self:
        """The coupling with `rows` applied to each vector over the rows, and `cols` to the rest."""
        added = tuple(term.by_side(rows, cols) for term in self.added)
        return replace(self, kernel=self.kernel.by_side(rows, cols), added=added)


@record
class DualPotentials:
    """What `Plan.extend` needs of a listed plan: new rows get `prior * exp((f + g - C) / reg)`."""

    f: jax.Array
    g: jax.Array
    reg: jax.Array
    prior: RankOne  # it breaks ties, and is 0 at a point without weight

    @property
    def T(self) -> Self:
        return replace(self, f=self.g, g=self.f, prior=self.prior.T)

    def kernel(self) -> ScaledKernel:
        f, g, bits = lax.stop_gradient((self.f, self.g, bits_per_unit(self.reg)))

        def split(potential: jax.Array, prior: jax.Array) -> Pair:
            """`prior * exp(potential / reg)`, as a frame and a scaling."""
            exponent = jnp.where(prior > 0, bits * potential, -LARGEST_EXPONENT)
            frame = jnp.rint(exponent)
            return frame.astype(np.int32), prior * jnp.exp2(exponent - frame)

        row_frame, left = split(f, self.prior.left)
        col_frame, right = split(g, self.prior.right)
        return ScaledKernel(Scale(jnp.zeros_like(bits), bits), (row_frame, col_frame), left, right)


@record
class ListedCoupling(Coupling):
    """Listed pairs, plus the `added` terms."""

    pairs: ListedPairs
    added: tuple[EntrywiseTerm, ...]
    potentials: DualPotentials

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.pairs, *self.added

    @property
    def scalings(self) -> tuple[jax.Array, ...]:
        return self.pairs.masses, self.potentials.prior.left, self.potentials.prior.right

    def with_scalings(self, change: VectorMap) -> Self:
        masses, left, right = map(change, self.scalings)
        potentials = replace(self.potentials, prior=RankOne(left, right))
        return replace(self, pairs=replace(self.pairs, masses=masses), potentials=potentials)

    @property
    def T(self) -> Self:
        added = tuple(term.T for term in self.added)
        return replace(self, pairs=self.pairs.T, added=added, potentials=self.potentials.T)

    def scaled(self, rows: jax.Array, cols: jax.Array) -> Self:
        return replace(
            self,
            pairs=self.pairs.scaled(rows, cols),
            added=tuple(term.scaled(rows, cols) for term in self.added),
            potentials=replace(self.potentials, prior=self.potentials.prior.scaled(rows, cols)),
        )

    def plus(self, term: EntrywiseTerm) -> Self:
        return replace(self, added=(*self.added, term))

    def extension(self) -> ScaledKernel:
        return self.potentials.kernel()


class PlanOnMatrix(NamedTuple):
    """A coupling beside its cost, ready for arithmetic."""

    matrix: CostMatrix
    coupling: Coupling

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def kernel(self) -> ScaledKernel:
        """The kernel of a plan that is known to be a `KernelCoupling`."""
        assert isinstance(self.coupling, KernelCoupling)
        return self.coupling.kernel

    @property
    def T(self) -> "PlanOnMatrix":
        return PlanOnMatrix(self.matrix.T, self.coupling.T)

    def scaled(self, rows: jax.Array, cols: jax.Array) -> "PlanOnMatrix":
        return PlanOnMatrix(self.matrix, self.coupling.scaled(rows, cols))

    def times(self, x: jax.Array) -> jax.Array:
        return total(term.times(self.matrix, x) for term in self.coupling.terms)

    def row_sums(self) -> jax.Array:
        return self.times(jnp.ones(self.shape[1], self.coupling.dtype))

    def priced_rows(self, prices: CostMatrix) -> jax.Array:
        """The row sums of `P * prices`."""
        return total(term.priced_rows(self.matrix, prices) for term in self.coupling.terms)

    def dense(self) -> jax.Array:
        (n, m), coupling, costs = self.shape, self.coupling, self.matrix.dense()
        rows, cols = lax.iota(np.int32, n)[:, None], lax.iota(np.int32, m)[None]
        matrix = jnp.zeros((n, m), coupling.dtype)
        for term in coupling.terms:
            if isinstance(term, ListedPairs):
                matrix = matrix.at[term.rows, term.cols].add(term.masses, mode="drop")
            elif isinstance(term, ScaledKernel) and isinstance(self.matrix, BlockMatrix):
                matrix += term.on_rows(costs, term.frames[0], term.left)
            elif isinstance(term, EntrywiseTerm):
                matrix += term.mass(costs, rows, cols)
        return matrix


@record
class CostView:
    """How the solver saw the cost. A kernel is right only for the very same numbers."""

    unit: jax.Array  # the costs were divided by this
    counted: Pair  # the points with weight, which a cloud was centred on
    offsets: Pair | None = None  # in that unit, taken off the costs of far points: see `rows.py`

    @property
    def T(self) -> "CostView":
        return CostView(self.unit, self.counted[::-1], self.offsets and self.offsets[::-1])

    def by_side(self, rows: VectorMap, cols: VectorMap) -> "CostView":
        """As `KernelCoupling.by_side`, for a solver's own plan, which has no offsets."""
        return CostView(self.unit, (rows(self.counted[0]), cols(self.counted[1])))
