"""The weighted mean of several histograms, in the geometry of transport."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._barycenter.derivative import differentiable_histogram
from jaxot._barycenter.solve import solve
from jaxot._barycenter.start import InitialHistogram
from jaxot._barycenter.sweep import BarycenterProblem
from jaxot._base import checks, labels
from jaxot._base import progress as bar
from jaxot._base.arrays import Flag
from jaxot._base.checks import AnyArray
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome
from jaxot._base.tangents import divide, nan_if
from jaxot._jax.xla import everywhere
from jaxot._sinkhorn.problem import Problem
from jaxot._solvers.inputs import ZERO_REG, Inputs
from jaxot._solvers.launch import Refusals, final_status, launch
from jaxot._solvers.measures import Shares, check_totals, totals_agree
from jaxot._solvers.remedies import with_remedies
from jaxot._solvers.settings import Settings
from jaxot.costs._cost import Cost, check_cost

_ASYMMETRIC = "cost is not symmetric, in its values or in its masks. Pass debiased=False."


@record
class BarycenterResult(Outcome):
    """A barycenter of histograms. Only `histogram` is differentiable.

    Attributes:
        histogram: The barycenter. It has the shape of one of the histograms, and their total.
        error: The largest L1 distance between the barycenter and the marginal of one of the plans,
            over that total. It does not bound the distance from the exact barycenter, because it
            hardly responds to detail finer than the kernel's blur, `sqrt(reg)`.
        n_iter: The number of sweeps, each of which updates all the plans.
        status: Why the solver stopped; compare it with the members of `Status`.
    """

    histogram: jax.Array
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array


@with_remedies
def barycenter(
    cost: Cost,
    histograms: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    reg: ArrayLike,
    debiased: bool = True,
    tol: ArrayLike = 1e-3,
    max_iter: ArrayLike = 10_000,
    progress: bool = False,
    linear_max_iter: ArrayLike = 10_000,
    normalize: bool = False,
    throw: bool = False,
) -> BarycenterResult:
    """The weighted mean of several histograms under entropic transport, on the cost's own points.

    For histograms `a[k]` with weights `w[k]`, it solves

        min over b of  sum_k w[k] * (OT(a[k], b) - OT(b, b) / 2),
        OT(a, b) = min <P, C> + reg * sum(P log P)  over P >= 0 with P 1 = a and P.T 1 = b.

    Up to a constant, that is the mean of the Sinkhorn divergences from the histograms. With
    `debiased=False`, the term `OT(b, b) / 2` is left out.

    Args:
        cost: A square cost C, which must be symmetric if `debiased`. A masked point gets no mass.
        histograms: The `a[k]`, stacked along a first axis. Their totals must be equal, unless
            `normalize` is set.
        weights: The `w[k]`, which are divided by their sum. None makes them equal.
        reg: The entropic weight, in cost units.
        debiased: If True, equal histograms, or all the weight on one, give that very histogram.
            If False, the result is blurred by about `sqrt(reg)`.
        tol: The `error` to reach. Detail finer than `sqrt(reg)` converges last and hardly shows in
            the error, so a debiased barycenter that has converged may still lack it.
        max_iter: The most sweeps to take.
        progress: Show a tqdm bar.
        linear_max_iter: The most iterations for the linear solve behind a derivative. A solve that
            stops short makes that derivative NaN.
        normalize: Divide each histogram by its total, differentiably.
        throw: Raise on any status but `CONVERGED`, under `jit` too.

    Returns:
        A `BarycenterResult`, whose `histogram` is b.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot, numpy as np
        >>> ends = np.eye(5)[[0, 4]]
        >>> print(jaxot.barycenter(jaxot.costs.grid(5), ends, [1, 3], reg=0.2).histogram.argmax())
        3

    References:
        - Benamou, Carlier, Cuturi, Nenna and Peyré, "Iterative Bregman projections for regularized
          transportation problems", SIAM Journal on Scientific Computing 37(2), 2015.
        - Janati, Cuturi and Gramfort, "Debiased Sinkhorn barycenters", ICML 2020.
    """
    _check_points(cost)
    given = _Histograms.check(cost, histograms, weights, normalize)
    # The transport problem has uniform weights. `ones` only gives it the histograms' dtype.
    ones = np.ones(cost.shape[0], given.values.dtype)
    inputs = replace(Inputs.check(cost, ones, None, reg=reg, normalize=True), a=None)
    settings = Settings.check(
        inputs.dtype, tol, max_iter, linear_max_iter, accelerate=True, progress=progress
    )
    program = functools.partial(_barycenter, checks.flag("debiased", debiased))
    return launch("barycenter", program, inputs, (given, settings), throw=throw, may_pad=False)


def _check_points(cost: Cost) -> None:
    check_cost("cost", cost)
    if cost.shape[0] != cost.shape[1]:
        raise ValueError(f"cost must be square, among the barycenter's points, not {cost.shape}.")
    # Any point may get mass, so zero weight in the histograms is no excuse for a zero vector.
    for cloud, masks in zip("xy", cost._masks, strict=True):
        if (blank := checks.on_host(masks.blank)) is not None and blank.any():
            raise ValueError(
                f"{cloud}[{blank.argmax()}] is a zero vector, which has no direction. Drop it, or "
                "mask it."
            )


class _Histograms(NamedTuple):
    """The caller's histograms and their weights, checked as far as they are concrete."""

    values: AnyArray
    weights: AnyArray
    normalize: AnyArray

    @classmethod
    def check(cls, cost: Cost, histograms: object, weights: object, normalize: object) -> Self:
        values, (domain, _) = checks.real_array("histograms", histograms), cost._domains
        shapes = {(cost.shape[0],), domain, (cost.shape[0], 1), (*domain, 1)}
        if values.shape[1:] not in shapes or not len(values):
            stacked = f"stack one or more arrays of shape {domain} along a first axis"
            raise ValueError(f"histograms has shape {values.shape}, but must {stacked}.")
        _warn_of_labels(cost, histograms)
        weights = np.ones(len(values), values.dtype) if weights is None else weights
        weights = checks.weights("weights", weights, (len(values),))
        normalizes, unmasked = checks.flag("normalize", normalize), _unmasked(cost, values)
        if not normalizes:
            check_totals("The histograms", unmasked, checks.mass_tolerance(values))
        return cls(values, weights, np.asarray(normalizes))

    def prepare(self, transport: Problem, debiased: bool) -> tuple[BarycenterProblem, jax.Array]:
        """The problem, invalid if traced values fail their checks, and the result's total."""
        (counted, allowed), dtype = transport.marginals.counted, transport.reg.dtype
        values = jnp.asarray(self.values).astype(dtype).reshape(len(self.values), -1)
        histograms = Shares.of(jnp.where(counted[None], values, 0))
        weights, totals = Shares.of(jnp.asarray(self.weights).astype(dtype)), histograms.totals
        are_alike = totals_agree(totals, self.values) | self.normalize
        transport = transport.refused_if(~(histograms.is_valid & weights.is_valid & are_alike))
        start = InitialHistogram.flat(allowed, dtype)
        if debiased:
            start = InitialHistogram.near(histograms.shares, weights.shares, allowed)
        problem = BarycenterProblem(transport, histograms.shares, weights.shares, start, debiased)
        return problem, jnp.where(self.normalize, 1, (weights.shares * totals).sum())


def _warn_of_labels(cost: Cost, histograms: object) -> None:
    rows, _ = cost._labels
    labels.warn_if_any_reordered("histograms", histograms)
    if isinstance(histograms, list | tuple):
        labels.warn_if_reordered("the cost's rows", rows, "histograms[0]", histograms[0], "index")
    else:
        labels.warn_if_reordered("the cost's rows", rows, "histograms", histograms, "columns")


def _unmasked(cost: Cost, histograms: AnyArray) -> list[AnyArray]:
    """Each histogram, checked, without its masked points. Empty if it or the mask is traced."""
    (masks, _), (domain, _) = cost._masks, cost._domains
    found: list[AnyArray] = []
    host = checks.on_host(histograms)
    for k, histogram in enumerate(() if host is None else host):
        name = f"histograms[{k}]"
        kept = checks.on_host(masks.without_masked(checks.weights(name, histogram, domain)))
        if kept is not None:
            if not kept.any():
                raise ValueError(f"{name} has all its weight on masked points.")
            found.append(kept)
    return found


def _is_asymmetric(transport: Problem) -> Flag:
    rows, cols = transport.marginals.counted
    return ~everywhere(rows == cols) | transport.is_asymmetric()


@solver_jit
def _barycenter(
    debiased: bool, inputs: Inputs, arguments: tuple[_Histograms, Settings]
) -> tuple[BarycenterResult, Refusals]:
    (given, settings), prepared = arguments, inputs.prepare()
    is_asymmetric = debiased and _is_asymmetric(prepared.problem)
    transport = prepared.problem.refused_if(settings.invalid | is_asymmetric)
    problem, total = given.prepare(transport, debiased)
    solution = solve(*lax.stop_gradient((problem, settings.options)))
    if settings.options.progress:
        bar.finish(solution.n_iter)

    histogram = differentiable_histogram(problem, solution, settings.linear)
    histogram, invalid = total * divide(histogram, histogram.sum()), problem.transport.invalid
    is_imprecise = ~everywhere(jnp.isfinite(histogram))
    result = BarycenterResult(
        histogram=nan_if(histogram, invalid).reshape(given.values.shape[1:]),
        error=jnp.where(invalid, jnp.nan, solution.best.error),
        n_iter=solution.n_iter,
        status=final_status(problem.transport, solution.status, is_imprecise),
    )
    return result, {_ASYMMETRIC: is_asymmetric, ZERO_REG: prepared.has_zero_reg}
