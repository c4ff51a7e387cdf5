"""Transport plans as users see them, and rounding."""

import dataclasses
import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot._base.programs import plan_jit
from jaxot._base.records import Stored, record, static
from jaxot._base.tangents import substitute, void
from jaxot._iteration.problem import open_cost
from jaxot._kernel.coupling import Coupling, Factors
from jaxot._solvers.inputs import Inputs
from jaxot._solvers.launch import refuse_if
from jaxot.costs._cost import Cost
from jaxot.costs._full import FullCost

_FORBIDDEN = (
    "cost forbids some pairs (inf, or 1e30 and more), and rounding this plan would put mass on "
    "them. For a feasible plan that avoids them, use approx_ot."
)


@record
class Plan(Stored):
    """An n x m transport plan that is applied without being formed.

    `plan @ x` takes `x` of shape `(m,)` or `(m, d)`. That and every member but `todense` cost
    O(nse + n + m), or on a full cost a pass over it in bounded memory. Plans come from the solvers
    and `round_plan`; use a batch of them in `jax.vmap`.

    Examples:
        >>> import jaxot, numpy as np
        >>> cost = jaxot.costs.grid((3,), radius=2)
        >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.5, 0.5], reg=0.1).plan
        >>> print(f"{(plan @ np.arange(3))[0]:.2f}")  # where the first point's mass goes on average
        1.50
    """

    _cost: Cost
    _factors: Factors
    _symmetric: bool = static()

    @classmethod
    def _detached(cls, factors: Factors, symmetric: bool) -> "Plan":
        """A plan without its cost, of which a compiled function would return a copy."""
        return cls(typing.cast(Cost, None), factors, symmetric)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A plan is not an array. Form the n x m matrix with plan.todense().")

    def __repr__(self) -> str:
        return f"Plan(shape={self.shape}, dtype={self._factors.left.dtype})"

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, m)`."""
        return self._cost.shape

    @property
    def T(self) -> "Plan":
        """The transposed plan."""
        return Plan(self._cost.T, self._factors.T, self._symmetric)

    def _evaluate(self, method: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
        if self._factors.left.ndim != 1:
            raise ValueError(
                "This is a batch of plans. Use it inside jax.vmap: jax.vmap(lambda p: ...)(plan)."
            )
        return _evaluate(method, self._cost._proven(), self._factors, *arguments)

    def _sparse(self, member: str) -> "Plan":
        if isinstance(self._cost, FullCost):
            raise AttributeError(
                f"A plan on a full cost has no {member}, as the cost has no stored entries and no "
                "background. Use plan @ x or plan.todense()."
            )
        return self

    def __matmul__(self, x: ArrayLike) -> jax.Array:
        x = checks.real_array("x", x)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(
                f"x has shape {x.shape}, "
                f"but the plan needs ({self.shape[1]},) or ({self.shape[1]}, d)."
            )
        return self._evaluate(_apply, x)

    def marginals(self) -> tuple[jax.Array, jax.Array]:
        """The row sums and the column sums."""
        return self._evaluate(Coupling.row_sums), self.T._evaluate(Coupling.row_sums)

    @property
    def entries(self) -> jax.Array:
        """The mass on the stored pairs, in the order of `cost.values`."""
        return self._sparse("entries")._evaluate(Coupling.entries)

    @property
    def background_mass(self) -> jax.Array:
        """The mass on all other pairs: for a truncated cost, what moves as far as the radius."""
        return self._sparse("background_mass")._evaluate(Coupling.background_mass)

    @property
    def transport_cost(self) -> jax.Array:
        """`<P, C>`."""
        return self._evaluate(Coupling.transport_cost)

    def todense(self, *, max_entries: int = MAX_ENTRIES) -> jax.Array:
        """The n x m matrix."""
        n, m = self.shape
        checks.within_budget(
            "todense() would form", n * m, max_entries, "Use plan @ x or plan.entries"
        )
        return self._evaluate(Coupling.dense)


@plan_jit
def _evaluate(
    method: Callable[..., jax.Array], cost: Cost, factors: Factors, *arguments: Any
) -> jax.Array:
    factors, invalid = _harmless(factors)
    coupling = Coupling(*open_cost(cost, factors.left.dtype)[:2], factors)
    return void(method(coupling, *arguments), invalid)


def _harmless(factors: Factors) -> tuple[Factors, jax.Array]:
    """An invalid problem's factors are NaN, which would reach a gradient through any mask."""
    invalid = jnp.isnan(factors.left[0]) | jnp.isnan(factors.right[0])
    left, right = (substitute(x, invalid, 0) for x in (factors.left, factors.right))
    return factors._replace(left=left, right=right), invalid


def _apply(coupling: Coupling, x: jax.Array) -> jax.Array:
    result_dtype = checks.working_dtype(x, coupling.factors.left)
    x = x.astype(coupling.factors.left.dtype)
    result = coupling.apply(x) if x.ndim == 1 else jax.vmap(coupling.apply, 1, 1)(x)
    return result.astype(result_dtype)


def round_plan(plan: Plan, a: ArrayLike | None = None, b: ArrayLike | None = None) -> Plan:
    """The plan moved onto the marginals `a` and `b` (the paper's Algorithms 4 and 7).

    It moves by at most twice its marginal error, in L1. A plan from a symmetric solver stays
    symmetric when `b` equals `a`, which is then the default; otherwise None means uniform.

    Raises:
        ValueError: If that would put mass on forbidden pairs. Under tracing, the plan is NaN.

    Examples:
        >>> import jaxot
        >>> a, b = [0.2, 0.3, 0.5], [0.5, 0.3, 0.2]
        >>> rough = jaxot.sinkhorn(jaxot.costs.grid((3,), radius=2), a, b, reg=0.3, tol=0.1).plan
        >>> print(*(f"{x:.4f}" for x in jaxot.round_plan(rough, a, b).marginals()[1]))
        0.5000 0.3000 0.2000
    """
    if not isinstance(plan, Plan):
        raise TypeError(
            f"plan must be a jaxot.Plan, such as sol.plan, but is a {type(plan).__name__}."
        )
    if plan._factors.left.ndim != 1:
        raise ValueError("plan is a batch of plans. Map over it with jax.vmap.")
    inputs = Inputs.check(plan._cost._proven(), a, a if b is None and plan._symmetric else b)
    dtype = plan._factors.left.dtype
    inputs = dataclasses.replace(inputs, dtype=dtype, reg=checks.cast(inputs.reg, dtype))
    factors, forbids = _round(plan._symmetric, plan._factors, inputs)
    refuse_if(forbids, plan._cost, _FORBIDDEN)
    return Plan(plan._cost, factors, plan._symmetric and (b is None or b is a))


@plan_jit
def _round(symmetric: bool, factors: Factors, inputs: Inputs) -> tuple[Factors, jax.Array]:
    problem, (factors, invalid) = inputs.admit(), _harmless(factors)
    a, b = (problem.totals[0] * x for x in (problem.a, problem.b))
    coupling, _ = Coupling(problem.pattern, problem.costs, factors).rounded(
        a, b, symmetric=symmetric
    )
    forbids = problem.extent.forbids & coupling.factors.extra[-1][0].any()
    left = void(coupling.factors.left, invalid | problem.invalid | forbids)
    return coupling.factors._replace(left=left), forbids
