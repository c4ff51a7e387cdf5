"""Balanced transport: each point moves exactly its weight."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxot._base.arrays import Flag, Pair
from jaxot._base.records import record
from jaxot._base.tangents import variation
from jaxot._marginals.marginal import (
    Constraint,
    Linearised,
    Marginals,
    Response,
    SmoothMarginal,
    Solved,
)
from jaxot._marginals.side import Side


@record
class Rigid(Response):
    """The target stays, so the vector follows the potential."""

    conserves_mass: ClassVar[bool] = True

    def __call__(self, marginal: jax.Array, change: jax.Array) -> jax.Array:
        return change


@record
class Fixed(SmoothMarginal, Constraint):
    dual_ulps: ClassVar[int] = 3
    dual_divisions: ClassVar[int] = 1

    def retargeted(self, side: Side, reg: jax.Array, may_reframe: bool = False) -> Side:
        return side

    def is_stranded(self, side: Side, reg: jax.Array) -> Flag:
        """Not tested here: the loop detects any infeasibility, as an unbounded dual objective."""
        return False

    def dual_value(self, at: Solved, reg: jax.Array) -> jax.Array:
        return (self.weights * at.potential).sum()

    def linearised(self, at: Solved, reg: jax.Array) -> Linearised:
        return Linearised(at.side.marginal + variation(self.weights), Rigid())

    def rise(self, target: jax.Array, change: jax.Array, reg: jax.Array) -> jax.Array:
        return (target * change).sum()

    def elasticity(self, reg: jax.Array) -> jax.Array:
        return jnp.zeros_like(reg)

    def keeps_constraint(self, reg: jax.Array) -> Flag:
        return True

    def stepped(self, soft_minimum: jax.Array, is_alone: jax.Array, reg: jax.Array) -> jax.Array:
        return soft_minimum

    def gain(self, potential: jax.Array) -> jax.Array:
        return potential

    def dual_terms(self, potential: jax.Array) -> jax.Array:
        return self.weights * potential

    def feasible_target(self, side: Side) -> tuple[jax.Array, Flag]:
        return self.weights, True


@record
class Balanced(Marginals):
    """The two totals are equal."""

    rows: Fixed
    cols: Fixed

    is_balanced: ClassVar[bool] = True

    @classmethod
    def between_shares(cls, a: jax.Array, b: jax.Array) -> Self:
        """For weights of total 1, without masks."""
        return cls(*(Fixed(x, jnp.ones((), x.dtype), jnp.zeros(len(x), bool)) for x in (a, b)))

    def value(self, objective: jax.Array, reg: jax.Array) -> jax.Array:
        mass = self.nominal_mass
        return mass * (objective + reg * (mass - 1 - jnp.log(mass)))

    def potentials(self, rows: Solved, cols: Solved, reference: jax.Array, reg: jax.Array) -> Pair:
        """`g` has mean zero under `b`, which makes `f` and `g` the gradients of the value."""
        row_mean, col_mean = self.rows.dual_value(rows, reg), self.cols.dual_value(cols, reg)
        constant = row_mean + col_mean + reference - reg * jnp.log(self.nominal_mass)
        return (rows.potential - row_mean) + constant, cols.potential - col_mean
