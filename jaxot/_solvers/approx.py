"""Unregularised transport to a stated accuracy."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base import progress as _progress
from jaxot._base.batching import sharing_kernel
from jaxot._base.programs import solver_jit
from jaxot._base.status import Outcome, Status, report, status_if
from jaxot._base.tangents import dependence, variation, without_derivative
from jaxot._iteration.driver import SCHEDULES, Bracket
from jaxot._iteration.iteration import Options, Setting
from jaxot._iteration.problem import (
    ASYMMETRIC,
    Marginals,
    Parameters,
    admit,
    check_square,
    is_asymmetric,
    refuse_if,
)
from jaxot._kernel.coupling import Coupling
from jaxot._kernel.values import Extent
from jaxot._layouts.pattern import Pattern
from jaxot._solvers.plan import FORBIDDEN_MESSAGE, Plan
from jaxot._solvers.sinkhorn import check_options
from jaxot.costs._cost import Cost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ApproxResult(Outcome):
    """A bracket round the exact optimum: `lower_bound <= optimum <= value`, converged or not.

    The two bounds have one gradient, an approximate subgradient: the potentials for the weights,
    and the plan for the cost. Any other derivative is NaN or an error.

    Attributes:
        value: The cost of `plan`, rounded up.
        lower_bound: `a @ f + b @ g`.
        plan: A plan with marginals `a` and `b`.
        f: Row potentials with `f[i] + g[j] <= C[i, j]`.
        g: Column potentials.
        reg: The last entropic weight that the driver used.
        n_iter: The Sinkhorn iterations of all stages.
        status: Why the driver stopped; compare it with the members of `Status`.
    """

    value: jax.Array
    lower_bound: jax.Array
    plan: Plan
    f: jax.Array
    g: jax.Array
    reg: jax.Array
    n_iter: jax.Array
    status: jax.Array


def approx_ot(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    accuracy: ArrayLike,
    schedule: Literal["adaptive", "paper"] = "adaptive",
    max_iter: ArrayLike = 100_000,
    accelerate: bool = True,
    progress: bool = False,
) -> ApproxResult:
    """The optimal cost to within `accuracy`, with a certificate (the paper's Algorithm 3).

    Args:
        cost: An n x m cost that forbids no pair.
        a: The n row weights, or None for uniform weights of total 1.
        b: The m column weights, rescaled to the total of `a` as in `sinkhorn`.
        accuracy: The widest bracket to accept, in the units of `value`.
        schedule: `"adaptive"` lowers reg until the bounds meet. `"paper"` takes the paper's reg,
            tolerance and smoothed marginals, which are safe for the worst case and slower.
        max_iter: The most Sinkhorn iterations, over all stages.
        accelerate: As in `sinkhorn`.
        progress: Show a tqdm bar.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot
        >>> a = [0.1, 0.2, 0.3, 0.4]
        >>> res = jaxot.approx_ot(jaxot.costs.grid((4,), radius=2, p=1), a, a[::-1], accuracy=1e-3)
        >>> print(f"{res.lower_bound:.2f} {res.value:.2f}")
        0.70 0.70
    """
    options = check_options(False, accelerate, progress)
    return _run(
        "approx_ot", cost, Marginals.check(cost, a, b), accuracy, schedule, max_iter, options
    )


def approx_ot_symmetric(
    cost: Cost,
    a: ArrayLike | None = None,
    *,
    accuracy: ArrayLike,
    schedule: Literal["adaptive", "paper"] = "adaptive",
    max_iter: ArrayLike = 100_000,
    accelerate: bool = True,
    progress: bool = False,
) -> ApproxResult:
    """`approx_ot` from `a` to itself on a symmetric cost (the paper's Algorithm 6).

    The plan is symmetric and `f == g`.
    """
    check_square(cost, "Use approx_ot.")
    options = check_options(True, accelerate, progress)
    return _run(
        "approx_ot_symmetric",
        cost,
        Marginals.check(cost, a, a),
        accuracy,
        schedule,
        max_iter,
        options,
    )


def _run(
    name: str,
    cost: Cost,
    marginals: Marginals,
    accuracy: Any,
    schedule: str,
    max_iter: Any,
    options: Options,
) -> ApproxResult:
    if not isinstance(schedule, str) or schedule not in SCHEDULES:
        raise ValueError(f"schedule must be 'adaptive' or 'paper', but is {schedule!r}.")
    inputs = (
        cost,
        marginals,
        checks.positive("accuracy", accuracy, marginals.dtype),
        checks.iteration_limit("max_iter", max_iter),
    )
    result, gap, forbids, asymmetric = _compiled((schedule, options), *inputs)
    refuse_if(forbids, cost, FORBIDDEN_MESSAGE)
    refuse_if(asymmetric, cost, f"{ASYMMETRIC} Use approx_ot.")
    report(
        name,
        result.status,
        inputs,
        ": a bracket {gap:.3g} wide after {n} iterations",
        gap=gap,
        n=result.n_iter,
    )
    return dataclasses.replace(result, plan=dataclasses.replace(result.plan, _cost=cost))


@solver_jit
def _compiled(
    choices: tuple[str, Options],
    cost: Cost,
    marginals: Marginals,
    accuracy: jax.Array,
    max_iter: jax.Array,
) -> tuple[ApproxResult, jax.Array, jax.Array, Any]:
    schedule, options = choices
    problem = admit(cost, marginals, lax.stop_gradient(accuracy))  # it is checked as reg would be
    pattern, parameters, mass = problem.pattern, problem.parameters, problem.mass_a
    forbids = Extent.of(parameters.costs).forbids
    asymmetric = is_asymmetric(problem) if options.symmetric else None
    problem = problem.refuse(forbids | (max_iter < 0) | (asymmetric is not None and asymmetric))

    def drive(common: Any, own: Any, *, shared: bool) -> Bracket:
        (pattern, costs), (a, b, accuracy, max_iter) = common, own
        chosen = dataclasses.replace(options, shared=shared, always_framed=True)
        return SCHEDULES[schedule](
            Setting.of(pattern, costs, a, b, None), accuracy, max_iter, chosen
        )

    own = (
        parameters.a,
        parameters.b,
        parameters.reg / mass,
        jnp.where(problem.fault == 0, max_iter, 0),
    )
    bracket = sharing_kernel(drive)(*lax.stop_gradient(((pattern, parameters.costs), own)))
    if options.progress:
        _progress.finish(bracket.n_iter)

    def fixed(x: jax.Array) -> jax.Array:
        return without_derivative(problem.array_result(x), problem.link)

    slope, factors = _subgradient(parameters, pattern, bracket), bracket.upper.factors
    value, lower_bound = mass * (bracket.upper.value + slope), mass * (bracket.lower.value + slope)
    root = fixed(jnp.sqrt(mass))
    status = status_if(~jnp.isfinite(value - lower_bound), Status.PRECISION_LIMIT, bracket.status)
    result = ApproxResult(
        value=problem.scalar_result(value),
        lower_bound=problem.scalar_result(lower_bound),
        plan=Plan._detached(factors.scaled(root, root), options.symmetric),
        f=fixed(bracket.lower.f),
        g=fixed(bracket.lower.g),
        reg=bracket.reg,
        n_iter=bracket.n_iter,
        status=jnp.where(problem.fault == 0, status, problem.fault),
    )
    return result, lax.stop_gradient(value - lower_bound), forbids, asymmetric


@jax.custom_vjp
def _subgradient(parameters: Parameters, pattern: Pattern, bracket: Bracket) -> jax.Array:
    """Zero, with the gradient of the Lagrangian at the bracket's plan and potentials."""
    return variation(bracket.upper.value)


def _subgradient_backward(
    residuals: tuple[Parameters, Pattern, Bracket], cotangent: jax.Array
) -> Any:
    parameters, pattern, bracket = residuals
    held = lax.stop_gradient(parameters)
    plan = Coupling(pattern, held.costs, bracket.upper.factors)

    def lagrangian(at: Parameters) -> jax.Array:
        return (
            plan.inner(at.costs) + (at.a * bracket.lower.f).sum() + (at.b * bracket.lower.g).sum()
        )

    link = dependence(parameters, cotangent.dtype)
    gradient = jax.vjp(lagrangian, held)[1](cotangent)[0]
    return jax.tree.map(lambda x: without_derivative(x, link), gradient), None, None


_subgradient.defvjp(lambda *arguments: (_subgradient(*arguments), arguments), _subgradient_backward)
