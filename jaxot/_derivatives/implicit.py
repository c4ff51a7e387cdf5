"""Implicit differentiation of the normalised problem.

A solve stops at marginals a little off its weights. Every derivative here is the exact one of the
problem that has those marginals, so the linear systems are consistent whatever `tol` is.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxot._base.tangents import variation
from jaxot._derivatives.linear import Linearisation, Pair, solve_marginals
from jaxot._iteration.forward import Solved
from jaxot._iteration.problem import Parameters
from jaxot._iteration.sides import Side
from jaxot._kernel.coupling import Coupling, Factors
from jaxot._kernel.values import bits_per_unit

UNREACHABLE = 100  # a potential of this many rho leaves no mass

Residuals = tuple[Parameters, Solved, Pair]


class _Half(NamedTuple):
    weights: jax.Array
    scaling: jax.Array


def _exponent(side: Side, potential: jax.Array, level: jax.Array, width: jax.Array) -> jax.Array:
    """The log of the factor that tilts unbalanced weights, kept finite where they are zero."""
    limit = 0.6 * jnp.finfo(potential.dtype).maxexp
    return jnp.where(side.cut_off, -2 * limit, jnp.minimum((level - potential) / width, limit))


def _soft_mean(
    weights: jax.Array, side: Side, potential: jax.Array, parameters: Parameters
) -> jax.Array:
    """A side's term of the dual objective: its mean potential, or a soft minimum if unbalanced."""
    if parameters.rho is None:
        return (weights * potential).sum()
    width = parameters.rho + parameters.reg
    live = (weights > 0) & ~side.cut_off
    held = lax.stop_gradient(jnp.log(weights) - potential / width)
    level = jnp.where(live.any(), -jax.nn.logsumexp(held, where=live), UNREACHABLE) * width
    # The estimate is off by an ulp of `width`, which a large rho makes too much. Two corrections
    # in expm1 form remove that; only the last is differentiated.
    for _ in range(2):
        level = lax.stop_gradient(level)
        deviation = (weights * jnp.expm1(_exponent(side, potential, level, width))).sum()
        level -= width * jnp.log1p(jnp.where(live.any(), deviation, 0))
    return level


def soft_means(parameters: Parameters, solved: Solved, potentials: Pair) -> Pair:
    return (
        _soft_mean(parameters.a, solved.state.rows, potentials[0], parameters),
        _soft_mean(parameters.b, solved.state.cols, potentials[1], parameters),
    )


def _halves(parameters: Parameters, solved: Solved, potentials: Pair) -> tuple[_Half, _Half]:
    """The solution's two sides. Their values are the solver's; their derivatives are new."""
    reg, rho = parameters.reg, parameters.rho

    def half(weights: jax.Array, side: Side, potential: jax.Array) -> _Half:
        scaling = side.scaling / side.ratio * jnp.exp(variation(potential / reg))
        if rho is None:
            return _Half(side.weights * side.ratio + variation(weights), scaling)
        level = _soft_mean(weights, side, potential, parameters)
        tilt = lax.stop_gradient(jnp.exp(_exponent(side, potential, level, rho + reg)))
        tilted = (side.weights * side.ratio + tilt * variation(weights)) * jnp.exp(
            -variation(potential / (rho + reg))
        )
        return _Half(tilted / tilted.sum(), scaling)

    rows = half(parameters.a, solved.state.rows, potentials[0])
    return rows, half(parameters.b, solved.state.cols, potentials[1])


def _coupling(parameters: Parameters, solved: Solved, rows: _Half, cols: _Half) -> Coupling:
    frames = solved.state.rows.frame, solved.state.cols.frame
    vectors = rows.weights * rows.scaling, cols.weights * cols.scaling
    factors = Factors(frames, solved.extent.reference, bits_per_unit(parameters.reg), *vectors)
    return Coupling(solved.pattern, parameters.costs, factors)


def coupling(parameters: Parameters, solved: Solved, potentials: Pair) -> Coupling:
    return _coupling(parameters, solved, *_halves(parameters, solved, potentials))


@jax.custom_jvp
def potentials(parameters: Parameters, solved: Solved) -> Pair:
    """The solver's potentials, differentiable to any order up to a constant on each side."""
    return solved.potentials


@functools.partial(potentials.defjvp, symbolic_zeros=True)
def _potentials_jvp(primals: tuple[Parameters, Solved], tangents: Any) -> tuple[Pair, Pair]:
    parameters, solved = primals
    # The rule calls the function that it belongs to, which makes higher derivatives right.
    found = potentials(parameters, solved)
    leaves, structure = jax.tree.flatten(parameters)
    moving = {
        k: t for k, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)
    }

    fixed = _halves(parameters, solved, found)

    def ratios(moved: dict[int, jax.Array]) -> Pair:
        """Has the derivative of `scaling * product`, which is 1 all along the solution.

        This form needs no product's value, nor in a Hessian the derivatives of those.
        """
        at = jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])
        rows, cols = _halves(at, solved, found)
        plan = _coupling(at, solved, rows, cols)
        return (
            jnp.log(rows.scaling) + fixed[0].scaling * plan.kernel_product(plan.factors.right),
            jnp.log(cols.scaling) + fixed[1].scaling * plan.T.kernel_product(plan.factors.left),
        )

    change = jax.jvp(ratios, ({k: leaves[k] for k in moving},), (moving,))[1]
    return found, _restore_marginals(
        parameters, solved, found, (-parameters.reg * change[0], -parameters.reg * change[1])
    )


def _restore_marginals(parameters: Parameters, solved: Solved, found: Pair, rhs: Pair) -> Pair:
    """Solve the linearised marginal equations, so that JAX can differentiate and transpose."""
    costs, _, _, reg, rho = parameters
    rows, cols = _halves(parameters, solved, found)
    plan = _coupling(parameters, solved, rows, cols)
    (a, u), (b, v) = rows, cols
    decay = jnp.ones_like(reg) if rho is None else rho / (rho + reg)

    def coupled(x: jax.Array, y: jax.Array) -> Pair:
        """The off-diagonal blocks, applied to vectors already multiplied by the weights."""
        return (
            decay * u * plan.kernel_product(v * y) + (1 - decay) * y.sum(),
            decay * v * plan.T.kernel_product(u * x) + (1 - decay) * x.sum(),
        )

    def matvec(pair: Pair) -> Pair:
        return jax.tree.map(jnp.add, pair, coupled(a * pair[0], b * pair[1]))

    def solve(rhs: Pair) -> Pair:
        system = Linearisation(plan.factors.frames, (a, b), (u, v), decay)
        x, y = solve_marginals((solved.pattern, costs, reg, rho), system, (rhs, solved.limits))
        return x, y - (1 - decay) * (a * x).sum()

    def solve_transposed(rhs: Pair) -> Pair:
        # The transpose is the same system between weighted vectors. Taking one block step first
        # avoids dividing by the weights, which may be zero.
        x, y = solve(coupled(*rhs))
        return rhs[0] - a * x, rhs[1] - b * y

    def on_joined(function: Callable[[Pair], Pair]) -> Callable[..., jax.Array]:
        # JAX cannot transpose a solve whose right side is a pair with one half constant.
        return lambda *given: jnp.concatenate(function((given[-1][: len(a)], given[-1][len(a) :])))

    joined = lax.custom_linear_solve(
        on_joined(matvec), jnp.concatenate(rhs), on_joined(solve), on_joined(solve_transposed)
    )
    return joined[: len(a)], joined[len(a) :]


def _objective_forward(parameters: Parameters, solved: Solved) -> tuple[jax.Array, Residuals]:
    found = potentials(parameters, solved)
    value = sum(soft_means(parameters, solved, found), solved.extent.reference)
    return value, (parameters, solved, found)


def _objective_gradient(residuals: Residuals, cotangent: jax.Array) -> tuple[Parameters, None]:
    """The dual is stationary in the potentials, so they are held fixed and nothing is solved."""
    parameters, solved, found = residuals
    weights = [half.weights for half in _halves(parameters, solved, found)]

    def dual(at: Parameters) -> jax.Array:
        halves = (
            _Half(w, half.scaling)
            for w, half in zip(weights, _halves(at, solved, found), strict=True)
        )
        mass = _coupling(at, solved, *halves).row_sums().sum()
        return sum(soft_means(at, solved, found), -parameters.reg * mass)

    return jax.vjp(dual, parameters)[1](cotangent)[0], None


objective = jax.custom_vjp(lambda parameters, solved: _objective_forward(parameters, solved)[0])
objective.defvjp(_objective_forward, _objective_gradient)


def _transport_cost(
    parameters: Parameters, solved: Solved, found: Pair, offset: jax.Array | int = 0
) -> jax.Array:
    reference = solved.extent.reference - offset
    return coupling(parameters, solved, found).inner(parameters.costs.finite(reference)) + reference


def _transport_cost_gradient(
    residuals: Residuals, cotangent: jax.Array
) -> tuple[Parameters, None, Pair]:
    """The potentials' cotangent joins that of the other results, so one linear solve serves all."""
    parameters, solved, found = residuals
    # The mass is constant, so an offset changes no derivative. It gives the linear solve a scale
    # to judge its residual by when the plan moves next to nothing.
    offset = lax.stop_gradient(jnp.minimum(parameters.reg, solved.extent.span))
    _, pull_back = jax.vjp(
        lambda at, pair: _transport_cost(at, solved, pair, offset), parameters, found
    )
    direct, through_potentials = pull_back(cotangent)
    return direct, None, through_potentials


transport_cost = jax.custom_vjp(
    lambda parameters, solved, found: _transport_cost(parameters, solved, found)
)
transport_cost.defvjp(
    lambda *arguments: (_transport_cost(*arguments), arguments), _transport_cost_gradient
)
