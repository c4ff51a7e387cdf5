"""Transport plans as users see them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NoReturn

import jax
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES, AnyArray
from jaxot._base.records import Stored, record, static
from jaxot._plans import largest, picking, reading
from jaxot._plans.coupling import CostView, Coupling, KernelCoupling
from jaxot._platforms.choice import platform
from jaxot.costs._clouds import split_digits
from jaxot.costs._cost import Cost, check_cost
from jaxot.costs._full import FullCost

_REBUILD = "Build it from the new points to the plan's columns, in that order."


@record
class Plan(Stored):
    """An n x m transport plan P that is applied without being formed.

    `plan @ x` takes `x` of shape `(m,)` or `(m, d)`, and `x @ plan` takes `(n,)` or `(d, n)`. Those
    and every member but `todense` take memory O(nse + n + m), where nse counts the cost's stored
    entries. On a full cost they take a pass or two over its pairs. Plans come from the solvers and
    from `round_plan`. Use a batch of plans inside `jax.vmap`.

    Examples:
        >>> import jaxot, numpy as np
        >>> cost = jaxot.costs.grid((3,), radius=2)
        >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.5, 0.5], reg=0.1).plan
        >>> print(f"{(plan @ np.arange(3))[0]:.2f}")  # where the first point's mass goes on average
        1.50
    """

    _cost: Cost
    _view: CostView
    _coupling: Coupling
    _symmetric: bool = static()

    __array_priority__ = 1000  # so that NumPy leaves `x @ plan` to the plan

    @classmethod
    def _detached(cls, view: CostView, coupling: Coupling, symmetric: bool) -> Plan:
        """A plan without its cost, of which a compiled function would return a copy."""
        return cls(None, view, coupling, symmetric)  # type: ignore[arg-type]

    def _attached(self, cost: Cost) -> Plan:
        return replace(self, _cost=cost)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A plan is not an array. Form the n x m matrix with plan.todense().")

    def __repr__(self) -> str:
        coupling = self._coupling
        if not hasattr(coupling.scalings[0], "dtype"):  # a pytree of other things, as vmap's axes
            return "Plan(...)"
        batch = f", batch={coupling.batch_shape}" if coupling.batch_shape else ""
        return f"Plan(shape={self.shape}, dtype={coupling.dtype}{batch})"

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, m)`."""
        return self._cost.shape

    @property
    def T(self) -> Plan:
        """The transposed plan."""
        return Plan(self._cost.T, self._view.T, self._coupling.T, self._symmetric)

    @property
    def _data(self) -> reading.PlanData:
        if self._coupling.batch_shape:
            raise ValueError(
                "This is a batch of plans. Use it inside jax.vmap: jax.vmap(lambda p: ...)(plan)."
            )
        return reading.PlanData(self._cost._proven(), self._view, self._coupling)

    def _evaluate(self, reader: Callable[..., jax.Array], *arguments: object) -> jax.Array:
        return reading.evaluate(reader, self._data, *arguments)

    def _check_per_column(self, name: str, x: AnyArray) -> None:
        m = self.shape[1]
        if x.ndim not in (1, 2) or len(x) != m:
            raise ValueError(f"{name} has shape {x.shape}, but the plan needs ({m},) or ({m}, d).")

    def _sparse(self, member: str) -> Plan:
        if isinstance(self._cost, FullCost):
            raise AttributeError(
                f"A plan on a full cost has no {member}, as the cost has no stored entries and no "
                "background. Use plan @ x or plan.todense()."
            )
        return self

    def __matmul__(self, x: ArrayLike) -> jax.Array:
        x = checks.real_array("x", x)
        self._check_per_column("x", x)
        return self._evaluate(reading.times, x)

    def __rmatmul__(self, x: ArrayLike) -> jax.Array:
        x, n = checks.real_array("x", x), self.shape[0]
        if x.ndim not in (1, 2) or x.shape[-1] != n:
            raise ValueError(f"x has shape {x.shape}, but x @ plan needs ({n},) or (d, {n}).")
        return (self.T @ x.T).T

    def project(self, y: ArrayLike) -> jax.Array:
        """The barycentric projection: `sum_j P[i, j] * y[j] / sum_j P[i, j]` for each row i.

        A row without mass gets the mean that it would have with a little mass. It gets the plain
        mean of the columns that have weight if all its pairs are forbidden, or if the plan is from
        `approx_ot`'s coarse-to-fine path.

        Args:
            y: A value or a point for each column, of shape `(m,)` or `(m, d)`.

        Returns:
            Each row's mean of `y`, of shape `(n,)` or `(n, d)`.

        Examples:
            >>> import jaxot, numpy as np
            >>> y = np.array([10.0, 20.0])
            >>> print(jaxot.sinkhorn(jaxot.costs.points(y - 1, y), reg=1).plan.project(y))
            [10. 20.]
        """
        given = checks.as_array("y", y)
        self._check_per_column("y", given)
        # Digits that the dtype has no room for are kept until y has been centred.
        parts = split_digits(given, checks.working_dtype(given))  # type: ignore[type-var]
        return self._evaluate(reading.project, parts[:2])

    def log_at(self, rows: ArrayLike, cols: ArrayLike) -> jax.Array:
        """`log(P[rows, cols])`, as for the log-likelihood of some matches. It is differentiable.

        It is finite wherever the pair is allowed and both points have weight, even if the mass
        underflows. A plan from `approx_ot` may give a pair no mass at all, and so -inf.

        Args:
            rows: Integers from 0 to n - 1, in any shape.
            cols: Integers from 0 to m - 1, in a shape that broadcasts with that of `rows`.

        Returns:
            An array of the two shapes, broadcast. It is NaN where a traced index is out of range.

        Raises:
            IndexError: If a concrete index is out of range. A negative one is.

        Examples:
            >>> import jaxot
            >>> plan = jaxot.sinkhorn(jaxot.costs.points([0.0, 10.0]), reg=0.1).plan
            >>> print(*(f"{x:.1f}" for x in plan.log_at(0, [0, 1])))
            -0.7 -1000.7
        """
        i, j = map(picking.read_indices, ("rows", "cols"), (rows, cols), self.shape)
        try:
            np.broadcast_shapes(i.shape, j.shape)
        except ValueError:
            shapes = f"rows has shape {i.shape} and cols {j.shape}"
            raise ValueError(f"{shapes}, which do not broadcast together.") from None
        return self._evaluate(picking.log_at, i, j)

    def rows_at(self, indices: ArrayLike) -> jax.Array:
        """`P[indices]`: some rows, dense, without forming the others. It is differentiable.

        Args:
            indices: Integers from 0 to n - 1, in any shape.

        Returns:
            An array of shape `(*indices.shape, m)`. A traced index out of range gets a row of NaN.

        Raises:
            IndexError: If a concrete index is out of range. A negative one is.

        Examples:
            >>> import jaxot
            >>> cost = jaxot.costs.grid((3,), radius=2)
            >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.25, 0.75], reg=0.1).plan
            >>> print(plan.rows_at(0).round(2))
            [0.   0.25 0.75]
        """
        return self._evaluate(
            picking.rows_at, picking.read_indices("indices", indices, self.shape[0])
        )

    def top_k(self, k: int) -> tuple[jax.Array, jax.Array]:
        """The `k` largest entries of each row.

        Args:
            k: How many entries to take from each row, from 1 to m.

        Returns:
            `(masses, cols)`, each of shape `(n, k)`, with `masses[i, r] = P[i, cols[i, r]]` and the
            largest first. The masses have no derivative: one through them is NaN.

        Examples:
            >>> import jaxot
            >>> cost = jaxot.costs.grid((3,), radius=2)
            >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.25, 0.75], reg=0.1).plan
            >>> print(plan.top_k(2)[1][0])
            [2 1]
        """
        if (k := checks.count("k", k, least=1)) > self.shape[1]:
            raise ValueError(f"k is {k}, but the plan has only {self.shape[1]} columns.")
        return reading.top_k(k, self._data)

    def sample(self, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        """Draw independent pairs `(i, j)`, each with probability `P[i, j] / sum(P)`.

        Args:
            key: A JAX random key.
            count: How many pairs to draw.

        Returns:
            `(rows, cols)`, each of shape `(count,)`. Both are -1 for a plan with no mass, and for
            the NaN plan of an invalid problem.

        Examples:
            >>> import jax, jaxot
            >>> cost = jaxot.costs.grid((3,), radius=2)
            >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0, 1], reg=0.1).plan
            >>> print(*plan.sample(jax.random.key(0), 3))
            [0 0 0] [2 2 2]
        """
        if not isinstance(key, jax.Array | np.ndarray):
            raise TypeError(f"key must be a jax.random.key(seed), but is {key!r}.")
        return reading.draw(checks.count("count", count, least=1), self._data, key)

    def to_scipy(self, threshold: float, *, max_entries: int = 2**26) -> scipy.sparse.csr_array:
        """The entries with `P[i, j] >= threshold`, as a SciPy array. It needs a concrete plan.

        Args:
            threshold: The least mass to keep. Zeros are left out even if it is 0.
            max_entries: The most entries to return.

        Returns:
            An n x m CSR array.

        Raises:
            ValueError: If more than `max_entries` entries are that large.

        Examples:
            >>> import jaxot
            >>> cost = jaxot.costs.grid((3,), radius=2)
            >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.25, 0.75], reg=0.1).plan
            >>> plan.to_scipy(0.5).nnz
            1
        """
        if checks.is_traced(self, threshold):
            raise TypeError("to_scipy needs a concrete plan. Under jit or grad, use top_k.")
        dtype, found, total = self._data.dtype, [], 0
        threshold = float(checks.positive("threshold", threshold, np.dtype(float), or_zero=True))
        if any(np.isnan(checks.to_numpy(x)[0]) for x in self._coupling.scalings):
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
        if not (isinstance(self._cost, FullCost) and isinstance(self._coupling, KernelCoupling)):
            listed = jax.device_get(reading.listed(None, self._data))
            yield from largest.above(listed, (n, m), threshold)
            return
        height = min(max(platform().host_block_pairs // m, 1), n)
        for start in range(0, n, height):
            rows = reading.some_rows(height, self._data, checks.to_device(np.int32(start)))
            block = checks.to_numpy(rows)[: n - start]
            i, j = np.nonzero(block >= np.float64(threshold))
            yield start + i, j, block[i, j]

    def extend(self, new_cost: Cost, a: ArrayLike | None = None) -> Plan:
        """The plan from new rows to the same columns, with the columns' potentials held fixed.

        With this plan's column weights b, potentials g and `reg`, the new row i is

            P[i, j] = a[i] * softmax_j(log(b[j]) + (g[j] - new_cost[i, j]) / reg).

        Any mass that rounding added to this plan is left out. Follow it with `project` to map
        points that the solver did not see.

        Args:
            new_cost: The cost from the new points to this plan's columns.
            a: The new rows' weights, or None for uniform weights of total 1.

        Returns:
            A `Plan` on `new_cost`, whose rows sum to `a`.

        Examples:
            >>> import jaxot, numpy as np
            >>> y = np.array([10.0, 20.0])
            >>> plan = jaxot.sinkhorn(jaxot.costs.points(y - 1, y), reg=1).plan
            >>> print(plan.extend(jaxot.costs.points(np.array([21.0, 8.0]), y)).project(y))
            [20. 10.]
        """
        check_cost("new_cost", new_cost)
        if (columns := new_cost.shape[1]) != self.shape[1]:
            raise ValueError(f"new_cost has {columns} columns, not {self.shape[1]}. {_REBUILD}")
        if not new_cost._has_columns_of(self._cost):
            raise ValueError(
                f"new_cost has other points for its columns than the plan has. {_REBUILD}"
            )
        a = a if a is None else checks.weights("a", a, new_cost._domains[0], may_be_empty=True)
        new_cost._masks[0].check_weights("a", "x", a)
        data = self._data._replace(cost=new_cost._proven())
        view, coupling, is_stranded = reading.extend(None, data, a)
        message = "new_cost forbids every column that has mass to one of its rows."
        checks.refuse_if(is_stranded, new_cost, message)
        return Plan(new_cost, view, coupling, False)

    def background_marginals(self) -> tuple[jax.Array, jax.Array]:
        """The mass on the pairs that a sparse cost does not store, by row and by column.

        Returns:
            The n row sums and the m column sums of P over those pairs.

        Examples:
            >>> import jaxot
            >>> cost = jaxot.costs.grid((3,), radius=2)  # the pair (0, 2) is not stored
            >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.25, 0.75], reg=0.1).plan
            >>> print(f"{plan.background_marginals()[0][0]:.2f}")
            0.75
        """
        plan = self._sparse("background_marginals")
        return plan._evaluate(reading.background_sums), plan.T._evaluate(reading.background_sums)

    def marginals(self) -> tuple[jax.Array, jax.Array]:
        """The marginals `P 1` and `P.T 1`.

        Returns:
            The n row sums and the m column sums.

        Examples:
            >>> import jaxot
            >>> cost = jaxot.costs.grid((3,), radius=2)
            >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.25, 0.75], reg=0.1).plan
            >>> print(*(f"{x:.2f}" for x in plan.marginals()[1]))
            0.00 0.25 0.75
        """
        return self._evaluate(reading.row_sums), self.T._evaluate(reading.row_sums)

    @property
    def entries(self) -> jax.Array:
        """The mass on the stored pairs, in the order of `cost.values`."""
        return self._sparse("entries")._evaluate(reading.entries)

    @property
    def background_mass(self) -> jax.Array:
        """The mass on the pairs that are not stored. If truncated, it moves `radius` or further."""
        return self._sparse("background_mass")._evaluate(reading.background_mass)

    @property
    def transport_cost(self) -> jax.Array:
        """`<P, C>`."""
        return self._evaluate(reading.transport_cost)

    def todense(self, *, max_entries: int = MAX_ENTRIES) -> jax.Array:
        """Form the matrix P.

        Args:
            max_entries: The largest `n * m` to allow.

        Returns:
            An n x m array.

        Examples:
            >>> import jaxot
            >>> cost = jaxot.costs.grid((3,), radius=2)
            >>> plan = jaxot.sinkhorn(cost, [1, 0, 0], [0, 0.25, 0.75], reg=0.1).plan
            >>> print(f"{plan.todense()[0, 2]:.2f}")
            0.75
        """
        n, m = self.shape
        checks.within_budget(
            "todense() would form", n * m, max_entries, "Use plan @ x or plan.entries"
        )
        return self._evaluate(reading.dense)
