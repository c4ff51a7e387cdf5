"""Unregularised transport to a stated accuracy."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxot._base.powers import accurate_sum
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome
from jaxot._base.tangents import dependence, differentiated_as, variation, void, without_derivative
from jaxot._iteration.driver import SCHEDULES, Bracket
from jaxot._iteration.problem import Options, Problem
from jaxot._kernel.coupling import Coupling
from jaxot._solvers.comparing import is_asymmetric
from jaxot._solvers.inputs import Inputs, admit_options, check_square
from jaxot._solvers.launch import final_status, launch
from jaxot._solvers.plan import Plan
from jaxot.costs._cost import Cost


@record
class ApproxResult(Outcome):
    """A bracket round the exact optimum: `lower_bound <= optimum <= value`, converged or not.

    The two bounds have one gradient, an approximate subgradient: the potentials for the weights,
    and the plan for the cost. Any other derivative is NaN or an error.

    Attributes:
        value: The cost of `plan`, rounded up.
        lower_bound: `a @ f + b @ g`, rounded down.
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
    normalize: bool = False,
    throw: bool = False,
) -> ApproxResult:
    """The optimal cost to within `accuracy`, with a certificate (the paper's Algorithm 3).

    Args:
        cost: An n x m cost. With forbidden pairs, `value` is inf until the plan avoids them.
        a: The n row weights, or None for uniform weights of total 1.
        b: The m column weights, rescaled to the total of `a` as in `sinkhorn`.
        accuracy: The widest bracket to accept, in the units of `value`.
        schedule: `"adaptive"` lowers reg until the bounds meet. `"paper"` takes the paper's reg,
            tolerance and smoothed marginals, which are safe for the worst case and slower.
        max_iter: The most Sinkhorn iterations, over all stages.
        accelerate: As in `sinkhorn`.
        progress: Show a tqdm bar.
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
    """
    inputs = Inputs.check(cost, a, b, normalize=normalize)
    options = inputs.options(accuracy, max_iter, accelerate, progress)
    return launch("approx_ot", _approx_ot, _known(schedule), throw, inputs, options)


def approx_ot_symmetric(
    cost: Cost,
    a: ArrayLike | None = None,
    *,
    accuracy: ArrayLike,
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
    options = inputs.options(accuracy, max_iter, accelerate, progress, symmetric=True)
    return launch("approx_ot_symmetric", _approx_ot, _known(schedule), throw, inputs, options)


def _known(schedule: Any) -> str:
    if not isinstance(schedule, str) or schedule not in SCHEDULES:
        raise ValueError(f"schedule must be 'adaptive' or 'paper', but is {schedule!r}.")
    return schedule


@solver_jit
def _approx_ot(schedule: str, inputs: Inputs, options: Options) -> tuple[ApproxResult, Any]:
    problem, options = admit_options(inputs.admit(accurate_sum), options)
    forbids = problem.extent.forbids & (schedule == "paper")
    asymmetric = options.symmetric and is_asymmetric(problem)
    problem = problem.refuse(forbids | asymmetric | ~((options.tol > 0) & (options.tol < jnp.inf)))
    mass, invalid, link = problem.totals[0], problem.invalid, dependence(inputs, inputs.dtype)
    accuracy = jnp.where(invalid, 1, options.tol / mass)
    bracket = SCHEDULES[schedule](problem, dataclasses.replace(options, tol=accuracy))

    base = problem.extent.reference + _subgradient(problem, bracket)
    value, lower_bound = (mass * (x.value + base) for x in (bracket.upper, bracket.lower))
    factors = bracket.upper.factors.scaled(jnp.sqrt(mass), jnp.sqrt(mass))
    f, g, left, right = (
        without_derivative(jnp.where(invalid, jnp.nan, x), link)
        for x in (bracket.lower.f, bracket.lower.g, factors.left, factors.right)
    )
    plan = Plan._detached(factors._replace(left=left, right=right), options.symmetric)
    status = final_status(problem, bracket.status, ~jnp.isfinite(value - lower_bound))
    bounds = void(value, invalid), void(lower_bound, invalid)
    return ApproxResult(*bounds, plan, f, g, bracket.reg, bracket.n_iter, status), {
        "The paper's schedule allows no forbidden pair. Use schedule='adaptive'.": forbids,
        "cost is not symmetric. Use approx_ot.": asymmetric,
    }


def _lagrangian(moved: Any, held: tuple[Problem, Bracket], zero: jax.Array) -> jax.Array:
    at, (problem, (upper, lower, *_)) = moved[0], lax.stop_gradient(held)
    primal = Coupling(problem.pattern, problem.costs, upper.factors).inner(at.costs.finite())
    # The bracket does not move with the problem, so this has no derivative of its own.
    one = without_derivative(1 + zero, dependence(held[0], zero.dtype))
    return one * (primal + (at.a * lower.f).sum() + (at.b * lower.g).sum())


@differentiated_as(_lagrangian, 0)
def _subgradient(problem: Problem, bracket: Bracket) -> jax.Array:
    """Zero, with the gradient of the Lagrangian at the bracket's plan and potentials."""
    return variation(bracket.lower.value)
