"""The arithmetic of a plan that is never formed: a scaled kernel, plus what rounding adds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxot._base.tangents import divide
from jaxot._kernel.kernel import Frames
from jaxot._kernel.product import cost_product, entry, product
from jaxot._kernel.values import Values
from jaxot._layouts.layout import Operands
from jaxot._layouts.pattern import Pattern


class Factors(NamedTuple):
    """`diag(left) @ kernel @ diag(right) + sum(outer(p, q) for p, q in extra)`, given a cost."""

    frames: Frames
    reference: jax.Array
    bits: jax.Array
    left: jax.Array
    right: jax.Array
    extra: tuple[tuple[jax.Array, jax.Array], ...] = ()

    @property
    def T(self) -> "Factors":
        extra = tuple((q, p) for p, q in self.extra)
        return Factors(
            (self.frames[1], self.frames[0]),
            self.reference,
            self.bits,
            self.right,
            self.left,
            extra,
        )

    def scaled(self, rows: jax.Array | int, cols: jax.Array | int) -> "Factors":
        extra = tuple((rows * p, cols * q) for p, q in self.extra)
        return self._replace(left=rows * self.left, right=cols * self.right, extra=extra)


class Coupling(NamedTuple):
    pattern: Pattern
    costs: Values
    factors: Factors

    @property
    def T(self) -> "Coupling":
        return Coupling(self.pattern.T, self.costs, self.factors.T)

    def scaled(self, rows: jax.Array | int, cols: jax.Array | int) -> "Coupling":
        return self._replace(factors=self.factors.scaled(rows, cols))

    @property
    def energies(self) -> Values:
        return self.costs.energies(self.factors.reference, self.factors.bits)

    def kernel_product(self, x: jax.Array, multipliers: Values | None = None) -> jax.Array:
        return product(self.pattern, self.energies, self.factors.frames, x, multipliers)

    def apply(self, x: jax.Array) -> jax.Array:
        added = sum(p * (q * x).sum() for p, q in self.factors.extra)
        return self.factors.left * self.kernel_product(self.factors.right * x) + added

    def row_sums(self) -> jax.Array:
        return self.apply(jnp.ones_like(self.factors.right))

    def inner(self, values: Values) -> jax.Array:
        """`<P, V>` for the matrix V with these finite values on the cost's pattern."""
        added = sum(
            (p * cost_product(self.pattern, values, q)).sum() for p, q in self.factors.extra
        )
        return (self.factors.left * self.kernel_product(self.factors.right, values)).sum() + added

    def transport_cost(self) -> jax.Array:
        return self.inner(self.costs.finite())

    def background_mass(self) -> jax.Array:
        stored, background = self.costs
        mass = self.inner(Values(jnp.zeros_like(stored), jnp.ones_like(background)))
        return mass + jax.lax.stop_gradient(jnp.maximum(-mass, 0))  # rounding may dip below 0

    def entries(self) -> jax.Array:
        frames, _, _, left, right, extra = self.factors
        operands = Operands((frames[0], left), (frames[1], right))
        added = (
            self.pattern.per_entry(lambda _, p, q: p * q, self.costs.stored, Operands((p,), (q,)))
            for p, q in extra
        )
        return self.pattern.per_entry(entry, self.energies.stored, operands) + sum(added)

    def dense(self) -> jax.Array:
        frames, _, _, left, right, extra = self.factors
        stored, background = self.energies
        energies = jnp.full(self.pattern.shape, background)
        energies = energies.at[self.pattern.pairs()].set(self.pattern.entries(stored), mode="drop")
        scaled = entry(energies, frames[0][:, None], left[:, None], frames[1][None], right[None])
        return scaled + sum(p[:, None] * q[None] for p, q in extra)

    def rounded(self, a: jax.Array, b: jax.Array, *, symmetric: bool) -> "Coupling":
        """Shrink the rows and columns that are too heavy, and add what is missing as rank one."""
        rows = _shrinkage(self.row_sums(), a)
        # Taking both factors from the plan as it was keeps a symmetric one symmetric.
        col_sums = self.scaled(rows, 1).T.row_sums()
        cols = _shrinkage(self.T.row_sums() if symmetric else col_sums, b)
        shrunk = self.scaled(rows, cols)
        p, q = jnp.maximum(a - shrunk.row_sums(), 0), jnp.maximum(b - col_sums * cols, 0)
        missing = jnp.maximum(p.sum(), q.sum())
        root = jnp.sqrt(jnp.where(missing > 0, missing, 1))
        extra = (*shrunk.factors.extra, (divide(p, root), divide(q, root)))
        return shrunk._replace(factors=shrunk.factors._replace(extra=extra))


def _shrinkage(marginal: jax.Array, target: jax.Array) -> jax.Array:
    heavy = marginal > target
    return jnp.where(heavy, divide(target, jnp.where(heavy, marginal, 1)), 1)
