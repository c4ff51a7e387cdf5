"""When `approx_ot` can go from coarse cells to fine ones, and its result if it does."""

import sys
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from jaxot._base import checks, progress
from jaxot._base.checks import AnyArray
from jaxot._multiscale.arrays import Floats, total
from jaxot._multiscale.cells import Measure
from jaxot._multiscale.certificate import Certificate, CloudProblem, certify, needs_no_move
from jaxot._multiscale.metric import Metric
from jaxot._operators.sparse.chunks import rounded_up
from jaxot._plans.coupling import LARGEST_EXPONENT, CostView, DualPotentials, ListedCoupling
from jaxot._plans.terms import ListedPairs, RankOne
from jaxot._platforms.choice import platform
from jaxot._sinkhorn.options import Options
from jaxot._solvers.inputs import Inputs
from jaxot._solvers.relaxing import EqualTotals
from jaxot.costs._masks import Masks

_MOST_DIMENSIONS = 3  # in more, neither pooling nor the trees' search saves much


class HostOptions(NamedTuple):
    """The caller's options, on the host."""

    accuracy: float
    relative_accuracy: float
    max_iter: int
    dtype: np.dtype[np.floating]
    progress: bool

    def width(self, value: float) -> float:
        """The largest `value - lower_bound` to accept."""
        return max(self.accuracy, self.relative_accuracy * value)


def _known(x: object, missing: float = np.nan) -> Floats:
    """The caller's own numbers in float64, or NaN if they are unknown. None is `missing`."""
    array = np.asarray(missing) if x is None else checks.as_array("x", x)
    values = checks.known(array)
    return np.full(array.shape, np.nan) if values is None else np.asarray(values, np.float64)


def _weights(given: object, masks: Masks, n: int) -> Floats:
    """One side's weights. NaN where they are traced, or on a zero vector of a cosine cost."""
    is_kept = 1 - _known(masks.masked, missing=0) * np.ones(n)
    weights = is_kept / max(is_kept.sum(), 1) if given is None else _known(given).ravel() * is_kept
    return np.where((weights > 0) & (_known(masks.blank, missing=0) != 0), np.nan, weights)


def are_proportional(inputs: Inputs, a: object, b: object) -> bool | None:
    """Whether `a` is exactly a multiple of `b`, as given. None if either is traced."""
    (row_masks, col_masks), (n, m) = inputs.cost._masks, inputs.cost.shape
    if n != m:
        return False
    rows, cols = _weights(a, row_masks, n), _weights(b, col_masks, m)
    if not (np.isfinite(rows).all() and np.isfinite(cols).all()):
        return None
    top_row, top_col = Fraction(rows.max()), Fraction(cols.max())
    return np.array_equal(rows, cols) or all(
        Fraction(x) * top_col == Fraction(y) * top_row for x, y in zip(rows, cols, strict=True)
    )


def host_problem(
    inputs: Inputs, weights: tuple[object, object], options: Options, relative: AnyArray | None
) -> tuple[CloudProblem, HostOptions] | None:
    """The problem on the host, if its cost is a convex distance in few dimensions.

    In more dimensions, only two equal measures are served: their optimum is 0, so no entropic plan
    meets a relative accuracy. None leaves the problem to the compiled solver, which also refuses
    invalid inputs.
    """
    is_inside_jit = checks.is_traced(jax.device_put(np.int32(0)))  # whatever the arguments are
    if is_inside_jit or not isinstance(inputs.relaxation, EqualTotals):
        return None
    geometry = inputs.cost._geometry(_MOST_DIMENSIONS if relative is None else sys.maxsize)
    request = _host_options(options, relative, inputs.dtype)
    if geometry is None or request is None or geometry.p < 1 or not (geometry.period > 0).all():
        return None
    if options.step.is_symmetric and not np.array_equal(geometry.x, geometry.y):
        return None
    a, b = map(_weights, weights, inputs.cost._masks, inputs.cost.shape)
    normalizes = bool(_known(inputs.normalize))
    tolerance = np.inf if normalizes else float(_known(inputs.relaxation.tolerance))
    if not _are_valid(a, b, tolerance, inputs.dtype):
        return None
    wraps = np.isfinite(geometry.period).any()
    problem = CloudProblem(
        Metric(geometry.p, geometry.period[:, None] if wraps else None),
        Measure(np.ascontiguousarray(geometry.x.T), a),
        Measure(np.ascontiguousarray(geometry.y.T), b),
        geometry.position_error,
        mass=1.0 if inputs.a is None or normalizes else total(a),
        pixel=geometry.pixel,
        equal_means_equal=geometry.equal_means_equal,
    )
    is_served = len(problem.rows.points) <= _MOST_DIMENSIONS or needs_no_move(problem)
    return (problem, request) if is_served else None


def _are_valid(a: Floats, b: Floats, tolerance: float, dtype: np.dtype) -> bool:
    if not ((a >= 0).all() and (b >= 0).all()):
        return False
    less, more = sorted([float(a.sum()), float(b.sum())])
    is_in_range = float(np.finfo(dtype).tiny) <= less and more < np.inf
    return is_in_range and more - less <= tolerance * more


def _host_options(
    options: Options, relative: AnyArray | None, dtype: np.dtype
) -> HostOptions | None:
    """None if an option is unknown or invalid."""
    accuracy, max_iter = float(_known(options.tol)), float(_known(options.max_iter))
    share = float(_known(relative, missing=0))
    if not all(0 <= x < np.inf for x in (accuracy, share, max_iter)):
        return None
    if max(accuracy, share) < float(np.finfo(dtype).tiny):
        return None
    return HostOptions(accuracy, share, int(max_iter), dtype, options.progress)


def solve(problem: CloudProblem, options: HostOptions) -> Certificate:
    """Run the coarse-to-fine solver, with a progress bar if it was asked for."""
    show = progress.level if options.progress else _show_nothing
    found = certify(problem, options.width, options.max_iter, options.dtype, show)
    if options.progress:
        show(found.n_iter, (len(problem.rows), len(problem.cols)), found.lower_bound, found.value)
        progress.close(found.n_iter)
    return found


def listed_plan(
    problem: CloudProblem, found: Certificate, dtype: np.dtype
) -> tuple[CostView, ListedCoupling]:
    """The certificate's plan, on the device."""
    counted = on_device(problem.rows.weights > 0), on_device(problem.cols.weights > 0)
    coupling = ListedCoupling(_pairs(found, dtype), (), _potentials(problem, found, dtype))
    return CostView(on_device(1, dtype), counted), coupling


def on_device(x: ArrayLike, dtype: DTypeLike | None = None) -> jax.Array:
    with np.errstate(over="ignore"):
        host: np.ndarray = np.asarray(x, dtype)
    found: jax.Array = checks.to_device(host)
    return found


def _show_nothing(n_iter: int, sizes: tuple[int, int], lower: float, upper: float) -> None:
    pass


def _pairs(found: Certificate, dtype: np.dtype) -> ListedPairs:
    n, m = len(found.f), len(found.g)
    entries = found.plan.mass, (found.plan.i, found.plan.j)
    plan = scipy.sparse.csr_array(entries, (n, m)).tocoo()  # each pair once
    padding = 0, rounded_up(max(plan.nnz, platform().fewest_listed_entries)) - plan.nnz
    return ListedPairs(
        on_device(np.pad(plan.row, padding, constant_values=n), np.int32),
        on_device(np.pad(plan.col, padding, constant_values=m), np.int32),
        on_device(np.pad(plan.data, padding), dtype),
    )


def _potentials(problem: CloudProblem, found: Certificate, dtype: np.dtype) -> DualPotentials:
    a, b = problem.rows.weights, problem.cols.weights
    prior = RankOne(*(on_device(np.sqrt(x / x.sum()), dtype) for x in (a, b)))
    f, g, reg = (on_device(x, dtype) for x in (found.f, found.g, _sharpest_reg(problem, found)))
    return DualPotentials(f, g, reg, prior)


def _sharpest_reg(problem: CloudProblem, found: Certificate) -> float:
    """The solver's last reg, raised until float32 resolves `potential / reg`, or `cost / reg`."""
    rows, cols = problem.rows.weights > 0, problem.cols.weights > 0
    largest = float(np.abs(np.append(found.f[rows], found.g[cols])).max())
    if largest == 0:
        x, y = problem.rows.points[:, rows], problem.cols.points[:, cols]
        largest = problem.metric.largest_cost(x, y) or 1
    return max(found.reg, largest / LARGEST_EXPONENT)
