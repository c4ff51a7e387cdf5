"""A plan pair by pair: as blocks of dense rows, or as a list of pairs and terms of rank one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.powers import split
from jaxot._kernel.coupling import Coupling
from jaxot._kernel.full import Pairs, kernel_block
from jaxot._kernel.product import entry
from jaxot._kernel.values import Values
from jaxot._layouts.layout import at


class Term(NamedTuple):
    """The matrix `left[i] * right[j] * 2 ** (frames[0][i] + frames[1][j] - energy)`."""

    left: Any
    right: Any
    frames: Any
    energy: Any

    @classmethod
    def outer(cls, p: jax.Array, q: jax.Array) -> "Term":
        frames = tuple(jnp.zeros(len(x), np.int32) for x in (p, q))
        return cls(p, q, frames, jnp.zeros((), p.dtype))

    def __call__(self, i: jax.Array, j: jax.Array) -> jax.Array:
        row, col = self.frames
        return entry(self.energy, at(row, i), at(self.left, i), at(col, j), at(self.right, j))

    def columns(self) -> tuple[jax.Array, jax.Array]:
        """Each column's factor, as a mantissa and a level."""
        return split(self.right, self.frames[1])


class Parts(NamedTuple):
    """A plan has `mass` on these distinct pairs, and the sum of the `terms` on all the others.

    Padding has the row n and no mass.
    """

    rows: jax.Array
    cols: jax.Array
    mass: jax.Array
    terms: list[Term]


def is_dense(plan: Coupling) -> bool:
    """Whether every pair has a number of its own."""
    return plan.factors.has_kernel and not isinstance(plan.costs, Values)


def background(plan: Coupling) -> Term:
    frames, _, _, left, right, *_ = plan.factors
    return Term(left, right, frames, plan.energies.background)


def parts(plan: Coupling) -> Parts:
    """Of a plan that is not `is_dense`."""
    n, listed = plan.pattern.shape[0], plan.factors.listed
    terms = [Term.outer(*pair) for pair in plan.factors.extra]
    found = []
    if plan.factors.has_kernel:
        terms.append(background(plan))
        found.append((*plan.pattern.pairs(), plan.entries()))
    if listed:
        i, j, mass = listed
        if plan.factors.has_kernel:  # and `entries` has counted those that are stored
            marks = Values(jnp.ones_like(plan.costs.stored), jnp.zeros_like(plan.costs.background))
            i = jnp.where(marks.at(plan.pattern, i, j) > 0, n, i)
        found.append((i, j, sum((term(i, j) for term in terms), mass)))
    rows, cols, mass = map(jnp.concatenate, zip(*found, strict=True))
    real = (rows < n) & (cols < plan.pattern.shape[1])
    return Parts(jnp.where(real, rows, n), cols, jnp.where(real, mass, 0), terms)


def dense_rows(plan: Coupling) -> Callable[[jax.Array], jax.Array]:
    """From some rows' numbers to those rows of a plan whose cost is `Pairs`."""
    (frames, _, _, left, right, extra, listed, _), energies = plan.factors, plan.energies
    assert isinstance(energies, Pairs)
    energies = energies.oriented(plan.pattern)

    def block(i: jax.Array) -> jax.Array:
        own = energies.block(jax.tree.map(lambda x: at(x, i), energies.formula.x))
        rows = at(left, i)[:, None] * (kernel_block(own, at(frames[0], i), frames[1]) * right[None])
        rows += sum(at(p, i)[:, None] * q[None] for p, q in extra)
        if listed:  # beside a kernel, that is the diagonal
            own = listed[2].at[i].get(mode="fill", fill_value=0)[:, None]
            rows += jnp.where(i[:, None] == lax.iota(np.int32, len(right))[None], own, 0)
        return rows

    return block
