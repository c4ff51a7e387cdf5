"""The Sinkhorn divergence."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxot._base.batching import when
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome
from jaxot._base.tangents import substitute, void
from jaxot._derivatives import implicit, totals
from jaxot._iteration.loop import solve
from jaxot._iteration.problem import Options, Problem, everywhere, open_cost
from jaxot._solvers.comparing import have_equal_costs, is_asymmetric
from jaxot._solvers.inputs import Inputs, admit_options, check_square
from jaxot._solvers.launch import final_status, launch, refuse_if
from jaxot._solvers.relaxing import check_one_penalty
from jaxot.costs._cost import Cost, check_cost
from jaxot.costs._full import FullCost

_REMEDY = (
    "If a and b live on different points, pass self_costs=(cost_aa, cost_bb), both symmetric. "
    "For nearest neighbours among one set of points, use costs.knn(x, x, symmetric=True)."
)


@record
class DivergenceResult(Outcome):
    """A Sinkhorn divergence.

    Attributes:
        value: `OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2`, each term being a `sinkhorn` value. An
            unbalanced one adds `reg * (sum(a) - sum(b)) ** 2 / 2`.
        f: The row potentials of `OT(a, b)`, for `init`.
        g: Its column potentials.
        error: The largest error of the three solves.
        n_iter: Their iterations in all.
        status: The worst of their statuses.
    """

    value: jax.Array
    f: jax.Array
    g: jax.Array
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array


def sinkhorn_divergence(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    reg: ArrayLike,
    self_costs: tuple[Cost, Cost] | None = None,
    unbalanced: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_iter: ArrayLike = 10_000,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    accelerate: bool = True,
    progress: bool = False,
    linear_max_iter: ArrayLike = 10_000,
    normalize: bool = False,
    throw: bool = False,
) -> DivergenceResult:
    """The regularised loss less its bias: zero, with a zero gradient, where `a` equals `b`.

    It can be negative elsewhere if `exp(-C / reg)` is not positive definite, as happens to a
    truncated cost when reg is not small beside the background.

    `self_costs` are the symmetric costs among the points of `a` and among those of `b`. A full cost
    between two clouds finds its own. For any other, None means that both live on the same points,
    so that `cost` serves; a truncated one that was built from two different clouds is then refused.
    The other arguments are those of `sinkhorn`; `init` starts the term `OT(a, b)`.

    Examples:
        >>> import jaxot
        >>> cost, a = jaxot.costs.grid((4,), radius=2), [0.1, 0.2, 0.3, 0.4]
        >>> print(jaxot.sinkhorn_divergence(cost, a, a, reg=0.2).value)
        0.0
    """
    check_one_penalty(unbalanced, "sinkhorn_divergence")
    inputs = Inputs.check(cost, a, b, reg, unbalanced, normalize)
    more = {"linear_max_iter": linear_max_iter, "init": init}
    options = inputs.options(tol, max_iter, accelerate, progress, **more)
    if self_costs is None and isinstance(cost, FullCost):
        self_costs = cost._self_costs()
    if self_costs is None:
        check_square(cost, _REMEDY)
    elif not isinstance(self_costs, tuple | list) or len(self_costs) != 2:
        raise TypeError("self_costs must be a pair of costs, (cost_aa, cost_bb).")
    for index, own in enumerate(self_costs or [cost]):
        name, shape = f"self_costs[{index}]" if self_costs else "cost", (cost.shape[index],) * 2
        check_cost(name, own)
        if own.shape != shape:
            raise ValueError(f"{name} has shape {own.shape}, but must have {shape}.")
        refuse_if(own._distinct, own, f"{name} is between two different clouds. {_REMEDY}")
    given: Any = inputs, options, *(self_costs or ())
    return launch("sinkhorn_divergence", _divergence, None, throw, *given)


def _self_term(problem: Problem, side: int, cost: Cost | None) -> Problem:
    weights, real = (problem.a, problem.b)[side], problem.real and (problem.real[side],) * 2
    problem = problem._replace(a=weights, b=weights, totals=(problem.totals[side],) * 2, real=real)
    if cost is None:
        return problem
    pattern, costs, extent, fault = open_cost(cost, weights.dtype)
    fault = jnp.maximum(problem.fault, fault)
    return problem._replace(pattern=pattern, costs=costs, extent=extent, fault=fault)


@solver_jit
def _divergence(_: None, inputs: Inputs, options: Options, *self_costs: Cost) -> Any:
    cross, options = admit_options(inputs.admit(), options)
    selves = [_self_term(cross, side, cost) for side, cost in enumerate(self_costs or (None, None))]
    asymmetric = is_asymmetric(selves[0]) | (bool(self_costs) and is_asymmetric(selves[1]))
    distinct = jnp.stack([cost._distinct for cost in self_costs or [inputs.cost]]).any()
    cross = cross._replace(fault=jnp.maximum(selves[0].fault, selves[1].fault))
    cross = cross.refuse(asymmetric | distinct)
    problems = [cross, *(problem._replace(fault=cross.fault) for problem in selves)]

    own = dataclasses.replace(options, init=None, symmetric=True, progress=False)
    solutions = [solve(problem, own) for problem in problems[1:]]
    same = _are_one(problems, bool(self_costs))
    limited = dataclasses.replace(options, max_iter=jnp.where(same, 0, options.max_iter))
    solutions.insert(0, solve(cross, limited))
    n_iter: Any = sum(solution.n_iter for solution in solutions)
    if len(cross.a) == len(cross.b):
        # One solution for all three makes their gradients cancel.
        solutions = when(same, lambda: [solutions[1]] * 3, solutions)

    found = [implicit.potentials(*term, options) for term in zip(problems, solutions, strict=True)]
    objectives = list(map(implicit.objective, problems, solutions, found))
    error = jnp.stack([solution.error for solution in solutions]).max()
    excess = objectives[0] - (objectives[1] + objectives[2]) / 2
    # A dual value is low by rounding, and to second order by its marginal error.
    size = cross.reg + sum(map(jnp.abs, objectives))
    noise = (4 * jnp.finfo(size.dtype).eps + 10 * jnp.minimum(error, options.tol) ** 2) * size
    excess = substitute(excess, same | ((excess < 0) & (excess > -noise)), 0)
    value = totals.divergence(problems[1:], objectives[1:], excess)
    status = jnp.stack([solution.status for solution in solutions]).max()
    f, g = totals.readings(cross, solutions[0], found[0])[:2]
    status = final_status(cross, status, ~jnp.isfinite(value))
    value, error = void(value, cross.invalid), jnp.where(cross.invalid, jnp.nan, error)
    which = "One of self_costs, or the function of a pairwise cost," if self_costs else "cost"
    message = f"{which} is not symmetric. {_REMEDY}"
    return DivergenceResult(value, f, g, error, n_iter, status), {message: asymmetric}


def _are_one(problems: list[Problem], costs_may_differ: bool) -> jax.Array:
    """Whether the three terms are one problem, whose divergence is exactly 0."""
    if len(problems[0].a) != len(problems[0].b):
        return jnp.array(False)
    equal = problems[0].a == problems[0].b
    if problems[0].real is not None:
        equal &= problems[0].real[0] == problems[0].real[1]
    return everywhere(equal) & (not costs_may_differ or have_equal_costs(problems))
