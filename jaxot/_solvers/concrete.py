"""When `approx_ot` can go from coarse cells to fine ones, and its result if it does."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from jaxot._base import checks, progress
from jaxot._iteration.problem import Options
from jaxot._kernel.coupling import Factors
from jaxot._layouts.chunks import rounded_up
from jaxot._multiscale.arrays import EPS, Floats, total
from jaxot._multiscale.cells import Measure
from jaxot._multiscale.certificate import Certificate, CloudProblem, certify
from jaxot._multiscale.metric import Metric
from jaxot._solvers.inputs import Inputs
from jaxot.costs._cost import Cost
from jaxot.costs._full import FullCost
from jaxot.costs._rules import Distance

_MOST_DIMENSIONS = 3  # in more, neither pooling nor the trees' search saves much
_FEWEST_ENTRIES = 1024  # all shorter plans are padded to this, so that their readers compile once
_LARGEST_EXPONENT = 2**20  # of `potential / reg`, at which float32 still has a few bits of fraction


class _Geometry(NamedTuple):
    """All that this path knows of a cost. The fields are those of `CloudProblem`."""

    metric: Metric
    x: Floats  # (d, n)
    y: Floats  # (d, m)
    position_error: float
    pixel: float | None
    equal_means_equal: bool


class Request(NamedTuple):
    """The caller's options, on the host."""

    accuracy: float
    relative_accuracy: float
    max_iter: int
    dtype: np.dtype[np.floating]
    progress: bool

    def width(self, value: float) -> float:
        return max(self.accuracy, self.relative_accuracy * value)


def _geometry(cost: Cost) -> _Geometry | None:
    """None unless the cost is a convex distance between known, valid points in few dimensions."""
    if not (isinstance(cost, FullCost) and isinstance(cost._values.rule, Distance)):
        return None
    formula = cost._pattern.oriented(cost._values)
    rule, d = formula.rule, formula.x.shape[-1]
    if rule.p < 1 or d > _MOST_DIMENSIONS or cost._pattern.sharding or _known(cost._fault) != 0:
        return None
    x, y = _known(formula.x), _known(formula.y)
    spacing = np.ones(d) if rule.spacing is None else _known(rule.spacing)
    period = np.full(d, np.inf) if rule.period is None else _known(rule.period)
    if np.isnan(period).any() or not all(np.isfinite(z).all() for z in (x, y, spacing)):
        return None
    x, y = (np.ascontiguousarray((z * spacing).T) for z in (x, y))
    metric = Metric(rule.p, (period * spacing)[:, None] if np.isfinite(period).any() else None)
    if not cost._pattern.grid:
        return _Geometry(metric, x, y, 0.0, pixel=None, equal_means_equal=True)
    # Multiplying by the spacing rounds a grid's points and its period.
    position_error = 2 * EPS * math.hypot(*x.max(1))
    return _Geometry(metric, x, y, position_error, float(spacing.min()), equal_means_equal=True)


def _known(x: ArrayLike) -> Floats:
    """The values in float64, or NaN if they are unknown. An eager `jax.grad` still knows them."""
    if isinstance(x, jax.core.Tracer):
        values = checks.on_host(x.to_concrete_value())  # type: ignore[no-untyped-call]
    else:
        values = checks.on_host(x)
    return np.full(np.shape(x), np.nan) if values is None else np.asarray(values, np.float64)


def known(inputs: Inputs, options: Options) -> tuple[CloudProblem, Request] | None:
    """The problem on the host. None leaves it to the compiled solver, which also refuses faults."""
    is_inside_jit = checks.is_traced(jax.device_put(np.int32(0)))  # whatever the arguments are
    if is_inside_jit or inputs.mass is not None or (geometry := _geometry(inputs.cost)) is None:
        return None
    if options.symmetric and not np.array_equal(geometry.x, geometry.y):
        return None
    request = _request(options, inputs.dtype)
    rows, cols = _measure(geometry.x, inputs.a), _measure(geometry.y, inputs.b)
    if request is None or not _are_valid(rows.weights, cols.weights, inputs):
        return None
    problem = CloudProblem(
        geometry.metric,
        rows,
        cols,
        geometry.position_error,
        mass=1.0 if inputs.a is None or _known(inputs.normalize) else total(rows.weights),
        pixel=geometry.pixel,
        equal_means_equal=geometry.equal_means_equal,
    )
    return problem, request


def _measure(points: Floats, weights: ArrayLike | None) -> Measure:
    n = points.shape[1]
    return Measure(points, np.full(n, 1 / n) if weights is None else _known(weights).ravel())


def _are_valid(a: Floats, b: Floats, inputs: Inputs) -> bool:
    if not ((a >= 0).all() and (b >= 0).all()):
        return False
    less, more = sorted([float(a.sum()), float(b.sum())])
    are_in_range = float(np.finfo(inputs.dtype).tiny) <= less and more < np.inf
    return are_in_range and more - less <= float(_known(inputs.tolerance)) * more


def _request(options: Options, dtype: np.dtype[np.floating]) -> Request | None:
    """None if an option is unknown or invalid."""
    accuracy, max_iter = float(_known(options.tol)), float(_known(options.max_iter))
    relative = 0.0 if options.relative is None else float(_known(options.relative))
    if not all(0 <= x < np.inf for x in (accuracy, relative, max_iter)):
        return None
    if max(accuracy, relative) < float(np.finfo(dtype).tiny):
        return None
    return Request(accuracy, relative, int(max_iter), dtype, options.progress)


def coarse_to_fine(problem: CloudProblem, request: Request) -> dict[str, Any]:
    """The fields of the result, with the plan as its factors."""
    dtype, show = request.dtype, progress.level if request.progress else _show_nothing
    found = certify(problem, request.width, request.max_iter, dtype, show)
    if request.progress:
        show(found.n_iter, (len(problem.rows), len(problem.cols)), found.lower_bound, found.value)
        progress.close(found.n_iter)
    fields: dict[str, Any] = checks.to_device(
        {
            "value": dtype.type(found.value),
            "lower_bound": dtype.type(found.lower_bound),
            "plan": _factors(problem, found, dtype),
            "f": found.f,
            "g": found.g,
            "reg": checks.cast(np.array(found.reg), dtype),
            "n_iter": np.int32(found.n_iter),
            "status": np.int32(found.status),
        }
    )
    return fields


def _show_nothing(n_iter: int, sizes: tuple[int, int], lower: float, upper: float) -> None:
    pass


def _factors(problem: CloudProblem, found: Certificate, dtype: np.dtype[np.floating]) -> Factors:
    """The listed plan, beside the kernel of its potentials, which serves only to extend it."""
    n, m = len(problem.rows), len(problem.cols)
    entries = found.plan.mass, (found.plan.i, found.plan.j)
    plan = scipy.sparse.csr_array(entries, (n, m)).tocoo()  # each pair once
    padding = 0, rounded_up(max(plan.nnz, _FEWEST_ENTRIES)) - plan.nnz
    listed = (
        np.pad(plan.row.astype(np.int32), padding, constant_values=n),
        np.pad(plan.col.astype(np.int32), padding, constant_values=m),
        np.pad(plan.data.astype(dtype), padding),
    )
    bits = math.log2(math.e) / _sharpest_reg(problem, found)
    frames, scalings = [], []
    for potential, side in ((found.f, problem.rows), (found.g, problem.cols)):
        exponent = np.where(side.weights > 0, bits * potential.astype(float), -_LARGEST_EXPONENT)
        frames.append(np.rint(exponent).astype(np.int32))
        scalings.append(np.sqrt(side.weights / side.weights.sum()) * np.exp2(exponent - frames[-1]))
    numbers = (np.asarray(x, dtype) for x in (0, bits, *scalings))
    factors = Factors((frames[0], frames[1]), *numbers)  # type: ignore[arg-type]
    return factors._replace(listed=listed, dormant=())


def _sharpest_reg(problem: CloudProblem, found: Certificate) -> float:
    """The least at which the dtype holds the potentials, or the costs if the potentials are 0."""
    rows, cols = problem.rows.weights > 0, problem.cols.weights > 0
    largest = float(np.abs(np.append(found.f[rows], found.g[cols])).max())
    if largest == 0:
        x, y = problem.rows.points[:, rows], problem.cols.points[:, cols]
        largest = problem.metric.largest_cost(x, y) or 1
    return max(found.reg, largest / _LARGEST_EXPONENT)
