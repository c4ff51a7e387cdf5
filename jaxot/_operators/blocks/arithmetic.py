"""Rules that are made of other rules: a multiple of one, and the sum of two."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon
from jaxot._base.powers import clamp, largest_exponent, power_of_two
from jaxot._base.records import record
from jaxot._operators.blocks.embedding import Embedding
from jaxot._operators.blocks.rule import Formula, Indices, Points, Rule, still_allowed
from jaxot._operators.energy import FORBIDDEN_COST, CostRange, added, multiplied

_Both = tuple[object, object]  # a side's points, for each of two rules


@record
class Scaled(Rule[Points]):
    """`factor * rule`. It keeps every shortcut of the rule, and so its speed."""

    rule: Rule[Points]
    factor: jax.Array
    factor_error: jax.Array  # relative: how far the factor may be from the caller's

    @classmethod
    def of(cls, formula: Formula[Points], factor: jax.Array, error: jax.Array) -> Formula[Points]:
        return replace(formula, rule=cls(formula.rule, factor, error))

    def _around(self, formula: Formula[Points]) -> Formula[Points]:
        return self.of(formula, self.factor, self.factor_error)

    @property
    def may_forbid(self) -> bool:
        return self.rule.may_forbid

    @property
    def width(self) -> int:
        return self.rule.width

    @property
    def rounds_alike(self) -> bool:
        return self.rule.rounds_alike

    @property
    def takes_any_columns(self) -> bool:
        return self.rule.takes_any_columns

    def __call__(self, x: Points, y: Points) -> jax.Array:
        return multiplied(self.rule(x, y), self.factor)

    def alone(self, x: Points, y: Points) -> jax.Array:
        return multiplied(self.rule.alone(x, y), self.factor)

    def enclosure(self, x: Points, y: Points) -> Pair:
        lower, upper = self.rule.enclosure(x, y)
        error = self.factor_error + 2 * epsilon(lower)  # with the two products' own rounding
        low = multiplied(lower, self.factor) * (1 - jnp.sign(lower) * error)
        high = multiplied(upper, self.factor) * (1 + jnp.sign(upper) * error)
        return still_allowed(low, high, self(x, y) < FORBIDDEN_COST)

    def transposed(self, x: Points, y: Points) -> Formula[Points]:
        return self._around(self.rule.transposed(x, y))

    def taken(self, x: Points, y: Points, rows: Indices, cols: Indices) -> Formula[Points]:
        return self._around(self.rule.taken(x, y, rows, cols))

    def cost_range(self, x: Points, y: Points, counted: Pair) -> CostRange | None:
        known = self.rule.cost_range(x, y, counted)
        return known and CostRange(*(multiplied(bound, self.factor) for bound in known))

    def in_units(self, x: Points, y: Points, unit: jax.Array) -> Formula[Points]:
        """The rule takes over the factor's power of four, so that its own costs stay in range."""
        factor, limit = self.factor / unit, largest_exponent(unit.dtype) // 2
        order = clamp(lax.round(jnp.log2(lax.stop_gradient(factor)) / 2), -limit, limit)
        rule_unit = power_of_two(-2 * order.astype(np.int32), unit.dtype)
        if (converted := self.rule.in_units(x, y, rule_unit)) is None:
            return Formula(x, y, replace(self, factor=factor))
        return self.of(converted, factor * rule_unit, self.factor_error)

    def factors(self, x: Points, y: Points) -> Pair | None:
        thin = self.rule.factors(x, y)
        return thin and (self.factor * thin[0], thin[1])

    def embedding(self, x: Points, y: Points) -> Embedding | None:
        found = self.rule.embedding(x, y)
        return found and replace(found, factor=self.factor * found.factor)

    def rounding(self, points: Points) -> jax.Array:
        return self.factor * self.rule.rounding(points)


@record
class Sum(Rule[_Both]):
    """`first + second`."""

    first: Rule[Any]
    second: Rule[Any]

    @classmethod
    def of(cls, first: Formula[Any], second: Formula[Any]) -> Formula[_Both]:
        return Formula((first.x, second.x), (first.y, second.y), cls(first.rule, second.rule))

    def _terms(self, x: _Both, y: _Both) -> list[tuple[Rule[Any], object, object]]:
        return [(self.first, x[0], y[0]), (self.second, x[1], y[1])]

    @property
    def may_forbid(self) -> bool:
        return self.first.may_forbid or self.second.may_forbid

    @property
    def width(self) -> int:
        return max(self.first.width, self.second.width)

    @property
    def takes_any_columns(self) -> bool:
        return self.first.takes_any_columns and self.second.takes_any_columns

    def __call__(self, x: _Both, y: _Both) -> jax.Array:
        return added(self.first(x[0], y[0]), self.second(x[1], y[1]))

    def alone(self, x: _Both, y: _Both) -> jax.Array:
        return added(self.first.alone(x[0], y[0]), self.second.alone(x[1], y[1]))

    def enclosure(self, x: _Both, y: _Both) -> Pair:
        lower, upper = map(
            added, self.first.enclosure(x[0], y[0]), self.second.enclosure(x[1], y[1])
        )
        error = 2 * epsilon(lower)  # for the sum and for the product below
        low, high = lower * (1 - jnp.sign(lower) * error), upper * (1 + jnp.sign(upper) * error)
        return still_allowed(low, high, self(x, y) < FORBIDDEN_COST)

    def transposed(self, x: _Both, y: _Both) -> Formula[_Both]:
        return self.of(self.first.transposed(x[0], y[0]), self.second.transposed(x[1], y[1]))

    def taken(self, x: _Both, y: _Both, rows: Indices, cols: Indices) -> Formula[_Both]:
        return self.of(*(rule.taken(p, q, rows, cols) for rule, p, q in self._terms(x, y)))

    def cost_range(self, x: _Both, y: _Both, counted: Pair) -> CostRange | None:
        first, second = (rule.cost_range(p, q, counted) for rule, p, q in self._terms(x, y))
        return first and second and CostRange(*map(added, first, second))

    def in_units(self, x: _Both, y: _Both, unit: jax.Array) -> Formula[_Both]:
        def converted(rule: Rule[Any], p: object, q: object) -> Formula[Any]:
            own = rule.in_units(p, q, unit)
            return own or Scaled.of(Formula(p, q, rule), 1 / unit, jnp.zeros_like(unit))

        return self.of(*(converted(*term) for term in self._terms(x, y)))

    def factors(self, x: _Both, y: _Both) -> Pair | None:
        first, second = (rule.factors(p, q) for rule, p, q in self._terms(x, y))
        if first is None or second is None:
            return None
        return jnp.hstack([first[0], second[0]]), jnp.hstack([first[1], second[1]])

    def rounding(self, points: _Both) -> jax.Array | float:
        return self.first.rounding(points[0]) + self.second.rounding(points[1])
