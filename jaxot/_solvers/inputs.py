"""From a solver's arguments to a problem: checks on the host, and their traced counterparts.

Every solver comes in here, so this is where masks take effect and where the unit is chosen.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks, labels
from jaxot._base.arrays import is_positive, tiny, uniform_on
from jaxot._base.checks import AnyArray
from jaxot._base.records import record, static
from jaxot._base.tangents import divide, substitute
from jaxot._jax.xla import everywhere, opaque
from jaxot._marginals.marginal import Marginals
from jaxot._operators.matrix import CheckedCost
from jaxot._plans.coupling import CostView
from jaxot._sinkhorn.options import Start
from jaxot._sinkhorn.problem import Problem
from jaxot._solvers.relaxing import (
    EqualTotals,
    Relaxation,
    Weights,
    checked_mass,
    checked_penalties,
    read_penalties,
)
from jaxot.costs._cost import Cost, check_cost
from jaxot.costs._masks import Masks

_UNREGULARISED = "For unregularised transport use approx_ot."
ZERO_REG = f"reg must be positive and finite, not 0. {_UNREGULARISED}"


class Prepared(NamedTuple):
    """A problem in the solver's unit, and what is needed to report its solution."""

    problem: Problem
    view: CostView  # whose unit turns the problem's values and potentials into the caller's
    start: Start | None
    has_zero_reg: jax.Array  # whether reg is 0, which is an error unless all costs are equal


class InUnits(NamedTuple):
    """The inputs in the solver's unit. Harmless numbers have replaced invalid ones."""

    cost: CheckedCost
    reg: jax.Array
    marginals: Marginals
    view: CostView
    is_valid: jax.Array  # apart from the cost, which has its own status
    has_zero_reg: jax.Array


UnitRule = Callable[[CheckedCost, jax.Array], jax.Array]
"""From the cost and reg, the unit to solve in."""


@record
class Inputs:
    """A problem as given, checked as far as it is concrete. Weights of None are uniform."""

    cost: Cost
    a: AnyArray | None
    b: AnyArray | None
    reg: AnyArray
    relaxation: Relaxation
    normalize: AnyArray
    init: tuple[AnyArray, AnyArray] | None
    dtype: np.dtype = static()

    @classmethod
    def check(
        cls,
        cost: Cost,
        a: object,
        b: object,
        *,
        reg: object = 1,
        unbalanced: object = None,
        mass: object = None,
        normalize: object = False,
        init: object = None,
    ) -> Self:
        check_cost("cost", cost)
        if unbalanced is not None and mass is not None:
            raise ValueError("mass fixes what unbalanced leaves free. Pass one of them.")
        normalizes, rhos = checks.flag("normalize", normalize), read_penalties(unbalanced)
        _warn_of_labels(cost, a, b)
        rows, cols = (
            _read_weights(name, x, domain, may_be_empty=bool(rhos) and not normalizes)
            for name, x, domain in zip("ab", (a, b), cost._domains, strict=True)
        )
        row_masks, col_masks = cost._masks
        row_masks.check_weights("a", "x", rows)
        col_masks.check_weights("b", "y", cols)
        dtype = cost._dtype_with(rows, cols)
        cost._check_dtype(dtype)

        # The weights whose totals are checked. None stands for a total of 1.
        kept = [row_masks.without_masked(rows), col_masks.without_masked(cols)]
        totalled: list[AnyArray | None] = [None, None] if normalizes else kept
        relaxation: Relaxation
        if rhos:
            relaxation = checked_penalties(rhos, dtype)
        elif mass is not None:
            relaxation = checked_mass(mass, totalled, checks.sum_rounding(rows, cols), dtype)
        else:
            tolerance = checks.mass_tolerance(rows, cols)
            checks.equal_totals(totalled[0], totalled[1], tolerance)
            relaxation = EqualTotals(np.asarray(tolerance, np.float32))
        reg, start = _read_reg(reg, cost, dtype), _read_init(init, cost)
        return cls(cost, rows, cols, reg, relaxation, np.asarray(normalizes), start, dtype)

    def prepare(
        self,
        unit_rule: UnitRule = CheckedCost.unit_for,
        add_up: Callable[[jax.Array], jax.Array] = jnp.sum,
    ) -> Prepared:
        """Inside the compiled solver: build the problem, and flag it if a value is invalid."""
        cost, reg, marginals, view, is_valid, has_zero_reg = self.in_units(unit_rule, add_up)
        is_uniform = self.a is None and self.b is None
        is_masked = any(masks.masked is not None for masks in self.cost._masks)
        problem = Problem.of(
            cost, reg, marginals, may_have_zero_weights=is_masked or not is_uniform
        )
        start, start_is_valid = self._start(lax.stop_gradient(problem), view.unit)
        return Prepared(problem.refused_if(~(is_valid & start_is_valid)), view, start, has_zero_reg)

    def in_units(
        self,
        unit_rule: UnitRule = CheckedCost.unit_for,
        add_up: Callable[[jax.Array], jax.Array] = jnp.sum,
    ) -> InUnits:
        """Inside a compiled program: apply the masks, choose the unit, and check the values."""
        (row_masks, col_masks), (n, m) = self.cost._masks, self.cost.shape
        rows, rows_are_valid = self._weights(self.a, row_masks, n, add_up)
        cols, cols_are_valid = self._weights(self.b, col_masks, m, add_up)
        counted = rows.shares > 0, cols.shares > 0
        cost, reg = self.cost._checked(self.dtype, counted), jnp.asarray(self.reg)

        # `reg = 0.05 * cost.mean()` is 0 if all costs are. Every reg gives the same plan on a
        # constant cost, so 0 is allowed there.
        is_zero, is_constant = reg == 0, cost.cost_range.span == 0
        reg_is_valid = is_positive(reg) | (is_zero & is_constant)
        reg = substitute(reg, ~is_positive(reg), jnp.where(reg_is_valid, tiny(reg) ** 0.5, 1))
        unit = unit_rule(cost, reg)
        marginals, is_valid = self.relaxation.marginals(rows, cols, reg / unit, unit)
        is_valid &= rows_are_valid & cols_are_valid & reg_is_valid
        view, has_zero_reg = CostView(unit, counted), is_zero & ~is_constant
        return InUnits(cost.in_units(unit), reg / unit, marginals, view, is_valid, has_zero_reg)

    def _weights(
        self, given: AnyArray | None, masks: Masks, n: int, add_up: Callable[[jax.Array], jax.Array]
    ) -> tuple[Weights, jax.Array]:
        """One side's weights, and whether they are valid. Invalid or empty ones become uniform."""
        masked, one = masks.is_masked(n), jnp.ones((), self.dtype)
        if masks.masked is None:
            uniform, has_points = jnp.full(n, 1 / n, self.dtype), one > 0
        else:
            has_points = ~everywhere(masked)
            masked &= has_points
            uniform = uniform_on(~masked, self.dtype)
        if given is None:
            return Weights(opaque(uniform), one, masked), has_points & ~masks.is_blank(n).any()
        weights = opaque(jnp.asarray(given)).astype(self.dtype).ravel()
        weights = weights if masks.masked is None else jnp.where(masks.masked, 0, weights)
        total = add_up(weights)
        is_empty = total < tiny(total)
        may_be_empty = self.relaxation.allows_empty_side and ~self.normalize
        is_valid = everywhere(weights >= 0) & (~is_empty | may_be_empty) & (total < np.inf)
        if masks.blank is not None:
            is_valid &= ~(masks.blank & (weights > 0)).any()
        is_unusable = ~is_valid | is_empty
        weights, total = substitute(weights, is_unusable, 0), substitute(total, ~is_valid, 1)
        total = substitute(total, total < tiny(total), tiny(total))
        shares = substitute(divide(weights, total), is_unusable, uniform)
        return Weights(shares, jnp.where(self.normalize, one, total), masked), is_valid

    def _start(self, problem: Problem, unit: jax.Array) -> tuple[Start | None, jax.Array | bool]:
        """The caller's potentials, restated for the problem, and whether they are valid."""
        if self.init is None:
            return None, True
        f, g = (lax.stop_gradient(x).astype(self.dtype).ravel() / unit for x in self.init)
        is_finite = everywhere(jnp.isfinite(f)) & everywhere(jnp.isfinite(g))
        f, g = jnp.where(is_finite, f, 0), jnp.where(is_finite, g, 0)
        f, g = problem.marginals.warm_start(f, g, problem.cost_range.reference, problem.reg)
        return Start.warm(f, g), is_finite

    def padded(self, cost: Cost) -> Self:
        """The inputs with zeros appended on the host, for a `cost` padded with masked points."""

        def longer(x: AnyArray) -> np.ndarray:
            flat = checks.to_numpy(x).ravel()
            return np.append(flat, np.zeros(cost.shape[0] - len(flat), flat.dtype))

        a, b, init = jax.tree.map(longer, (self.a, self.b, self.init))
        return replace(self, cost=cost, a=a, b=b, init=init)


def _read_weights(
    name: str, given: object, domain: tuple[int, ...], *, may_be_empty: bool
) -> AnyArray | None:
    return None if given is None else checks.weights(name, given, domain, may_be_empty=may_be_empty)


def _warn_of_labels(cost: Cost, a: object, b: object) -> None:
    rows, cols = cost._labels
    labels.warn_if_reordered("the cost's rows", rows, "a", a, "index")
    labels.warn_if_reordered("the cost's columns", cols, "b", b, "index")
    if rows is None or cols is None:
        labels.warn_if_reordered("a", a, "b", b, "index")


def _read_reg(given: object, cost: Cost, dtype: np.dtype) -> AnyArray:
    """Check reg. A 0 that may have come from `cost.mean()` is left for `prepare` to judge."""
    known = checks.on_host(checks.scalar("reg", given, dtype))
    is_zero = known is not None and known == 0 and checks.to_numpy(given) == 0
    may_be_share = is_zero and (isinstance(given, jax.Array) or checks.on_host(cost.mean()) == 0)
    return checks.positive("reg", given, dtype, or_zero=bool(may_be_share), hint=_UNREGULARISED)


def _read_init(init: object, cost: Cost) -> tuple[AnyArray, AnyArray] | None:
    if init is None:
        return None
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise TypeError("init must be a pair of potentials, such as (sol.f, sol.g).")
    rows, cols = cost._domains
    return checks.vector("init[0]", init[0], rows), checks.vector("init[1]", init[1], cols)


def check_square(cost: Cost, remedy: str) -> None:
    check_cost("cost", cost)
    if cost.shape[0] != cost.shape[1]:
        raise ValueError(f"cost must be square and symmetric, but has shape {cost.shape}. {remedy}")
