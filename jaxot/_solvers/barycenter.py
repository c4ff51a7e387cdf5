"""The weighted mean of several histograms, in the geometry of transport."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks, progress
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome
from jaxot._base.tangents import divide, substitute, variation, void
from jaxot._derivatives.fixed_point import fixed_point
from jaxot._iteration.barycenter import Mixture, solve, sweep
from jaxot._iteration.problem import Options
from jaxot._solvers.comparing import is_asymmetric
from jaxot._solvers.inputs import Inputs, admit_options
from jaxot._solvers.launch import deliver, final_status, refuse_if
from jaxot.costs._cost import Cost, check_cost


@record
class BarycenterResult(Outcome):
    """A barycenter.

    Attributes:
        histogram: Shaped as one of the histograms, and with their total. It is differentiable.
        error: The largest L1 gap between it and a plan's marginal, over that total.
        n_iter: The sweeps over all the plans.
        status: Why the solver stopped; compare it with the members of `Status`.
    """

    histogram: jax.Array
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array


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
    """The histogram on the cost's points that is nearest to the `histograms`, on average.

    Args:
        cost: A square cost, which must be symmetric if `debiased`.
        histograms: Stacked along a first axis. Their totals must be equal, unless `normalize`.
        weights: One for each histogram, divided by their sum. None makes them equal.
        reg: The entropic weight, in cost units.
        debiased: Average the Sinkhorn divergence (Janati, Cuturi and Gramfort, 2020). False
            averages `<P, C> + reg * sum(P log P)`, which blurs the result by about `sqrt(reg)`.
        tol: The `error` to reach. Debiasing restores the finest detail last.
        max_iter: The most sweeps to take.
        progress: Show a tqdm bar.
        linear_max_iter: As in `sinkhorn`.
        normalize: Divide each histogram by its total, differentiably.
        throw: As in `sinkhorn`.

    Examples:
        >>> import jaxot, numpy as np
        >>> ends = np.eye(5)[[0, 4]]
        >>> print(jaxot.barycenter(jaxot.costs.grid(5), ends, [1, 3], reg=0.2).histogram.argmax())
        3
    """
    check_cost("cost", cost)
    if cost.shape[0] != cost.shape[1]:
        raise ValueError(f"cost must be square, among the barycenter's points, not {cost.shape}.")
    histograms, domain = checks.real_array("histograms", histograms), cost._pattern.domains[0]
    shapes = {(cost.shape[0],), domain, (cost.shape[0], 1), (*domain, 1)}
    if histograms.shape[1:] not in shapes or not len(histograms):
        stacked = f"stack one or more arrays of shape {domain} along a first axis"
        raise ValueError(f"histograms has shape {histograms.shape}, but must {stacked}.")
    weights = (
        weights if weights is None else checks.weights("weights", weights, histograms.shape[:1])
    )
    tolerance = np.inf if checks.flag("normalize", normalize) else checks.mass_tolerance(histograms)
    if (host := checks.on_host(histograms)) is not None:
        totals = [
            checks.weights(f"histograms[{k}]", x, domain).sum(dtype=float)
            for k, x in enumerate(host)
        ]
        if max(totals) - min(totals) > tolerance * max(totals):
            raise ValueError(
                f"The histograms must have equal totals, but these run from {min(totals):.7g} to "
                f"{max(totals):.7g}. Pass normalize=True."
            )
    dtype = checks.working_dtype(*(x for x in (histograms, cost._precision) if x is not None))
    inputs = Inputs.check(cost, np.ones(domain, dtype), None, reg, normalize=True)
    inputs = dataclasses.replace(inputs, cost=cost._proven(), a=None)
    options = inputs.options(tol, max_iter, True, progress, linear_max_iter=linear_max_iter)
    given = histograms, weights, np.asarray(tolerance, dtype)
    result, asymmetric = _barycenter(checks.flag("debiased", debiased), inputs, options, *given)
    refuse_if(asymmetric, cost, "cost is not symmetric. Pass debiased=False.")
    return deliver("barycenter", result, checks.flag("throw", throw), inputs, options, given)


def _shares(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Over the total along the last axis; that total; and whether all is valid."""
    total = x.sum(-1, keepdims=True)
    valid = (x >= 0).all() & ((total >= jnp.finfo(x.dtype).tiny) & (total < np.inf)).all()
    x, total = substitute(x, ~valid, 1), substitute(total, ~valid, x.shape[-1])
    return divide(x, total), total[..., 0], valid


@solver_jit
def _barycenter(
    debiased: bool, inputs: Inputs, options: Options, given: Any, weights: Any, tolerance: Any
) -> tuple[BarycenterResult, Any]:
    (problem, options), dtype = admit_options(inputs.admit(), options), inputs.dtype
    histograms, totals, valid = _shares(given.astype(dtype).reshape(len(given), -1))
    weights, _, weighed = _shares(
        jnp.ones(len(given), dtype) if weights is None else weights.astype(dtype)
    )
    eps, asymmetric = jnp.finfo(dtype).eps, debiased and is_asymmetric(problem)
    valid &= weighed & (jnp.ptp(totals) <= (tolerance + 8 * eps) * totals.max())
    mixture = Mixture(problem.refuse(~valid | asymmetric), histograms, weights)
    state, last, n_iter, status = solve(lax.stop_gradient(mixture), options, debiased)
    if options.progress:
        progress.finish(n_iter)

    def swept(state: jax.Array) -> Any:
        return sweep(mixture, debiased, problem.reg, state, last.products)

    # Debiasing undoes a blur. Detail that `tol` leaves unresolved has no derivative either.
    goal = jnp.clip(options.tol, 100 * eps, 1e-3)
    damping = jnp.full((len(state), 1), 16 * eps).at[-1].set(goal if debiased else 0)
    state = fixed_point(lambda x: swept(x).following, state, damping, goal, options.linear_max_iter)
    histogram = last.histogram + variation(swept(state).histogram)
    total = jnp.where(tolerance < np.inf, (weights * totals).sum(), 1)
    histogram, invalid = total * histogram / histogram.sum(), mixture.problem.invalid
    status = final_status(mixture.problem, status, ~jnp.isfinite(histogram).all())
    error = jnp.where(invalid, jnp.nan, last.error)
    return BarycenterResult(
        void(histogram, invalid).reshape(given.shape[1:]), error, n_iter, status
    ), asymmetric
