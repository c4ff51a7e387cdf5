"""Regularised transport."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base import progress as _progress
from jaxot._base.programs import solver_jit
from jaxot._base.status import Outcome, Status, report, status_if
from jaxot._derivatives import implicit
from jaxot._derivatives import mass as _mass
from jaxot._iteration.forward import Limits, Solved, solve
from jaxot._iteration.iteration import Options
from jaxot._iteration.problem import (
    ASYMMETRIC,
    Marginals,
    Problem,
    admit,
    check_square,
    everywhere,
    is_asymmetric,
    refuse_if,
)
from jaxot._solvers.plan import Plan
from jaxot.costs._cost import Cost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SinkhornResult(Outcome):
    """The solution of a regularised problem. All but the diagnostics are differentiable.

    Attributes:
        value: `<P, C> + reg * KL(P | a x b)`, plus the marginal penalties if unbalanced. It is
            computed from the dual, so its error is of second order in `error`.
        transport_cost: `<P, C>`.
        f: The row potentials: `P[i, j] = a[i] * b[j] * exp((f[i] + g[j] - C[i, j]) / reg)`.
        g: The column potentials. In a balanced problem, `b @ g == 0`, or `g == f` if symmetric.
        plan: `P`.
        error: The L1 error of both marginals of `plan`, over its mass.
        n_iter: The pairs of kernel products taken, warm-up included.
        status: Why the solver stopped; compare it with the members of `Status`.
    """

    value: jax.Array
    transport_cost: jax.Array
    f: jax.Array
    g: jax.Array
    plan: Plan
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array


class Request(NamedTuple):
    """The arguments that the regularised solvers share, checked as far as they are concrete."""

    marginals: Marginals
    reg: Any
    rho: Any
    init: Any
    limits: Limits

    @classmethod
    def check(
        cls, cost: Cost, a: Any, b: Any, reg: Any, unbalanced: Any, init: Any, limits: Limits
    ) -> "Request":
        marginals = Marginals.check(cost, a, b, balanced=unbalanced is None)
        dtype = marginals.dtype
        reg = checks.positive("reg", reg, dtype, hint="For unregularised transport use approx_ot.")
        if isinstance(unbalanced, bool):
            raise TypeError(
                "unbalanced is the penalty rho in cost units, or None. It is not a flag."
            )
        if unbalanced is not None:
            unbalanced = checks.positive(
                "unbalanced", unbalanced, dtype, hint="None means balanced."
            )
        if init is not None:
            if not isinstance(init, tuple | list) or len(init) != 2:
                raise TypeError("init must be a pair of potentials, such as (sol.f, sol.g).")
            init = tuple(map(checks.vector, ("init[0]", "init[1]"), init, cost._pattern.domains))
        limits = Limits(
            checks.positive("tol", limits.tol, dtype, or_zero=True),
            checks.iteration_limit("max_iter", limits.max_iter),
            checks.iteration_limit("linear_max_iter", limits.linear_max_iter),
        )
        return cls(marginals, reg, unbalanced, init, limits)

    def admit(self, cost: Cost) -> tuple[Problem, Any]:
        """The problem and its warm start."""
        problem = admit(cost, self.marginals, self.reg, self.rho)
        problem = problem.refuse(~(self.limits.tol >= 0) | (self.limits.max_iter < 0))
        if self.init is None:
            return problem, None
        f, g = (lax.stop_gradient(x).astype(self.marginals.dtype).ravel() for x in self.init)
        finite = everywhere(jnp.isfinite(f)) & everywhere(jnp.isfinite(g))
        return problem.refuse(~finite), (jnp.where(finite, f, 0), jnp.where(finite, g, 0))


def check_options(symmetric: bool, accelerate: Any, progress: Any) -> Options:
    if checks.flag("progress", progress):
        _progress.require_tqdm()
    return Options(symmetric, checks.flag("accelerate", accelerate), bool(progress))


def final_status(problem: Problem, solved: Solved, value: jax.Array) -> jax.Array:
    status, finite = solved.state.status, jnp.isfinite(value)
    status = status_if((status == Status.CONVERGED) & ~finite, Status.PRECISION_LIMIT, status)
    return jnp.where(problem.fault == 0, status, problem.fault)


def report_solve(name: str, result: Any, inputs: Any) -> None:
    shortfall = ": error {error:.3g} after {n} iterations"
    report(name, result.status, inputs, shortfall, error=result.error, n=result.n_iter)


def sinkhorn(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    reg: ArrayLike,
    unbalanced: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_iter: ArrayLike = 10_000,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    accelerate: bool = True,
    progress: bool = False,
    linear_max_iter: ArrayLike = 10_000,
) -> SinkhornResult:
    """Entropy-regularised transport from `a` to `b` (the paper's Algorithms 1 and 2).

    Args:
        cost: An n x m cost.
        a: The n row weights, or None for uniform weights of total 1.
        b: The m column weights. Unless unbalanced, they are rescaled to the total of `a`, from
            which theirs may differ by a relative 1e-4.
        reg: The entropic weight, in cost units.
        unbalanced: A penalty rho, in cost units, that replaces the constraints with
            `rho * KL(P 1 | a) + rho * KL(P.T 1 | b)`.
        tol: The `error` to reach.
        max_iter: The most iterations to take.
        init: Potentials `(f, g)` to start from. No gradient flows into them.
        accelerate: Over-relax, and warm up if reg is small. False is the paper's plain iteration.
        progress: Show a tqdm bar.
        linear_max_iter: The most iterations for the linear solve behind a derivative. One that
            stops short makes that derivative NaN. The gradient of `value` needs none.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot
        >>> cost = jaxot.costs.grid((4,), radius=2, p=1)
        >>> a = [0.1, 0.2, 0.3, 0.4]
        >>> sol = jaxot.sinkhorn(cost, a, a[::-1], reg=0.5, tol=1e-5)
        >>> print(f"{sol.value:.4f} {sol.transport_cost:.4f} {sol.converged}")
        0.9809 0.8342 True
    """
    request = Request.check(
        cost, a, b, reg, unbalanced, init, Limits(tol, max_iter, linear_max_iter)
    )
    return _run("sinkhorn", cost, request, check_options(False, accelerate, progress))


def sinkhorn_symmetric(
    cost: Cost,
    a: ArrayLike | None = None,
    *,
    reg: ArrayLike,
    unbalanced: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_iter: ArrayLike = 10_000,
    init: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    accelerate: bool = True,
    progress: bool = False,
    linear_max_iter: ArrayLike = 10_000,
) -> SinkhornResult:
    """Regularised transport from `a` to itself on a symmetric cost (the paper's Algorithm 5).

    The plan is symmetric and `f == g`. An iteration takes one product, and far fewer are needed
    than in `sinkhorn`, whose arguments these are. `init` may be `(f, g)` or the array `f`.

    Examples:
        >>> import jaxot
        >>> sol = jaxot.sinkhorn_symmetric(jaxot.costs.grid((8, 8), radius=3), reg=0.5)
        >>> bool((sol.f == sol.g).all())
        True
    """
    check_square(cost, "Use sinkhorn.")
    pair = init if init is None or isinstance(init, tuple | list) else (init, init)
    request = Request.check(
        cost, a, a, reg, unbalanced, pair, Limits(tol, max_iter, linear_max_iter)
    )
    return _run("sinkhorn_symmetric", cost, request, check_options(True, accelerate, progress))


def _run(name: str, cost: Cost, request: Request, options: Options) -> SinkhornResult:
    result, asymmetric = _compiled(options, cost, request)
    refuse_if(asymmetric, cost, f"{ASYMMETRIC} Use sinkhorn.")
    report_solve(name, result, (cost, request))
    return dataclasses.replace(result, plan=dataclasses.replace(result.plan, _cost=cost))


@solver_jit
def _compiled(options: Options, cost: Cost, request: Request) -> tuple[SinkhornResult, Any]:
    problem, init = request.admit(cost)
    asymmetric = is_asymmetric(problem) if options.symmetric else None
    if asymmetric is not None:
        problem = problem.refuse(asymmetric)
    parameters = problem.parameters
    solved = solve(problem, init, request.limits, options)

    objective = implicit.objective(parameters, solved)
    value = _mass.value(problem, objective)
    found = implicit.potentials(parameters, solved)
    transport_cost = _mass.plan_mass(problem, objective) * implicit.transport_cost(
        parameters, solved, found
    )
    f, g, root = _mass.potentials_and_mass(problem, solved, found, options.symmetric)
    factors = implicit.coupling(parameters, solved, found).factors
    root = problem.array_result(root)
    result = SinkhornResult(
        value=problem.scalar_result(value),
        transport_cost=problem.scalar_result(transport_cost),
        f=problem.array_result(f),
        g=problem.array_result(g),
        plan=Plan._detached(factors.scaled(root, root), options.symmetric),
        error=jnp.where(problem.fault == 0, solved.state.error, jnp.nan),
        n_iter=solved.state.n_iter,
        status=final_status(problem, solved, value),
    )
    return result, asymmetric
