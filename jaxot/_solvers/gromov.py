"""Gromov-Wasserstein: transport between two spaces that share no cost."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base import progress as bar
from jaxot._base.arrays import Flag, is_positive
from jaxot._base.checks import AnyArray
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome, Status, status_if
from jaxot._base.tangents import nan_if
from jaxot._derivatives.plan import callers_plan
from jaxot._gromov import derivative
from jaxot._gromov.descent import descend
from jaxot._gromov.inputs import GromovCosts, checked_structures, placeholder_cost
from jaxot._gromov.problem import GromovProblem
from jaxot._gromov.structures import Masses
from jaxot._jax.xla import everywhere
from jaxot._plans import reading
from jaxot._plans.coupling import KernelCoupling
from jaxot._plans.plan import Plan
from jaxot._solvers.inputs import Inputs
from jaxot._solvers.launch import Refusals, delivered, refuse
from jaxot._solvers.remedies import with_remedies
from jaxot._solvers.settings import Settings
from jaxot.costs._cost import Cost, check_cost

_INFINITE = (
    "{} has an infinite entry, such as between the parts of a disconnected graph, so every "
    "distortion is infinite. Truncate it with a radius, as in costs.graph(adjacency, radius=...)."
)
_IMPRECISE = (
    "The dtype cannot resolve this reg or tolerance beside the products of the two structures, "
    "which far outliers make huge. Scale each structure to a mean of 1, and raise reg tenfold. To "
    "keep reg, drop the outliers, or compare distances (p=1) in place of their squares. For more "
    "digits, pass float64 inputs after jax.config.update('jax_enable_x64', True)."
)


@record
class GromovResult(Outcome):
    """A stationary plan between two structures. All but the diagnostics are differentiable.

    Attributes:
        value: `alpha * distortion + (1 - alpha) * <P, fused> + reg * KL(P | a x b)`, plus the
            marginal penalties if unbalanced. Without `fused`, alpha is 1.
        distortion: The sum of `(A[i, k] - B[j, l]) ** 2 * P[i, j] * P[k, l]`.
        plan: `P`. Its cost is that of the last linearised problem, so its `transport_cost` and
            `extend` say nothing about the two structures.
        error: How far `P` is from stationary, over its mass: the L1 distance from `P` to Sinkhorn's
            plan for the problem linearised at `P`, plus the marginal errors of both plans. It is
            inf if `max_iter` is below 2.
        n_iter: The number of linearisations, each of which takes one Sinkhorn solve.
        status: Why the solver stopped; compare it with the members of `Status`.
    """

    value: jax.Array
    distortion: jax.Array
    plan: Plan
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array

    @classmethod
    def _advice(cls, status: Status) -> str:
        return _IMPRECISE if status == Status.PRECISION_LIMIT else status.advice


@with_remedies
def gromov_wasserstein(
    cost_x: Cost,
    cost_y: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    reg: ArrayLike,
    fused: Cost | None = None,
    alpha: ArrayLike = 0.5,
    unbalanced: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    mass: ArrayLike | None = None,
    init: Plan | ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_iter: ArrayLike = 500,
    linear_max_iter: ArrayLike = 1000,
    normalize: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> GromovResult:
    """Entropic Gromov-Wasserstein: match two spaces so that the costs within them agree.

    For the *structures* A and B, which hold the costs within each space, it solves

        min alpha * distortion(P) + (1 - alpha) * <P, fused> + reg * KL(P | a x b),
        distortion(P) = sum over i, j, k, l of (A[i, k] - B[j, l]) ** 2 * P[i, j] * P[k, l],

    over `P >= 0` with `P 1 = a` and `P.T 1 = b`. Each step linearises the distortion, and runs
    Sinkhorn on that. The problem is not convex, so the plan is stationary, but may not be the best.

    Memory is linear if both structures are untruncated cosines or squared distances, without a
    period, and `fused` is neither sparse nor a matrix. Otherwise it is of order n x m.

    Args:
        cost_x: The n x n structure A, of any kind, symmetric or not.
        cost_y: The m x m structure B.
        a: The n weights of the first space, or None for uniform weights of total 1.
        b: The m weights of the second space, likewise.
        reg: The entropic weight, in the units of the structures' squares.
        fused: An n x m cost between the two spaces, such as one between features.
        alpha: From 0 to 1, the weight of the distortion. Without `fused`, it is taken as 1.
        unbalanced: A penalty rho that replaces the constraints with
            `rho * KL(P 1 | a) + rho * KL(P.T 1 | b)`, or a pair of them, as in `sinkhorn`.
            `(inf, 0)` keeps `a` and leaves the columns free, which clusters the first space.
        mass: Match only this much, with `P 1 <= a` and `P.T 1 <= b`. The totals may then differ.
        init: A `Plan` or an n x m matrix to start from, in place of `a x b`.
        tol: The `error` to reach.
        max_iter: The most linearisations.
        linear_max_iter: The most iterations for the linear solve behind a derivative. A solve that
            stops short makes that derivative NaN. The gradient of `value` needs none.
        normalize: Divide `a` and `b` by their totals, differentiably.
        progress: Show a tqdm bar.
        throw: Raise on any status but `CONVERGED`, under `jit` too.

    Returns:
        A `GromovResult`, with the `plan`, its `distortion`, and the objective's `value`.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot
        >>> x, y = [0.0, 1.0, 3.0], [13.0, 10.0, 12.0]
        >>> structures = jaxot.costs.points(x), jaxot.costs.points(y)
        >>> res = jaxot.gromov_wasserstein(*structures, reg=1)
        >>> print(res.plan.top_k(1)[1][:, 0])  # y is x reversed and shifted
        [0 2 1]

    References:
        - Peyré, Cuturi and Solomon, "Gromov-Wasserstein averaging of kernel and distance
          matrices", ICML 2016.
        - Vayer, Chapel, Flamary, Tavenard and Courty, "Optimal transport for structured data with
          application on graphs", ICML 2019, for the fused problem.
        - Chapel, Alaya and Gasso, "Partial optimal transport with applications on
          positive-unlabeled learning", NeurIPS 2020, for `mass`.
        - Vincent-Cuaz, Flamary, Corneli, Vayer and Courty, "Semi-relaxed Gromov-Wasserstein
          divergence with applications on graphs", ICLR 2022, for a free side.
        - Scetbon, Peyré and Cuturi, "Linear-time Gromov-Wasserstein distances using low rank
          couplings and costs", ICML 2022, for squared distances as structures of low rank.
    """
    for name, cost in (("cost_x", cost_x), ("cost_y", cost_y)):
        check_cost(name, cost)
        if cost.shape[0] != cost.shape[1]:
            must = "must be square: it holds the costs within one space"
            raise ValueError(f"{name} has shape {cost.shape}, but {must}.")
    shape = cost_x.shape[0], cost_y.shape[0]
    if fused is not None:
        check_cost("fused", fused)
        if fused.shape != shape:
            raise ValueError(f"fused has shape {fused.shape}, but must have {shape}.")
    placeholder = placeholder_cost(cost_x, cost_y, fused)
    a, b = _flat("a", a, cost_x), _flat("b", b, cost_y)
    inputs = Inputs.check(placeholder, a, b, unbalanced=unbalanced, mass=mass, normalize=normalize)
    inputs = replace(inputs, reg=checks.positive("reg", reg, inputs.dtype))
    settings = Settings.check(inputs.dtype, tol, max_iter, linear_max_iter, True, progress)
    share = np.ones((), inputs.dtype) if fused is None else _read_alpha(alpha, inputs.dtype)
    given = GromovCosts(cost_x._proven(), cost_y._proven(), fused and fused._proven(), share)
    arguments = inputs, settings, given, _read_init(init, shape)
    throws = checks.flag("throw", throw)
    are_one_cloud = given.cost_x._has_one_cloud(), given.cost_y._has_one_cloud()
    result, refusals = _gromov(are_one_cloud, *arguments)
    refuse(refusals, given)
    inputs = replace(inputs, cost=result.plan._cost)
    return delivered("gromov_wasserstein", result, inputs, arguments, throws)


def _flat(name: str, weights: ArrayLike | None, cost: Cost) -> ArrayLike | None:
    """A grid's weights may have its shape."""
    domain = cost._domains[0]
    if weights is None or len(domain) == 1:
        return weights
    return checks.vector(name, weights, domain).ravel()


def _read_alpha(given: object, dtype: np.dtype) -> AnyArray:
    alpha = checks.scalar("alpha", given, dtype)
    if (known := checks.on_host(alpha)) is not None and not 0 <= known <= 1:
        raise ValueError(f"alpha must be from 0 to 1, but is {given}.")
    return alpha


def _read_init(given: object, shape: tuple[int, int]) -> reading.PlanData | AnyArray | None:
    if given is None:
        return None
    init = given if isinstance(given, Plan) else checks.real_array("init", given)
    if init.shape != shape:
        raise ValueError(f"init has shape {init.shape}, but must be a plan or matrix of {shape}.")
    if isinstance(init, Plan):
        return init._data
    checks.finite("init", init)
    if (known := checks.on_host(init)) is not None and known.min() < 0:
        raise ValueError(f"init has a negative mass, {known.min()}.")
    return init


def _start(init: reading.PlanData | AnyArray | None, gw: GromovProblem) -> tuple[Masses, Flag]:
    """The plan to linearise at first, and whether `init` is valid."""
    marginals, dtype = gw.marginals, gw.reg.dtype
    if isinstance(init, reading.PlanData):
        at = reading.prepare(init)
        plan = Masses.of_plan(at.plan)
        return plan.astype(init.dtype, dtype), ~at.invalid
    if init is None:
        (a, b), mass = marginals.weights, marginals.likely_mass
        return Masses.of_factors(mass * a[:, None], b[:, None]), True
    masses = jnp.asarray(init).astype(dtype)
    is_valid = everywhere((masses >= 0) & (masses < np.inf))
    return Masses.of_matrix(jnp.where(is_valid, masses, 0)), is_valid


@solver_jit
def _gromov(
    are_one_cloud: tuple[bool, bool],
    inputs: Inputs,
    settings: Settings,
    given: GromovCosts,
    init: reading.PlanData | AnyArray | None,
) -> tuple[GromovResult, Refusals]:
    problem, view, _, _ = inputs.prepare()
    structures, input_status, are_infinite = checked_structures(
        given, problem.marginals, are_one_cloud
    )
    gw = GromovProblem(structures, problem.marginals, problem.reg, view.unit, input_status)
    start, start_is_valid = _start(lax.stop_gradient(init), lax.stop_gradient(gw))
    problem = problem.refused_if(settings.invalid | ~is_positive(jnp.asarray(inputs.reg)))
    problem = problem.refused_if(jnp.logical_not(start_is_valid))
    gw = replace(gw, input_status=jnp.maximum(input_status, problem.input_status))

    summary = structures.summarised(start, may_assume_symmetry=True).summary
    point, error, n_iter, status = descend(gw, settings.options, summary)
    if settings.options.progress:
        bar.finish(n_iter)

    at, invalid = derivative.stationary(gw, point, settings.linear), gw.input_status != 0
    coupling = KernelCoupling(
        callers_plan(at.sub.problem, at.solution, at.sub.objective(at.solution)), ()
    )
    is_imprecise = (status == Status.CONVERGED) & ~jnp.isfinite(point.value)
    result = GromovResult(
        value=nan_if(derivative.value(gw, at, point.value), invalid),
        distortion=nan_if(derivative.distortion(gw, at, point.distortion), invalid),
        plan=Plan(at.sub.cost, view, coupling.with_scalings(lambda x: nan_if(x, invalid)), False),
        error=jnp.where(invalid, jnp.nan, error),
        n_iter=n_iter,
        status=jnp.where(
            invalid, gw.input_status, status_if(is_imprecise, Status.PRECISION_LIMIT, status)
        ),
    )
    names = "cost_x", "cost_y"
    return result, {_INFINITE.format(k): x for k, x in zip(names, are_infinite, strict=True)}
