"""Unregularised transport to a stated accuracy."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.powers import accurate_sum
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome
from jaxot._base.tangents import (
    dependence,
    differentiated_as,
    substitute,
    variation,
    void,
    without_derivative,
)
from jaxot._iteration.bounds import Lower, Upper, dual_terms
from jaxot._iteration.driver import SCHEDULES, Bracket, unless_equal
from jaxot._iteration.problem import Options, Problem
from jaxot._kernel.coupling import Coupling
from jaxot._solvers import concrete
from jaxot._solvers.comparing import is_asymmetric
from jaxot._solvers.inputs import Inputs, admit_options, check_square
from jaxot._solvers.launch import deliver, final_status, launch
from jaxot._solvers.plan import Plan
from jaxot.costs._cost import Cost


@record
class ApproxResult(Outcome):
    """A bracket round the exact optimum: `lower_bound <= optimum <= value`, converged or not.

    The two bounds have one gradient, an approximate subgradient: the potentials for the weights,
    and the plan for the cost. Any other derivative is NaN or an error.

    Attributes:
        value: The cost of `plan`, rounded up.
        lower_bound: `a @ f + b @ g`, rounded down. With `mass`, each side's mass that stays is
            taken off, at that side's highest potential.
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
    accuracy: ArrayLike | None = None,
    relative_accuracy: ArrayLike | None = None,
    mass: ArrayLike | None = None,
    schedule: Literal["adaptive", "paper"] = "adaptive",
    max_iter: ArrayLike = 100_000,
    accelerate: bool = True,
    progress: bool = False,
    normalize: bool = False,
    throw: bool = False,
) -> ApproxResult:
    """The optimal cost to a stated accuracy, with a certificate (the paper's Algorithm 3).

    On an untruncated grid or clouds in up to 3 dimensions, with p >= 1, it goes from coarse cells
    to fine ones in nearly linear time. That needs the values, so call it outside `jit` and `vmap`,
    where `jax.grad` still works. Inside them, passes over all pairs give the same guarantee.

    Args:
        cost: An n x m cost. With forbidden pairs, `value` is inf until the plan avoids them.
        a: The n row weights, or None for uniform weights of total 1.
        b: The m column weights, rescaled to the total of `a` as in `sinkhorn`.
        accuracy: The widest bracket to accept, in the units of `value`.
        relative_accuracy: The same, as a share of `abs(value)`. Give either, or both to stop at
            the wider. With this one, equal inputs on a distance give exactly 0.
        mass: As in `sinkhorn`. It takes passes over all pairs on any full cost.
        schedule: `"adaptive"` lowers reg until the bounds meet. `"paper"` takes the paper's reg,
            tolerance and smoothed marginals, which are safe for the worst case and slower. It
            needs `accuracy`.
        max_iter: The most Sinkhorn iterations, over all stages.
        accelerate: As in `sinkhorn`.
        progress: Show a tqdm bar, with the bracket so far.
        normalize: As in `sinkhorn`.
        throw: As in `sinkhorn`.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot
        >>> a = [0.1, 0.2, 0.3, 0.4]
        >>> res = jaxot.approx_ot(jaxot.costs.grid((4,), radius=2, p=1), a, a[::-1], accuracy=1e-3)
        >>> print(f"{res.lower_bound:.2f} {res.value:.2f}")
        0.70 0.70
        >>> res = jaxot.approx_ot(jaxot.costs.grid((4,)), a, a[::-1], relative_accuracy=1e-3)
        >>> print(f"{res.lower_bound:.2f} {res.value:.2f}")
        1.40 1.40
    """
    if mass is not None and schedule == "paper":
        raise ValueError("The paper's schedule moves all the mass. Use schedule='adaptive'.")
    inputs = Inputs.check(cost, a, b, normalize=normalize, mass=mass)
    options = inputs.options(accuracy, max_iter, accelerate, progress, relative=relative_accuracy)
    return _run("approx_ot", _known(schedule, accuracy), throw, inputs, options)


def approx_ot_symmetric(
    cost: Cost,
    a: ArrayLike | None = None,
    *,
    accuracy: ArrayLike | None = None,
    relative_accuracy: ArrayLike | None = None,
    schedule: Literal["adaptive", "paper"] = "adaptive",
    max_iter: ArrayLike = 100_000,
    accelerate: bool = True,
    progress: bool = False,
    normalize: bool = False,
    throw: bool = False,
) -> ApproxResult:
    """`approx_ot` from `a` to itself on a symmetric cost (the paper's Algorithm 6).

    The plan is symmetric and `f == g`.
    """
    check_square(cost, "Use approx_ot.")
    inputs = Inputs.check(cost, a, a, normalize=normalize)
    more = {"relative": relative_accuracy, "symmetric": True}
    options = inputs.options(accuracy, max_iter, accelerate, progress, **more)
    return _run("approx_ot_symmetric", _known(schedule, accuracy), throw, inputs, options)


def _known(schedule: Any, accuracy: Any) -> str:
    if not isinstance(schedule, str) or schedule not in SCHEDULES:
        raise ValueError(f"schedule must be 'adaptive' or 'paper', but is {schedule!r}.")
    if schedule == "paper" and accuracy is None:
        raise ValueError("The paper's schedule fixes reg from accuracy, in cost units. Pass it.")
    return schedule


def _run(name: str, schedule: str, throw: Any, inputs: Inputs, options: Options) -> ApproxResult:
    on_host = concrete.known(inputs, options) if schedule == "adaptive" else None
    if on_host is None:
        return launch(name, _approx_ot, schedule, throw, inputs, options)
    throw, found = checks.flag("throw", throw), concrete.coarse_to_fine(*on_host)
    result = ApproxResult(plan=Plan._detached(found.pop("plan"), options.symmetric), **found)
    if checks.is_traced(inputs):
        linked = _with_gradient(None, inputs, result)
        result = dataclasses.replace(linked, n_iter=result.n_iter, status=result.status)
    return deliver(name, result, throw, inputs, options)


@solver_jit
def _with_gradient(_: None, inputs: Inputs, found: ApproxResult) -> ApproxResult:
    """A result from the host, with the derivatives that the compiled solver would give it."""
    problem = inputs.admit(accurate_sum)
    mass, (i, j, moved) = lax.stop_gradient(problem.moved), found.plan._factors.listed
    upper = Upper(found.value / mass, found.plan._factors._replace(listed=(i, j, moved / mass)))
    lower = Lower(found.lower_bound / mass, found.f, found.g, 0 * mass)
    bracket = Bracket(upper, lower, found.reg, found.n_iter, found.status)
    result = _result(inputs, problem, bracket, found.plan._symmetric)
    bounds = (
        substitute(getattr(result, x), True, getattr(found, x)) for x in ("value", "lower_bound")
    )
    return dataclasses.replace(result, value=next(bounds), lower_bound=next(bounds))


@solver_jit
def _approx_ot(schedule: str, inputs: Inputs, options: Options) -> tuple[ApproxResult, Any]:
    problem, options = admit_options(inputs.admit(accurate_sum), options)
    forbids = problem.extent.forbids & (schedule == "paper")
    asymmetric = options.symmetric and is_asymmetric(problem)
    mass, relative = problem.moved, options.relative
    widest = options.tol if relative is None or schedule == "paper" else relative
    valid = (
        (widest > 0)
        & (options.tol < jnp.inf)
        & (relative is None or (relative > 0) & (relative < jnp.inf))
    )
    problem = problem.refuse(forbids | asymmetric | ~valid)
    options = dataclasses.replace(options, tol=jnp.where(problem.invalid, 1, options.tol / mass))
    solve = SCHEDULES[schedule]
    if relative is not None and inputs.cost.shape[0] == inputs.cost.shape[1]:
        solve = functools.partial(unless_equal, solve)
    return _result(inputs, problem, solve(problem, options), options.symmetric), {
        "The paper's schedule allows no forbidden pair. Use schedule='adaptive'.": forbids,
        "cost is not symmetric. Use approx_ot.": asymmetric,
    }


def _result(inputs: Inputs, problem: Problem, bracket: Bracket, symmetric: bool) -> ApproxResult:
    mass, invalid, link = problem.moved, problem.invalid, dependence(inputs, inputs.dtype)
    base = problem.extent.reference + _subgradient(problem, bracket)
    value, lower_bound = (mass * (x.value + base) for x in (bracket.upper, bracket.lower))
    factors = bracket.upper.factors.scaled(jnp.sqrt(mass), jnp.sqrt(mass))

    def fixed(x: jax.Array) -> jax.Array:
        return without_derivative(jnp.where(invalid, jnp.nan, x), link)

    listed = factors.listed and (*factors.listed[:2], without_derivative(factors.listed[2], link))
    factors = factors._replace(left=fixed(factors.left), right=fixed(factors.right), listed=listed)
    status = final_status(problem, bracket.status, ~jnp.isfinite(value - lower_bound))
    bounds, plan = (
        (void(value, invalid), void(lower_bound, invalid)),
        Plan._detached(factors, symmetric),
    )
    f, g = fixed(bracket.lower.f), fixed(bracket.lower.g)
    return ApproxResult(*bounds, plan, f, g, bracket.reg, bracket.n_iter, status)


def _lagrangian(moved: Any, held: tuple[Problem, Bracket], zero: jax.Array) -> jax.Array:
    at, (problem, (upper, lower, *_)) = moved[0], lax.stop_gradient(held)
    primal = Coupling(problem.pattern, problem.costs, upper.factors).inner(at.costs.finite())
    # The bracket does not move with the problem, so this has no derivative of its own.
    one = without_derivative(1 + zero, dependence(held[0], zero.dtype))
    return one * (primal + dual_terms(at, lower.f, lower.g).sum())


@differentiated_as(_lagrangian, 0)
def _subgradient(problem: Problem, bracket: Bracket) -> jax.Array:
    """Zero, with the gradient of the Lagrangian at the bracket's plan and potentials."""
    return variation(bracket.lower.value)
