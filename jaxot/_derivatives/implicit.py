"""The derivative of a solution, without differentiating the loop that found it.

Write the plan as `diag(a * u) @ K @ diag(b * v)`, for the targets a and b and the scalings
`u = exp(f / reg)` and `v = exp(g / reg)`. (`Side.vector` is `a * u`.) A solution is a root of

    r = reg * log(u * (K @ (b * v))),    s = reg * log(v * (K.T @ (a * u))).

So when the problem moves, its potentials move by `-J^-1 d(r, s)`. Here `d(r, s)` is the change at
fixed potentials, which autodiff gives, and J is the Jacobian in the potentials, which `linear.py`
inverts. The optimum itself is stationary in the potentials, so its gradient needs no solve.

J is singular: a constant can move from f to g. The change that is returned includes an arbitrary
one, which no result depends on: see `Marginals.potentials`. Where a target is normalised, a
constant on its side alone is arbitrary too.

A solve stops at marginals a little off its targets. Every derivative here is the exact one of the
problem that has those marginals, so the linear systems are consistent whatever `tol` is.

`variation(x)` is 0 with the derivative of x. It gives the solver's numbers new derivatives.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.arrays import Pair
from jaxot._base.tangents import differentiated_as, variation
from jaxot._derivatives.linear import Jacobian, LinearSide, solve_marginals
from jaxot._jax.custom_vjp import nonzero, replaced
from jaxot._marginals.marginal import Marginal, Solved
from jaxot._plans.coupling import KernelCoupling, PlanOnMatrix
from jaxot._plans.terms import ScaledKernel, kernel_type
from jaxot._sinkhorn.forward import KernelInputs
from jaxot._sinkhorn.options import LinearOptions
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.solution import Solution


def with_potentials(solution: Solution, potentials: Pair) -> Solution:
    f, g = potentials
    rows, cols = solution.rows._replace(potential=f), solution.cols._replace(potential=g)
    return solution._replace(rows=rows, cols=cols)


def _linearised(problem: Problem, solution: Solution) -> Jacobian:
    """The solver's plan, as a function of the problem and of the solution's potentials."""

    def linear_side(marginal: Marginal, at: Solved) -> LinearSide:
        target, response = marginal.linearised(at, problem.reg)
        # The plan's own marginal becomes the target. Dividing by `ratio` keeps `target * scaling`.
        scaling = at.side.scaling / at.side.ratio * jnp.exp(variation(at.potential / problem.reg))
        return LinearSide(at.side.frame, target, scaling, response)

    rows, cols = problem.marginals.sides
    return Jacobian(linear_side(rows, solution.rows), linear_side(cols, solution.cols))


def _kernel(problem: Problem, rows: LinearSide, cols: LinearSide) -> ScaledKernel:
    frames = rows.frame, cols.frame
    return kernel_type(problem.matrix)(problem.scale, frames, rows.vector, cols.vector)


def plan(problem: Problem, solution: Solution) -> ScaledKernel:
    """The plan of mass 1. It is differentiable if the solution comes from `differentiable`."""
    return _kernel(problem, *_linearised(problem, solution))


def plan_on_matrix(problem: Problem, solution: Solution) -> PlanOnMatrix:
    """`plan`, ready for arithmetic."""
    return PlanOnMatrix(problem.matrix, KernelCoupling(plan(problem, solution), ()))


def _residuals(problem: Problem, solution: Solution, moved: Problem) -> jax.Array:
    """A function of `moved` with the derivative of (r, s) at `problem`. Its value is unused.

    There `u * (K @ (b * v))` is 1, so `d log(K @ (b * v))` is `u * d(K @ (b * v))`. In that form
    the products' values are not needed, and a Hessian need not differentiate them.
    """
    rows, cols = _linearised(moved, solution)
    fixed, kernel = _linearised(problem, solution), _kernel(moved, rows, cols)
    r = jnp.log(rows.scaling) + fixed.rows.scaling * kernel.bare_times(moved.matrix, cols.vector)
    s = jnp.log(cols.scaling) + fixed.cols.scaling * kernel.T.bare_times(
        moved.matrix.T, rows.vector
    )
    # Joined, because JAX cannot transpose a solve whose right side has one half constant.
    return problem.reg * jnp.concatenate([r, s])


def _correction(
    problem: Problem, solution: Solution, options: LinearOptions, residuals: jax.Array
) -> Pair:
    """`-J^-1 residuals`, as a linear solve that JAX can transpose and differentiate.

    `J = I + coupled(weighted(.))`, in terms of the two functions below.
    """
    jacobian = _linearised(problem, solution)
    (rows, cols), matrix, kernel = jacobian, problem.matrix, _kernel(problem, *jacobian)

    def weighted(pair: Pair) -> Pair:
        return rows.target * rows.responded(pair[0]), cols.target * cols.responded(pair[1])

    def coupled(pair: Pair) -> Pair:
        """It is symmetric, and so is `weighted`."""
        for_rows = rows.scaling * kernel.bare_times(matrix, cols.scaling * pair[1])
        return for_rows, cols.scaling * kernel.T.bare_times(matrix.T, rows.scaling * pair[0])

    def times(pair: Pair) -> Pair:
        x, y = coupled(weighted(pair))
        return pair[0] + x, pair[1] + y

    def solve(pair: Pair) -> Pair:
        common = KernelInputs(matrix, problem.cost_range, problem.reg)
        return solve_marginals(matrix.batch_room, common, (jacobian, pair, options))

    def solve_transposed(pair: Pair) -> Pair:
        """`(I + W C)^-1 = I - W (I + C W)^-1 C`, which does not divide by weights that may be 0."""
        x, y = weighted(solve(coupled(pair)))
        return pair[0] - x, pair[1] - y

    def parted(joined: jax.Array) -> Pair:
        return joined[: matrix.shape[0]], joined[matrix.shape[0] :]

    def as_solver(function: Callable[[Pair], Pair]) -> Callable[[object, jax.Array], jax.Array]:
        return lambda _, joined: jnp.concatenate(function(parted(joined)))

    change = lax.custom_linear_solve(
        lambda joined: jnp.concatenate(times(parted(joined))),
        -residuals,
        solve=as_solver(solve),
        transpose_solve=as_solver(solve_transposed),
    )
    return parted(change)


class _Arguments(NamedTuple):
    problem: Problem
    solution: Solution
    options: LinearOptions


_ArgumentTuple = tuple[Problem, Solution, LinearOptions]

# The potentials have two rules with the same mathematics. The outer one is a `custom_vjp`, and
# serves `jax.grad`. When that gradient is differentiated in turn, JAX looks inside it, and meets
# the inner one. That is a `custom_jvp` which calls itself, and so is right to any order.


@jax.custom_jvp
def _potentials_to_any_order(arguments: _Arguments) -> Pair:
    return arguments.solution.potentials


def _jvp(primals: tuple[_Arguments], tangents: tuple[_Arguments]) -> tuple[Pair, Pair]:
    (problem, solution, options), potentials = primals[0], _potentials_to_any_order(*primals)
    solution = with_potentials(solution, potentials)
    moving = nonzero(tangents[0].problem)
    here = {k: leaf for k, leaf in enumerate(jax.tree.leaves(problem)) if k in moving}
    _, change = jax.jvp(
        lambda leaves: _residuals(problem, solution, replaced(problem, leaves)), (here,), (moving,)
    )
    return potentials, _correction(problem, solution, options, change)


_potentials_to_any_order.defjvp(_jvp, symbolic_zeros=True)


def _newton_step(moving: _ArgumentTuple, held: _ArgumentTuple, potentials: Pair) -> Pair:
    """A Newton step on (r, s). In the moving problem, it has the potentials' derivative."""
    problem, solution, options = held
    solution = with_potentials(solution, potentials)
    return _correction(problem, solution, options, _residuals(problem, solution, moving[0]))


@differentiated_as(_newton_step, 0)
def _potentials(problem: Problem, solution: Solution, options: LinearOptions) -> Pair:
    return _potentials_to_any_order(_Arguments(problem, solution, options))


def differentiable(problem: Problem, solution: Solution, options: LinearOptions) -> Solution:
    """The same solution, whose potentials have derivatives, up to the constants above."""
    return with_potentials(solution, _potentials(problem, solution, options))


def differentiable_forwards(
    problem: Problem, solution: Solution, options: LinearOptions
) -> Solution:
    """`differentiable`, with forward mode too, for use inside another implicit rule."""
    return with_potentials(
        solution, _potentials_to_any_order(_Arguments(problem, solution, options))
    )


def dual_values(problem: Problem, solution: Solution) -> jax.Array:
    """The dual objective at a plan of mass 1, less the cost's reference."""
    (rows, cols), reg = problem.marginals.sides, problem.reg
    return rows.dual_value(solution.rows, reg) + cols.dual_value(solution.cols, reg)


def _dual_at_fixed_potentials(
    moving: tuple[Problem, Solution], held: tuple[Problem, Solution], _: jax.Array
) -> jax.Array:
    """`dual_values - reg * mass`, where the mass moves only with the kernel and the scalings."""
    (moved, _unused), (problem, solution) = moving, held
    kernel_leaves = (jax.tree.leaves((x.matrix, x.reg)) for x in (moved, problem))
    if all(map(operator.is_, *kernel_leaves)):  # only the marginals move, which takes no pass
        return dual_values(moved, solution)
    rows, cols = (
        side._replace(target=fixed.target)
        for side, fixed in zip(_linearised(moved, solution), _linearised(*held), strict=True)
    )
    mass = _kernel(moved, rows, cols).times(moved.matrix, jnp.ones_like(cols.target)).sum()
    return dual_values(moved, solution) - problem.reg * mass


@differentiated_as(_dual_at_fixed_potentials, 0)
def objective(problem: Problem, solution: Solution) -> jax.Array:
    """The optimum for a plan of mass 1. Its Hessian needs a solution from `differentiable`."""
    return dual_values(problem, solution) + problem.cost_range.reference
