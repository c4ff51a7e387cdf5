"""Regularised transport."""

from __future__ import annotations

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import progress as bar
from jaxot._base.programs import solver_jit
from jaxot._base.records import record
from jaxot._base.status import Outcome
from jaxot._base.tangents import nan_if
from jaxot._derivatives import implicit
from jaxot._derivatives.outputs import outputs
from jaxot._plans.coupling import KernelCoupling
from jaxot._plans.plan import Plan
from jaxot._sinkhorn.solve import solve
from jaxot._sinkhorn.steps import SYMMETRIC
from jaxot._solvers.inputs import ZERO_REG, Inputs, check_square
from jaxot._solvers.launch import Refusals, final_status, launch
from jaxot._solvers.relaxing import check_one_penalty
from jaxot._solvers.remedies import with_remedies
from jaxot._solvers.settings import Settings
from jaxot.costs._cost import Cost


@record
class SinkhornResult(Outcome):
    """The solution of a regularised problem. All but the diagnostics are differentiable.

    Attributes:
        value: `<P, C> + reg * KL(P | a x b)`, plus the marginal penalties if unbalanced. It is
            computed from the dual, so its error is of second order in `error`.
        transport_cost: `<P, C>`.
        f: The row potentials: `P[i, j] = a[i] * b[j] * exp((f[i] + g[j] - C[i, j]) / reg)`.
        g: The column potentials. In a balanced problem, `b @ g == 0`, or `g == f` if symmetric.
            In a partial one, `g` is 0 wherever mass stays, and below 0 elsewhere.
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


@with_remedies
def sinkhorn(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    reg: ArrayLike,
    unbalanced: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    mass: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_iter: ArrayLike = 10_000,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    accelerate: bool = True,
    progress: bool = False,
    linear_max_iter: ArrayLike = 10_000,
    normalize: bool = False,
    throw: bool = False,
) -> SinkhornResult:
    """Entropy-regularised optimal transport from `a` to `b`, by Sinkhorn's iteration.

    It solves

        value = min <P, C> + reg * KL(P | a x b)  over P >= 0 with P 1 = a and P.T 1 = b,

    where `KL(p | q) = sum(p * log(p / q) - p + q)`, and `a x b` is the outer product. `unbalanced`
    and `mass` relax the two constraints. Derivatives are taken implicitly at the solution, so their
    memory does not grow with the iterations.

    Args:
        cost: An n x m cost C.
        a: The n row weights, or None for uniform weights of total 1.
        b: The m column weights. Unless unbalanced or partial, they are rescaled to the total of
            `a`, from which theirs may differ by a relative 1e-4.
        reg: The entropic weight, in cost units.
        unbalanced: A penalty rho, in cost units, that replaces the constraints with
            `rho * KL(P 1 | a) + rho * KL(P.T 1 | b)`. A pair gives each side its own, and `inf`
            there keeps that side's constraint, while 0 leaves the side free.
        mass: Move only this much, with `P 1 <= a` and `P.T 1 <= b`. The totals may then differ.
        tol: The `error` to reach, which is the L1 error of the plan's marginals over its mass.
        max_iter: The most iterations to take.
        init: Potentials `(f, g)` to start from. No gradient flows into them.
        accelerate: Over-relax the updates, anneal a small `reg` down from a larger one, and take
            sampled steps on a large full cost. False gives the plain iteration.
        progress: Show a tqdm bar.
        linear_max_iter: The most iterations for the linear solve behind a derivative. One that
            stops short makes that derivative NaN. The gradient of `value` needs none.
        normalize: Divide `a` and `b` by their totals, differentiably. Use it for raw counts.
        throw: Raise on any status but `CONVERGED`, under `jit` too. There it adds a host
            callback, which keeps the whole program from the persistent cache and from `jax.export`.

    Returns:
        A `SinkhornResult`, with the `value`, the `plan` and its potentials `f` and `g`.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot
        >>> cost = jaxot.costs.grid((4,), radius=2, p=1)
        >>> a = [0.1, 0.2, 0.3, 0.4]
        >>> sol = jaxot.sinkhorn(cost, a, a[::-1], reg=0.5, tol=1e-5)
        >>> print(f"{sol.value:.4f} {sol.transport_cost:.4f} {sol.converged}")
        0.9809 0.8342 True

    References:
        - Zhao Song and Tianyi Zhou, "Faster Sinkhorn's Algorithm with Small Treewidth",
          Algorithms 1 and 2.
        - Schmitzer, "Stabilized sparse scaling algorithms for entropy regularized transport
          problems", arXiv:1610.06519, 2016, for a small `reg`.
        - Séjourné, Vialard and Peyré, "Faster unbalanced optimal transport: translation invariant
          Sinkhorn and 1-D Frank-Wolfe", AISTATS 2022, for `unbalanced`.
    """
    inputs = Inputs.check(
        cost, a, b, reg=reg, unbalanced=unbalanced, mass=mass, normalize=normalize, init=init
    )
    settings = Settings.check(inputs.dtype, tol, max_iter, linear_max_iter, accelerate, progress)
    return launch("sinkhorn", functools.partial(_sinkhorn, None), inputs, settings, throw=throw)


@with_remedies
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
    normalize: bool = False,
    throw: bool = False,
) -> SinkhornResult:
    """Entropy-regularised optimal transport from `a` to itself, on a symmetric cost.

    It solves

        value = min <P, C> + reg * KL(P | a x a)  over P >= 0 with P = P.T and P 1 = a

    by the update `u = sqrt(u * a / (K @ u))`, where `K = exp(-C / reg)`. An iteration takes one
    product, and far fewer are needed than in `sinkhorn`.

    Args:
        cost: A symmetric n x n cost C.
        a: The n weights, or None for uniform weights of total 1.
        reg: The entropic weight, in cost units.
        unbalanced: One penalty rho, in cost units, that replaces the constraint `P 1 = a` with
            `2 * rho * KL(P 1 | a)`.
        tol: The `error` to reach, as in `sinkhorn`.
        max_iter: The most iterations to take.
        init: A potential `f` to start from, or a pair `(f, g)`. No gradient flows into it.
        accelerate: Lengthen some steps if convergence is slow, and anneal a small `reg`.
        progress: Show a tqdm bar.
        linear_max_iter: The most iterations for the linear solve behind a derivative.
        normalize: Divide `a` by its total, differentiably.
        throw: Raise on any status but `CONVERGED`, under `jit` too.

    Returns:
        A `SinkhornResult` whose `plan` is symmetric, and whose `g` equals its `f`.

    Warns:
        ConvergenceWarning: If a concrete solve stops short. Under tracing, read `status`.

    Examples:
        >>> import jaxot
        >>> sol = jaxot.sinkhorn_symmetric(jaxot.costs.grid((8, 8), radius=3), reg=0.5)
        >>> bool((sol.f == sol.g).all())
        True

    References:
        - Song and Zhou, Algorithm 5. Its update `u = a / (K @ u)` oscillates, so this takes half
          of that step.
    """
    check_square(cost, "Use sinkhorn.")
    check_one_penalty(unbalanced, "sinkhorn_symmetric")
    pair = init if init is None or isinstance(init, tuple | list) else (init, init)
    inputs = Inputs.check(
        cost, a, a, reg=reg, unbalanced=unbalanced, normalize=normalize, init=pair
    )
    limits = tol, max_iter, linear_max_iter
    settings = Settings.check(inputs.dtype, *limits, accelerate, progress, SYMMETRIC)
    program = functools.partial(_sinkhorn, None)
    return launch("sinkhorn_symmetric", program, inputs, settings, throw=throw)


@solver_jit
def _sinkhorn(_: None, inputs: Inputs, settings: Settings) -> tuple[SinkhornResult, Refusals]:
    problem, view, start, has_zero_reg = inputs.prepare()
    options, is_symmetric = settings.options, settings.options.step == SYMMETRIC
    is_asymmetric = is_symmetric and problem.is_asymmetric()
    problem = problem.refused_if(settings.invalid | is_asymmetric)
    # A symmetric plan's links are in balance at any error, and the plain iteration is the paper's.
    options = replace(options, resolves_links=options.accelerate and not is_symmetric)
    solution = solve(problem, options, start)
    if options.progress:
        bar.finish(solution.n_iter)

    solution = implicit.differentiable(problem, solution, settings.linear)
    objective = implicit.objective(problem, solution)
    value = view.unit * problem.marginals.value(objective, problem.reg)
    f, g, transport_cost, kernel = outputs(problem, solution)
    f, g = ((f + g) / 2,) * 2 if is_symmetric else (f, g)
    marginals, objective, reg = lax.stop_gradient((problem.marginals, objective, problem.reg))
    is_imprecise = ~jnp.isfinite(value) | marginals.rounding_dominates_value(objective, reg)
    result = SinkhornResult(
        value=nan_if(value, problem.invalid),
        transport_cost=view.unit * transport_cost,
        f=view.unit * f,
        g=view.unit * g,
        plan=Plan._detached(view, KernelCoupling(kernel, ()), is_symmetric),
        error=jnp.where(problem.invalid, jnp.nan, solution.error),
        n_iter=solution.n_iter,
        status=final_status(problem, solution.status, is_imprecise),
    )
    return result, {"cost is not symmetric. Use sinkhorn.": is_asymmetric, ZERO_REG: has_zero_reg}
