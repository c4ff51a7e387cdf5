"""A clean problem: weights of mass 1, and nothing invalid inside."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import progress
from jaxot._base.batching import sharing_kernel
from jaxot._base.records import record, static
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import substitute
from jaxot._iteration.sides import Side
from jaxot._kernel.kinds import batch_room, kernels_for
from jaxot._kernel.separable import full_values
from jaxot._kernel.values import FORBIDDEN_COST, Extent, Values, bits_per_unit
from jaxot.costs._cost import Cost
from jaxot.costs._full import FullCost

Pair = tuple[jax.Array, jax.Array]


@record
class Options:
    """How to solve. The flags change the compiled program, and the numbers do not."""

    tol: Any
    max_iter: Any
    linear_max_iter: Any = None
    init: Any = None
    relative: Any = None  # for a bracket, whose `tol` is then the absolute accuracy or 0
    symmetric: bool = static(default=False)
    accelerate: bool = static(default=True)
    progress: bool = static(default=False)
    shared: bool = static(default=False)  # whether a batch has one cost and one reg


class Problem(NamedTuple):
    """Invalid inputs have been replaced with harmless ones, and `fault` remembers it.

    The first four fields decide the kernel.
    """

    pattern: Any
    costs: Any  # of one of the kernel's `kinds`
    extent: Extent
    reg: jax.Array
    rho: jax.Array | None  # for each side. One that keeps its constraint has a huge number.
    a: jax.Array
    b: jax.Array
    totals: Pair  # of the caller's weights
    real: Pair | None  # false for the points that were added to round the sizes up
    fault: jax.Array
    mass: Any = None  # that a partial problem moves

    @property
    def invalid(self) -> jax.Array:
        return self.fault != 0

    @property
    def is_full(self) -> bool:
        return not isinstance(self.costs, Values)

    def refuse(self, condition: jax.Array | bool) -> "Problem":
        refusal = status_if(condition, Status.INVALID_INPUT)
        return self._replace(fault=jnp.where(self.invalid, self.fault, refusal))

    def kernels(self) -> tuple[Any, Any]:
        return kernels_for(self.pattern, self.costs, self.extent.top)

    @property
    def moved(self) -> jax.Array:
        """The plan's mass, unless unbalanced."""
        return self.totals[0] if self.mass is None else self.mass

    def cap(self, k: int) -> jax.Array:
        """In a partial plan of mass 1, the most that a point has for each unit of its weight."""
        ratio = self.totals[k] / self.mass
        return substitute(ratio, ratio < 1, 1)

    def softness(self, k: int, reg: jax.Array) -> jax.Array | None:
        return None if self.rho is None else reg / (self.rho[k] + reg)

    def tilted(self, k: int, side: Side, reg: jax.Array, may_reframe: bool = False) -> Side:
        """The rows (0) or the columns (1), with the weights that their potentials call for."""
        weights = (self.a, self.b)[k]
        if self.mass is not None:
            return side.filled(weights, self.cap(k), may_reframe)
        return side.tilted(weights, self.softness(k, reg))

    def updated(self, k: int, side: Side, omega: jax.Array, reg: jax.Array) -> Side:
        if self.mass is not None:
            # An overshoot under the cap would move no mass, and only swing the point across it.
            full = side.weights > 0.999 * self.cap(k) * (self.a, self.b)[k]
            omega = jnp.where(full, omega, jnp.minimum(omega, 1))
        return self.tilted(k, side.relaxed(omega), reg)

    def measured(self, k: int, side: Side, product: jax.Array) -> Side:
        side = side.measured(product)
        if self.mass is None:
            return side
        held = side.is_held((self.a, self.b)[k])
        return side._replace(ratio=jnp.where(held, jnp.maximum(side.ratio, 1), side.ratio))

    def scale(self, reg: jax.Array) -> Pair:
        """What turns the costs into energies."""
        return self.extent.reference, bits_per_unit(reg)


def solving(function: Callable[[Problem, Options], Any]) -> Callable[[Problem, Options], Any]:
    """Make `function` a forward solve: nothing differentiates it, and an invalid problem idles."""

    @sharing_kernel
    def solve(common: Any, own: Any, *, shared: bool) -> Any:
        return function(Problem(*common, *own[0]), dataclasses.replace(own[1], shared=shared))

    @functools.wraps(function)
    def call(problem: Problem, options: Options) -> Any:
        max_iter = jnp.where(problem.invalid, 0, options.max_iter)
        own = problem[4:], dataclasses.replace(options, max_iter=max_iter)
        result = solve(batch_room(*problem[:2]), *lax.stop_gradient((problem[:4], own)))
        if options.progress:
            progress.finish(result.n_iter)
        return result

    return call


def everywhere(condition: jax.Array) -> jax.Array:
    """`condition.all()`. On CPU a float reduction is faster, and needs no kernels compiled."""
    return jnp.where(condition, np.float32(0), 1).sum() == 0


def opaque(tree: Any) -> Any:
    """Keep XLA from folding constants, which for a closed-over cost would take it minutes."""
    return jax.tree.map(lax.optimization_barrier, tree)


def open_cost(cost: Cost, dtype: np.dtype) -> tuple[Any, Any, Extent, jax.Array]:
    """The pattern, the values in `dtype`, their extent, and the status that the cost fails with."""
    cost = opaque(cost)
    costs, extent, invalid = (_open_full if isinstance(cost, FullCost) else _open_sparse)(
        cost, dtype
    )
    extent = jax.tree.map(lambda x: jnp.where(invalid, 0, x), extent)
    fault = jnp.where(cost._fault != 0, cost._fault, status_if(invalid, Status.INVALID_INPUT))
    return cost._pattern, costs, extent, fault


def _open_full(cost: Any, dtype: np.dtype) -> tuple[Any, Extent, jax.Array]:
    formula, invalid = cost._formula(dtype)
    costs = full_values(cost._pattern, formula)
    extent = costs.extent(cost._pattern)
    fits = extent.top < FORBIDDEN_COST if formula.rule.is_bounded else extent.lowest > -np.inf
    return costs, extent, invalid | ~fits


def _open_sparse(cost: Any, dtype: np.dtype) -> tuple[Any, Extent, jax.Array]:
    pattern, background = cost._pattern, cost.background.astype(dtype)
    stored = pattern.mask(cost._values.astype(dtype), lax.stop_gradient(background))
    valid, covered = background > -np.inf, pattern.covers_all()
    if pattern.is_stencil:
        valid &= everywhere(stored <= background) & ((background != 0) | (cost.background == 0))
    if covered is not False:
        # A background that no pair has should not widen the range or make entries dear.
        highest = lax.stop_gradient(pattern.mask(stored, -np.inf).max())
        background = jnp.where(covered, highest, background)
        stored = pattern.mask(stored, background)
    extent = Extent.of(Values(stored, background))
    invalid = ~(valid & (extent.lowest > -np.inf))
    # Stored values that are NaN or -inf do no harm as energies, and replacing them takes a copy.
    return Values(stored, substitute(background, invalid, 0)), extent, invalid
