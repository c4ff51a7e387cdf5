"""When `approx_ot` can go from coarse cells to fine ones, and its result if it does."""

import functools
import typing
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxot._base import checks, progress
from jaxot._base.status import Status
from jaxot._iteration.problem import Options
from jaxot._kernel.coupling import Factors
from jaxot._layouts.chunks import rounded_up
from jaxot._multiscale.cells import Measure
from jaxot._multiscale.certificate import Certificate, CloudProblem, certify
from jaxot._multiscale.metric import Metric
from jaxot._solvers.inputs import Inputs
from jaxot.costs._full import FullCost
from jaxot.costs._rules import Distance


def known(inputs: Inputs, options: Options) -> tuple[Inputs, Options] | None:
    """Both on the host, if they are valid and the cost is a convex distance in few dimensions."""
    cost = inputs.cost
    if (
        not (isinstance(cost, FullCost) and isinstance(cost._values.rule, Distance))
        or inputs.mass is not None
    ):
        return None
    if cost._values.rule.p < 1 or cost._values.x.shape[1] > 3 or cost._pattern.sharding:
        return None
    if checks.is_traced(jax.device_put(np.int32(0))):  # inside jit, whatever the arguments are
        return None
    # An eager jax.grad traces its inputs, but still knows their values.
    leaves, structure = jax.tree.flatten((inputs, options))
    leaves = [checks.on_host(x.to_concrete_value() if checks.is_traced(x) else x) for x in leaves]
    if any(x is None for x in leaves):
        return None
    inputs, options = jax.tree.unflatten(structure, leaves)
    formula, given = inputs.cost._values, [x for x in (inputs.a, inputs.b) if x is not None]
    totals = [1 if x is None else x.sum(dtype=float) for x in (inputs.a, inputs.b)]
    numbers = [x for x in (options.tol, options.relative) if x is not None]
    valid = (
        inputs.cost._fault == 0
        and all(np.isfinite(x).all() for x in (formula.x, formula.y, *numbers, *totals))
        and all((x >= 0).all() for x in (*given, *numbers, options.max_iter))
        and min(*totals, max(numbers)) >= np.finfo(inputs.dtype).tiny
        and abs(totals[0] - totals[1]) <= float(inputs.tolerance) * max(totals)
    )
    if options.symmetric and not np.array_equal(formula.x, formula.y):
        return None
    return (inputs, options) if valid else None


def coarse_to_fine(inputs: Inputs, options: Options) -> dict[str, Any]:
    """The fields of the result, with the plan as its factors."""
    cost, dtype = typing.cast(FullCost, inputs.cost), inputs.dtype
    formula = cost._pattern.oriented(cost._values)
    spacing, period, pixel = formula.rule.spacing, formula.rule.period, None
    scale = np.ones((1, 1)) if spacing is None else spacing.astype(float)[:, None]
    points = [np.ascontiguousarray(x.T) * scale for x in (formula.x, formula.y)]
    metric = Metric(formula.rule.p, None if period is None else period[:, None] * scale)
    if cost._pattern.grid:
        pixel = float(scale.min())
    a, b = (
        np.full(size, 1 / size) if x is None else x.astype(float).ravel()
        for x, size in zip((inputs.a, inputs.b), cost.shape, strict=True)
    )
    mass = 1 if inputs.normalize or inputs.a is None else a.sum()

    def wanted(value: float) -> float:
        return max(float(options.tol) / mass, float(options.relative or 0) * value)

    def show(n_iter: int, sizes: Any, upper: float, lower: float) -> None:
        if options.progress:
            progress.level(n_iter, sizes, mass * lower, mass * upper)

    weights = a / a.sum(), b / b.sum()
    rows, cols = Measure(points[0], a), Measure(points[1], b)
    # Multiplying by the spacing rounds a grid's points and its period.
    extent = 0.0 if spacing is None else float(np.linalg.norm(np.abs(points[0]).max(1)))
    position_error = 2 * float(np.finfo(float).eps) * extent
    problem = CloudProblem(metric, rows, cols, position_error, pixel, equal_means_equal=True)
    found = certify(problem, wanted, int(options.max_iter), dtype, show)
    if options.progress:
        show(found.n_iter, cost.shape, found.value, found.lower_bound)
        progress.close(found.n_iter)

    factors = _factors(found, mass, weights, np.ptp(np.hstack(points)) ** metric.p, dtype)
    number = functools.partial(checks.cast, dtype=dtype)
    value, lower_bound, reg = map(number, (mass * found.value, mass * found.lower_bound, found.reg))
    numbers = {"value": value, "lower_bound": lower_bound, "f": found.f, "g": found.g, "reg": reg}
    status = found.status or (0 if np.isfinite(value) else Status.PRECISION_LIMIT)
    counts = {"n_iter": np.int32(found.n_iter), "status": np.int32(status)}
    return checks.to_device({**numbers, **counts, "plan": factors})


def _factors(
    found: Certificate, mass: float, weights: Any, span: float, dtype: np.dtype
) -> Factors:
    shape, (i, j, moved) = (len(found.f), len(found.g)), found.plan
    plan = scipy.sparse.csr_array((mass * moved, (i, j)), shape).tocoo()  # each pair once
    size = rounded_up(max(plan.nnz, 1024))
    parts = zip((*plan.coords, plan.data), (np.int32, np.int32, dtype), (*shape, 0), strict=True)
    listed = tuple(
        np.pad(x.astype(kind), (0, size - len(x)), constant_values=fill) for x, kind, fill in parts
    )
    # The kernel of the potentials, as sharp as the dtype can hold them.
    largest = max(float(np.abs(x).max()) for x in (found.f, found.g)) or span or 1
    bits = np.log2(np.e) / max(found.reg, largest / 2**20)
    logs = [bits * x.astype(float) for x in (found.f, found.g)]
    frames: Any = tuple(np.rint(x).astype(np.int32) for x in logs)
    scalings = (np.sqrt(w) * np.exp2(x - np.rint(x)) for x, w in zip(logs, weights, strict=True))
    numbers: Any = [np.asarray(x, dtype) for x in (0, bits, *scalings)]
    return Factors(frames, *numbers)._replace(listed=listed, dormant=())
