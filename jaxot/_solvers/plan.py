"""Transport plans as users see them, and rounding."""

import dataclasses
import typing
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot._base.programs import plan_jit
from jaxot._base.records import Stored, record, static
from jaxot._base.tangents import void
from jaxot._kernel import largest, parts
from jaxot._kernel.coupling import Coupling, Factors
from jaxot._solvers import reading
from jaxot._solvers.inputs import Inputs
from jaxot._solvers.launch import refuse_if
from jaxot.costs._cost import Cost, check_cost
from jaxot.costs._full import FullCost

_FORBIDDEN = (
    "cost forbids some pairs (inf, or 1e30 and more), and rounding this plan would put mass on "
    "them. For a feasible plan that avoids them, use approx_ot."
)


@record
class Plan(Stored):
    """An n x m transport plan that is applied without being formed.

    `plan @ x` takes `x` of shape `(m,)` or `(m, d)`, and `x @ plan` takes `(n,)` or `(d, n)`. Those
    and every member but `todense` take memory O(nse + n + m), and on a full cost a pass or two over
    it. Plans come from the solvers and `round_plan`; use a batch of them in `jax.vmap`.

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

    __array_priority__ = 1000  # so that NumPy leaves `x @ plan` to the plan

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

    def _single(self) -> "Plan":
        if self._factors.left.ndim != 1:
            raise ValueError(
                "This is a batch of plans. Use it inside jax.vmap: jax.vmap(lambda p: ...)(plan)."
            )
        return self

    def _evaluate(self, method: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
        return reading.evaluate(method, self._cost._proven(), self._single()._factors, *arguments)

    def _by_pair(self, method: Callable[..., Any], sizes: Any, *arguments: Any) -> Any:
        return reading.by_pair(
            (method, sizes), self._cost._proven(), self._single()._factors, *arguments
        )

    def _per_column(self, name: str, x: Any) -> Any:
        x, m = checks.real_array(name, x), self.shape[1]
        if x.ndim not in (1, 2) or len(x) != m:
            raise ValueError(f"{name} has shape {x.shape}, but the plan needs ({m},) or ({m}, d).")
        return x

    def _sparse(self, member: str) -> "Plan":
        if isinstance(self._cost, FullCost):
            raise AttributeError(
                f"A plan on a full cost has no {member}, as the cost has no stored entries and no "
                "background. Use plan @ x or plan.todense()."
            )
        return self

    def __matmul__(self, x: ArrayLike) -> jax.Array:
        return self._evaluate(reading.apply, self._per_column("x", x))

    def __rmatmul__(self, x: ArrayLike) -> jax.Array:
        x, n = checks.real_array("x", x), self.shape[0]
        if x.ndim not in (1, 2) or x.shape[-1] != n:
            raise ValueError(f"x has shape {x.shape}, but x @ plan needs ({n},) or (d, {n}).")
        return (self.T @ x.T).T

    def project(self, y: ArrayLike) -> jax.Array:
        """Each row's mean of `y`, which is `(m,)` or `(m, d)`: the barycentric map.

        A row without weight gets the mean that it would have with a little. In a plan from coarse
        to fine, or if all its partners are forbidden, it gets the plain mean of `y`.

        Examples:
            >>> import jaxot, numpy as np
            >>> y = np.array([10.0, 20.0])
            >>> print(jaxot.sinkhorn(jaxot.costs.points(y - 1, y), reg=1).plan.project(y))
            [10. 20.]
        """
        return self._evaluate(reading.project, self._per_column("y", y))

    def top_k(self, k: int) -> tuple[jax.Array, jax.Array]:
        """The masses and the columns of each row's `k` largest entries, falling. Each is `(n, k)`.

        The masses have no derivative: one through them is NaN.
        """
        if (k := checks.count("k", k, least=1)) > self.shape[1]:
            raise ValueError(f"k is {k}, but the plan has only {self.shape[1]} columns.")
        return self._by_pair(largest.top_of_rows, (k,))

    def sample(self, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        """The rows and the columns of `count` independent draws, in proportion to the mass.

        A plan with no mass, or the NaN plan of an invalid problem, gives -1.
        """
        if not isinstance(key, jax.Array | np.ndarray):
            raise TypeError(f"key must be a jax.random.key(seed), but is {key!r}.")
        return self._by_pair(reading.draw, (checks.count("count", count, least=1),), key)

    def to_scipy(self, threshold: float, *, max_entries: int = 2**26) -> scipy.sparse.csr_array:
        """Every entry of at least this mass, but no zeros. It needs a concrete plan.

        Raises:
            ValueError: If more than `max_entries` are that large.
        """
        if checks.is_traced(self, threshold):
            raise TypeError("to_scipy needs a concrete plan. Under jit or grad, use top_k.")
        dtype, found, total = self._factors.left.dtype, [], 0
        threshold = float(checks.positive("threshold", threshold, np.dtype(float), or_zero=True))
        if np.isnan(np.asarray(self._single()._factors.left)[0]):
            raise ValueError("This plan is NaN, as its problem was invalid. Read the status.")
        for block in self._blocks_above(max(threshold, float(np.finfo(dtype).tiny))):
            found.append(block)
            if (total := total + len(block[0])) > max_entries:
                raise ValueError(
                    f"More than max_entries = {max_entries:,} entries have a mass of at least "
                    f"{threshold:g}. Raise the threshold or max_entries, or use top_k."
                )
        i, j, mass = map(np.concatenate, zip(*found, strict=True))
        return scipy.sparse.csr_array((mass, (i, j)), self.shape)

    def _blocks_above(self, threshold: float) -> Iterator[tuple[np.ndarray, ...]]:
        n, m = self.shape
        if not (isinstance(self._cost, FullCost) and self._factors.has_kernel):
            yield from largest.above(
                jax.device_get(self._by_pair(parts.parts, ())), (n, m), threshold
            )
            return
        height = min(max(2**22 // m, 1), n)
        for start in range(0, n, height):
            block = np.asarray(self._by_pair(reading.some_rows, (height,), np.int32(start)))[
                : n - start
            ]
            i, j = np.nonzero(block >= np.float64(threshold))
            yield start + i, j, block[i, j]

    def extend(self, new_cost: Cost, a: ArrayLike | None = None) -> "Plan":
        """The plan from new rows to the same columns, with the columns' potentials held fixed.

        `new_cost` is from the new points to the old columns. The rows sum to `a`, which is uniform
        of total 1 by default. What rounding added is left out. With `project`, it maps new points.
        """
        check_cost("new_cost", new_cost)
        reading.check_columns(self._cost, new_cost)
        domain = new_cost._pattern.domains[0]
        a = a if a is None else checks.weights("a", a, domain, may_be_empty=True)
        factors, lost = reading.extend(None, new_cost._proven(), self._single()._factors, a)
        refuse_if(lost, new_cost, "new_cost forbids every column that has mass to one of its rows.")
        return Plan(new_cost, factors, False)

    def background_marginals(self) -> tuple[jax.Array, jax.Array]:
        """Each row's and each column's mass on the pairs that are not stored."""
        plan = self._sparse("background_marginals")
        return plan._evaluate(Coupling.background_sums), plan.T._evaluate(Coupling.background_sums)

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
    problem, (factors, invalid) = inputs.admit(), reading.harmless(factors)
    a, b = (problem.totals[0] * x for x in (problem.a, problem.b))
    coupling, _ = Coupling(problem.pattern, problem.costs, factors).rounded(
        a, b, symmetric=symmetric
    )
    forbids = problem.extent.forbids & coupling.factors.extra[-1][0].any()
    left = void(coupling.factors.left, invalid | problem.invalid | forbids)
    return coupling.factors._replace(left=left), forbids
