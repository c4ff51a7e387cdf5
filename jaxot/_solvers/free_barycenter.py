"""The weighted mean of several clouds, in the geometry of transport."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._barycenter import free
from jaxot._base import checks, labels
from jaxot._base import progress as bar
from jaxot._base.arrays import is_positive, matmul, norm, tiny, total
from jaxot._base.checks import AnyArray
from jaxot._base.powers import clamp, largest_exponent
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome, Status, report, status_if
from jaxot._base.tangents import nan_if, substitute
from jaxot._jax.blockwise import lengthened
from jaxot._solvers import measures
from jaxot._solvers.settings import Settings
from jaxot.costs._clouds import difference
from jaxot.costs._from_clouds import Cloud
from jaxot.costs._source import zero_unless_finite


@record
class FreeBarycenterResult(Outcome):
    """A barycenter of clouds. `points` and `value` are differentiable.

    Attributes:
        points: The barycenter's equally weighted points, in the shape of `init`.
        value: The weighted mean of `sinkhorn(costs.points(points, cloud), reg=reg).value`.
        error: How far `points` is from stationary. It is the root mean square of one more step,
            over the clouds' standard deviation, plus the plans' mean marginal error.
        n_iter: The number of steps, each of which takes a Sinkhorn solve for each cloud.
        status: Why the solver stopped; compare it with the members of `Status`.
    """

    points: jax.Array
    value: jax.Array
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array


def free_barycenter(
    clouds: Sequence[ArrayLike] | ArrayLike,
    weights: ArrayLike | None = None,
    *,
    init: ArrayLike,
    reg: ArrayLike,
    masses: Sequence[ArrayLike | None] | ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_iter: ArrayLike = 1000,
    linear_max_iter: ArrayLike = 1000,
    normalize: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> FreeBarycenterResult:
    """The weighted mean of several clouds under entropic transport, on points that can move.

    It moves the equally weighted points z from `init` to a stationary point of

        sum_k weights[k] * sinkhorn(costs.points(z, clouds[k]), b=masses[k], reg=reg).value.

    A step moves each point to the weighted mean of where the plans send it. The problem is not
    convex, so another `init` may give a lower value. Entropy draws the points together: detail
    finer than about `sqrt(reg)` collapses.

    The derivative of `points` is exact only at a minimum. The points can often slide with almost no
    change in the value, and then it is rough, even at a small `tol`. That of `value` is accurate.

    Args:
        clouds: A sequence of `(m_k, d)` arrays of any lengths, or one `(count, m, d)` array.
        weights: One for each cloud. They are divided by their sum. None makes them equal.
        init: The `(n, d)` points to start from, such as some of one cloud's. They are first shifted
            to the barycenter's mean. Points that start equal stay equal. No gradient flows into it.
        reg: The entropic weight, in the units of a squared distance.
        masses: For each cloud its points' weights, or None for uniform ones of total 1. Their
            totals must be equal, unless `normalize` is set, and are then taken as 1.
        tol: The `error` to reach.
        max_iter: The most steps. At least one is taken, to measure the error.
        linear_max_iter: The most iterations for the linear solve behind a derivative of `points`. A
            solve that stops short makes that derivative NaN. The gradient of `value` needs none.
        normalize: Accept masses with any totals, and divide each by its own, differentiably.
        progress: Show a tqdm bar.
        throw: Raise on any status but `CONVERGED`, under `jit` too.

    Returns:
        A `FreeBarycenterResult`, with the `points` and the objective's `value`.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot
        >>> res = jaxot.free_barycenter([[0.0, 2.0], [10.0, 14.0]], init=[0.0, 1.0], reg=0.1)
        >>> print(res.points.round(2))
        [5. 8.]

    References:
        - Cuturi and Doucet, "Fast computation of Wasserstein barycenters", ICML 2014.
    """
    given = _WeightedClouds.check(clouds, weights, init, reg, masses, normalize)
    settings = Settings.check(given.reg.dtype, tol, max_iter, linear_max_iter, True, progress)
    throws, shape = checks.flag("throw", throw), checks.as_array("init", init).shape
    result = _free_barycenter(shape, given, settings)
    report("free_barycenter", result, (given, settings), throws, ("normalize=True", "forbid"))
    return result


def _one_by_one(name: str, given: object) -> list[object]:
    """The members of a sequence, or the slices of a stacked array."""
    if isinstance(given, list | tuple):
        return list(given)
    stacked = checks.as_array(name, given)
    if stacked.ndim < 2:
        raise ValueError(f"{name} has shape {stacked.shape}, but needs an array for each cloud.")
    host = checks.on_host(stacked)
    return list(jnp.unstack(stacked) if host is None else host)


class _WeightedClouds(NamedTuple):
    """The arguments, checked as far as they are concrete."""

    clouds: list[Cloud]
    masses: list[AnyArray | None]
    weights: AnyArray | None
    init: Cloud
    reg: AnyArray
    normalize: AnyArray

    @classmethod
    def check(
        cls,
        clouds: object,
        weights: object,
        init: object,
        reg: object,
        masses: object,
        normalize: object,
    ) -> Self:
        named = {f"clouds[{k}]": x for k, x in enumerate(_one_by_one("clouds", clouds))}
        if not named:
            raise ValueError("clouds is empty. Pass at least one cloud.")
        *arrays, start = measures.read_clouds(named | {"init": init})
        given = [None] * len(arrays) if masses is None else _one_by_one("masses", masses)
        if len(given) != len(arrays):
            raise ValueError(f"masses has {len(given)} arrays, but there are {len(arrays)} clouds.")
        own = []
        for k, (name, cloud) in enumerate(named.items()):
            labels.warn_if_reordered(name, cloud, f"masses[{k}]", given[k], "index")
            of_what = f"points of {name}"
            own.append(measures.read_weights(f"masses[{k}]", given[k], len(arrays[k]), of_what))
        if not (normalizes := checks.flag("normalize", normalize)):
            measures.check_totals("The clouds' masses", own, checks.mass_tolerance(*own))
        dtype = checks.working_dtype(*arrays, *(x for x in own if x is not None))
        return cls(
            [measures.with_digits(*item, dtype) for item in zip(named, arrays, strict=True)],
            own,
            measures.read_weights("weights", weights, len(arrays), "clouds"),
            measures.with_digits("init", start, dtype),
            checks.positive("reg", reg, dtype),
            np.asarray(normalizes),
        )


class _AboutMean(NamedTuple):
    """A cloud, `origin + mean + points`. Two terms keep the mean's digits far from 0."""

    points: jax.Array
    origin: Cloud
    mean: jax.Array
    masses: measures.Shares
    is_valid: jax.Array

    @classmethod
    def of(cls, cloud: Cloud, weights: jax.Array) -> Self:
        (cloud, has_bad_point), masses = zero_unless_finite(cloud), measures.Shares.of(weights)
        origin = measures.origin_of(cloud, masses.shares[:, None] > 0)
        points = difference(cloud, origin)
        mean = matmul(masses.shares, points)
        is_valid = ~has_bad_point & masses.is_valid
        return cls(points - mean[None], tuple(x[0] for x in origin), mean, masses, is_valid)


def _or_uniform(weights: AnyArray | None, count: int, dtype: np.dtype) -> jax.Array:
    return jnp.full(count, 1 / count, dtype) if weights is None else jnp.asarray(weights, dtype)


def _stacked(given: _WeightedClouds) -> _AboutMean:
    """The clouds, padded to one length with points that have no mass."""
    size, count = max(len(x[0]) for x in given.clouds), max(map(len, given.clouds))

    def padded(cloud: Cloud, masses: AnyArray | None) -> tuple[Cloud, jax.Array]:
        weights = _or_uniform(masses, len(cloud[0]), cloud[0].dtype)
        parts = *cloud, *[jnp.zeros_like(cloud[0])] * (count - len(cloud))
        return lengthened(parts, size), jnp.pad(weights, (0, size - len(weights)))

    clouds = map(padded, given.clouds, given.masses)
    return jax.vmap(_AboutMean.of)(*jax.tree.map(lambda *x: jnp.stack(x), *clouds))


def _standardised(
    clouds: _AboutMean, weights: jax.Array, reg: jax.Array
) -> tuple[free.FreeProblem, jax.Array]:
    """The problem in units of the clouds' standard deviation, and that unit."""
    masses = clouds.masses.shares
    roots = jnp.sqrt(weights[:, None] * masses)[..., None]
    deviation = norm(lax.stop_gradient(roots * clouds.points))
    unit = jnp.where(deviation**2 >= tiny(reg), deviation, jnp.sqrt(lax.stop_gradient(reg)))
    reach = 2.0 ** (largest_exponent(reg.dtype) / 4)  # keeps the costs of weightless points finite
    scaled = clamp(clouds.points * (1 / unit), -reach, reach)
    return free.FreeProblem(scaled, masses, weights, reg * (1 / unit**2)), unit


@solver_jit
def _free_barycenter(
    shape: tuple[int, ...], given: _WeightedClouds, settings: Settings
) -> FreeBarycenterResult:
    """Moving a cloud changes no plan. So this solves about each one's mean, and adds those back."""
    clouds, reg = _stacked(given), jnp.asarray(given.reg)
    weights = measures.Shares.of(_or_uniform(given.weights, len(given.clouds), reg.dtype))
    start = _AboutMean.of(given.init, _or_uniform(None, len(given.init[0]), reg.dtype))
    totals_agree = measures.totals_agree(clouds.masses.totals, *given.masses) | given.normalize
    is_valid = clouds.is_valid.all() & start.is_valid & weights.is_valid & totals_agree
    invalid = ~(is_valid & is_positive(reg)) | settings.invalid

    problem, unit = _standardised(clouds, weights.shares, substitute(reg, ~is_positive(reg), 1))
    options = replace(settings.options, max_iter=jnp.where(invalid, 0, settings.options.max_iter))
    reached = free.descend(problem, options, start.points / unit)
    if options.progress:
        bar.finish(reached.n_iter)
    z = free.stationary_points(problem, reached, settings.linear)

    origin = tuple(x[weights.shares.argmax()][None] for x in clouds.origin)
    means = difference(clouds.origin, origin) + clouds.mean
    centre = problem.mean(means)
    between_means = problem.mean(lax.square(means - centre[None]).sum(1))
    value = unit**2 * free.value(problem, z, reached.solutions) + between_means
    points = total(origin) + (centre[None] + unit * z)
    status = status_if(~jnp.isfinite(value), Status.PRECISION_LIMIT, reached.status)
    return FreeBarycenterResult(
        points=nan_if(points, invalid).reshape(shape),
        value=nan_if(value, invalid),
        error=jnp.where(invalid, jnp.nan, reached.error),
        n_iter=reached.n_iter,
        status=status_if(invalid, Status.INVALID_INPUT, status),
    )
