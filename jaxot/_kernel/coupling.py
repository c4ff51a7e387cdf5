"""The arithmetic of a plan that is never formed: a scaled kernel, plus what rounding adds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxot._base.powers import accurate_sum
from jaxot._base.records import storable
from jaxot._base.tangents import divide
from jaxot._kernel.kernel import Frames
from jaxot._kernel.kinds import kernels_for
from jaxot._kernel.product import cost_product, entry, product
from jaxot._kernel.values import FORBIDDEN_ENERGY, Values
from jaxot._layouts.layout import Operands, at

_NOISE_ULPS = 32


@storable
class Factors(NamedTuple):
    """`diag(left) @ kernel @ diag(right) + sum(outer(p, q) for p, q in extra)`, given a cost.

    To that it adds any `listed` entries: rows, columns and masses, with padding out of range.
    """

    frames: Frames
    reference: jax.Array
    bits: jax.Array
    left: jax.Array
    right: jax.Array
    extra: tuple[tuple[jax.Array, jax.Array], ...] = ()
    listed: Any = None
    dormant: Any = None  # `()` if the kernel is no part of the plan, and only serves to extend it

    @property
    def has_kernel(self) -> bool:
        return self.dormant is None

    @property
    def T(self) -> "Factors":
        frames, *extra = (pair[::-1] for pair in (self.frames, *self.extra))
        listed = self.listed and (self.listed[1], self.listed[0], self.listed[2])
        return self._replace(
            frames=frames, left=self.right, right=self.left, extra=tuple(extra), listed=listed
        )

    def by_side(self, rows: Callable[..., Any], cols: Callable[..., Any]) -> "Factors":
        """With `rows` applied to each vector over the rows, and `cols` to the others.

        Entries are listed here only along the diagonal, one for each row.
        """
        frames, *extra = ((rows(p), cols(q)) for p, q in (self.frames, *self.extra))
        sides, listed = (rows(self.left), cols(self.right)), jax.tree.map(rows, self.listed)
        return Factors(frames, *self[1:3], *sides, tuple(extra), listed)

    def scaled(self, rows: jax.Array | int, cols: jax.Array | int) -> "Factors":
        extra, listed = tuple((rows * p, cols * q) for p, q in self.extra), self.listed
        if listed:
            p, q = (
                at(x, i) if jnp.ndim(x) else x for x, i in zip((rows, cols), listed, strict=False)
            )
            listed = *listed[:2], listed[2] * p * q
        return self._replace(
            left=rows * self.left, right=cols * self.right, extra=extra, listed=listed
        )


class Coupling(NamedTuple):
    pattern: Any
    costs: Any  # of one of the `kinds`
    factors: Factors

    @property
    def T(self) -> "Coupling":
        return Coupling(self.pattern.T, self.costs, self.factors.T)

    def scaled(self, rows: jax.Array | int, cols: jax.Array | int) -> "Coupling":
        return self._replace(factors=self.factors.scaled(rows, cols))

    @property
    def energies(self) -> Any:
        return self.costs.energies(self.factors.reference, self.factors.bits)

    def kernel_product(self, x: jax.Array, multipliers: Any = None) -> jax.Array:
        if not self.factors.has_kernel:
            return jnp.zeros_like(self.factors.left)
        if isinstance(self.costs, Values):
            return product(self.pattern, self.energies, self.factors.frames, x, multipliers)
        return self.energies.product(self.pattern, self.factors.frames, x, multipliers)

    def _listed_sums(self, multipliers: Callable[[jax.Array, jax.Array], jax.Array]) -> Any:
        if self.factors.listed is None:
            return 0
        (i, j, mass), rows = self.factors.listed, jnp.zeros_like(self.factors.left)
        return accurate_sum(mass * multipliers(i, j), rows.at[i].add)

    def apply(self, x: jax.Array) -> jax.Array:
        added = sum(p * (q * x).sum() for p, q in self.factors.extra)
        added += self._listed_sums(lambda _, j: at(x, j))
        return self.factors.left * self.kernel_product(self.factors.right * x) + added

    def row_sums(self) -> jax.Array:
        return self.apply(jnp.ones_like(self.factors.right))

    def row_costs(self, values: Any) -> jax.Array:
        """The row sums of `P * V`, for the matrix V with these finite values on the pattern."""
        sparse = isinstance(values, Values)
        times = (lambda pattern, q: cost_product(pattern, values, q)) if sparse else values.times
        added = sum(p * times(self.pattern, q) for p, q in self.factors.extra)
        added += self._listed_sums(lambda i, j: values.at(self.pattern, i, j))
        return self.factors.left * self.kernel_product(self.factors.right, values) + added

    def inner(self, values: Any) -> jax.Array:
        return self.row_costs(values).sum()

    def transport_cost(self) -> jax.Array:
        return self.inner(self.costs.finite())

    def background_sums(self) -> jax.Array:
        stored, background = self.costs
        mass = self.row_costs(Values(jnp.zeros_like(stored), jnp.ones_like(background)))
        return _not_negative(mass)

    def background_mass(self) -> jax.Array:
        stored, background = self.costs
        return _not_negative(self.inner(Values(jnp.zeros_like(stored), jnp.ones_like(background))))

    def means(self, y: jax.Array) -> jax.Array:
        """Each row's mean of `y`. One with no mass has its kernel's, or else the plain mean."""
        left, tiny = self.factors.left, jnp.finfo(y.dtype).tiny
        others = self._replace(factors=self.factors._replace(dormant=())).row_sums()
        left = jnp.where((left < tiny**0.5) & (others == 0), 1, left)
        plan = self._replace(factors=self.factors._replace(left=left))
        sums = jax.vmap(plan.apply, 1, 1)(jnp.hstack([y, jnp.ones_like(y[:, :1])]))
        empty = ~(sums[:, -1:] >= tiny)
        means = divide(sums[:, :-1], jnp.where(empty, 1, sums[:, -1:]))
        return jnp.where(empty, y.mean(0, keepdims=True), means)

    def with_rows(self, a: jax.Array, top: jax.Array) -> tuple[Factors, jax.Array]:
        """This cost's rows, scaled onto `a` against the factors' columns. And if any cannot be."""
        (_, frame), reference, bits, _, right, *_ = self.factors
        held = jax.lax.stop_gradient((self.costs, reference, bits, right))
        kernel = kernels_for(self.pattern, held[0], top)[0].in_bits(*held[1:3])
        bound = kernel.c_transform(frame.astype(a.dtype) + jnp.log2(held[3]))
        cut_off = bound > FORBIDDEN_ENERGY / 2
        frames = jnp.where(cut_off, 0, bound).astype(frame.dtype), frame
        factors = Factors(frames, reference, bits, jnp.ones_like(a), right)
        sums = self._replace(factors=factors).row_sums()
        lost = cut_off | ~(sums > 0)
        return factors._replace(left=divide(a, jnp.where(lost, 1, sums))), (lost & (a > 0)).any()

    def entries(self) -> jax.Array:
        frames, _, _, left, right, extra, listed, _ = self.factors
        pattern, energies = self.pattern.listed(), self.energies.stored
        energies = self.pattern.entries(energies) if self.pattern.is_stencil else energies
        scaled = pattern.per_value(entry, energies, Operands((frames[0], left), (frames[1], right)))
        for p, q in extra:
            scaled += pattern.per_value(lambda _, p, q: p * q, energies, Operands((p,), (q,)))
        scaled = pattern.entries(scaled)
        if listed:  # on a sparse cost, that is the diagonal
            i, j = self.pattern.pairs()
            scaled += jnp.where(i == j, listed[2].at[i].get(mode="fill", fill_value=0), 0)
        return scaled

    def dense(self) -> jax.Array:
        left, _, extra, listed = self.factors[3:7]
        matrix = jnp.zeros(self.pattern.shape, left.dtype)
        matrix = self._dense_kernel() if self.factors.has_kernel else matrix
        matrix += sum(p[:, None] * q[None] for p, q in extra)
        return matrix if listed is None else matrix.at[listed[:2]].add(listed[2], mode="drop")

    def _dense_kernel(self) -> jax.Array:
        frames, _, _, left, right, *_ = self.factors
        if isinstance(self.costs, Values):
            stored, background = self.energies
            pairs, stored = self.pattern.pairs(), self.pattern.entries(stored)
            energies = jnp.full(self.pattern.shape, background).at[pairs].set(stored, mode="drop")
        else:
            energies = self.energies.dense(self.pattern)
        return entry(energies, frames[0][:, None], left[:, None], frames[1][None], right[None])

    def rounded(self, a: jax.Array, b: jax.Array, *, symmetric: bool) -> tuple["Coupling", Any]:
        """Shrink the rows and columns that are too heavy, and add what is missing as rank one.

        That term touches every pair, forbidden ones too, so it is left out if each point misses
        only rounding noise. Also returns what the rows and columns then miss.
        """
        rows = _shrinkage(self.row_sums(), a)
        # Taking both factors from the plan as it was keeps a symmetric one symmetric.
        col_sums = self.scaled(rows, 1).T.row_sums()
        cols = _shrinkage(self.T.row_sums() if symmetric else col_sums, b)
        shrunk = self.scaled(rows, cols)
        p, q = jnp.maximum(a - shrunk.row_sums(), 0), jnp.maximum(b - col_sums * cols, 0)
        noise = _NOISE_ULPS * jnp.finfo(a.dtype).eps
        negligible = (p <= noise * a).all() & (q <= noise * b).all()
        missing = jnp.maximum(p.sum(), q.sum())
        root = jnp.sqrt(jnp.where(negligible, 1, missing))
        term: Any = tuple(jnp.where(negligible, 0, divide(x, root)) for x in (p, q))
        factors = shrunk.factors._replace(extra=(*shrunk.factors.extra, term))
        return shrunk._replace(factors=factors), tuple(jnp.where(negligible, x, 0) for x in (p, q))


def _not_negative(mass: jax.Array) -> jax.Array:
    return mass + jax.lax.stop_gradient(jnp.maximum(-mass, 0))  # rounding may dip below 0


def _shrinkage(marginal: jax.Array, target: jax.Array) -> jax.Array:
    heavy = marginal > target
    return jnp.where(heavy, divide(target, jnp.where(heavy, marginal, 1)), 1)
