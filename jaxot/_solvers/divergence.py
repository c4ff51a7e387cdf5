"""The Sinkhorn divergence."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxot._base.batching import select
from jaxot._base.programs import solver_jit
from jaxot._base.status import Outcome
from jaxot._base.tangents import dependence
from jaxot._derivatives import implicit
from jaxot._derivatives import mass as _mass
from jaxot._iteration.forward import Limits, solve
from jaxot._iteration.iteration import Options
from jaxot._iteration.problem import (
    Problem,
    check_square,
    everywhere,
    is_asymmetric,
    open_cost,
    refuse_if,
)
from jaxot._solvers.sinkhorn import Request, check_options, final_status, report_solve
from jaxot.costs._cost import Cost, check_cost

_REMEDY = "If a and b live on different points, pass self_costs=(cost_aa, cost_bb), both symmetric."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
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
) -> DivergenceResult:
    """The regularised loss less its bias: zero, with a zero gradient, where `a` equals `b`.

    It can be negative elsewhere if `exp(-C / reg)` is not positive definite, as happens to a
    truncated cost when reg is not small beside the background.

    `self_costs` are the symmetric costs among the points of `a` and among those of `b`. None means
    that both live on the same points, so that `cost` serves. The other arguments are those of
    `sinkhorn`; `init` starts the term `OT(a, b)`.

    Examples:
        >>> import jaxot
        >>> cost, a = jaxot.costs.grid((4,), radius=2), [0.1, 0.2, 0.3, 0.4]
        >>> print(jaxot.sinkhorn_divergence(cost, a, a, reg=0.2).value)
        0.0
    """
    request = Request.check(
        cost, a, b, reg, unbalanced, init, Limits(tol, max_iter, linear_max_iter)
    )
    if self_costs is None:
        check_square(cost, _REMEDY)
    else:
        _check_self_costs(cost, self_costs)
    result, asymmetric = _compiled(
        check_options(False, accelerate, progress), cost, self_costs, request
    )
    name = "cost" if self_costs is None else "One of self_costs"
    refuse_if(asymmetric, self_costs or cost, f"{name} is not symmetric. {_REMEDY}")
    report_solve("sinkhorn_divergence", result, (cost, self_costs, request))
    return result


def _check_self_costs(cost: Cost, self_costs: Any) -> None:
    if not isinstance(self_costs, tuple | list) or len(self_costs) != 2:
        raise TypeError("self_costs must be a pair of costs, (cost_aa, cost_bb).")
    for index, (own, size) in enumerate(zip(self_costs, cost.shape, strict=True)):
        check_cost(f"self_costs[{index}]", own)
        if own.shape != (size, size):
            raise ValueError(
                f"self_costs[{index}] has shape {own.shape}, but must have {(size, size)}."
            )


def _self_term(problem: Problem, cost: Cost | None, weights: jax.Array, mass: jax.Array) -> Problem:
    parameters = problem.parameters._replace(a=weights, b=weights)
    problem = problem._replace(parameters=parameters, mass_a=mass, mass_b=mass)
    if cost is None:
        return problem
    pattern, costs, fault = open_cost(cost, weights.dtype)
    return problem._replace(
        pattern=pattern,
        parameters=parameters._replace(costs=costs),
        fault=jnp.maximum(problem.fault, fault),
    )


@solver_jit
def _compiled(
    options: Options, cost: Cost, self_costs: Any, request: Request
) -> tuple[DivergenceResult, jax.Array]:
    cross, init = request.admit(cost)
    _, a, b, reg, _ = cross.parameters
    selves = [
        _self_term(cross, own, weights, mass)
        for own, weights, mass in zip(
            self_costs or (None, None), (a, b), (cross.mass_a, cross.mass_b), strict=True
        )
    ]
    asymmetric = is_asymmetric(selves[0]) | (self_costs is not None and is_asymmetric(selves[1]))
    cross = cross._replace(
        fault=jnp.maximum(selves[0].fault, selves[1].fault),
        link=cross.link + dependence(self_costs, reg.dtype),
    ).refuse(asymmetric)

    symmetric = dataclasses.replace(options, symmetric=True, progress=False)
    solved = [solve(problem, None, request.limits, symmetric) for problem in selves]
    # With equal weights the three terms are one problem. Solving it once makes them cancel exactly.
    same = jnp.array(False) if self_costs is not None else everywhere(a == b)
    between = solve(
        cross,
        init,
        request.limits._replace(max_iter=jnp.where(same, 0, request.limits.max_iter)),
        options,
    )
    if self_costs is None:
        reused = solved[0].state._replace(n_iter=jnp.int32(0)), solved[0].potentials
        state, found = select(same, reused, (between.state, between.potentials))
        between = between._replace(state=state, potentials=found)

    problems, solutions = [cross, *selves], [between, *solved]
    value = _mass.divergence(
        problems,
        [implicit.objective(p.parameters, s) for p, s in zip(problems, solutions, strict=True)],
    )
    f, g, _ = _mass.potentials_and_mass(
        cross, between, implicit.potentials(cross.parameters, between), False
    )
    error = jnp.stack([solution.state.error for solution in solutions]).max()
    result = DivergenceResult(
        value=cross.scalar_result(value),
        f=cross.array_result(f),
        g=cross.array_result(g),
        error=jnp.where(cross.fault == 0, error, jnp.nan),
        n_iter=between.state.n_iter + solved[0].state.n_iter + solved[1].state.n_iter,
        status=jnp.stack([final_status(cross, solution, value) for solution in solutions]).max(),
    )
    return result, asymmetric
