"""Small tools for deciding what a derivative sees."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values


def differentiated_as(surrogate: Callable[..., Any], *places: int) -> Callable[..., Any]:
    """Give `function(*arguments)` the gradient of `surrogate(moving, arguments, result)`.

    The gradient is taken in these `places` of `moving`, at `arguments`. Only the inputs that move
    and the results that are used enter it, and nothing of it is traced if no result is.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def forward(*primals: Any) -> tuple[Any, Any]:
            moves = [
                () if x.perturbed and place in places else None
                for place, primal in enumerate(primals)
                for x in jax.tree.leaves(primal)
            ]
            arguments = custom_vjp_primal_tree_values(primals)
            result = function(*arguments)
            return result, (arguments, result, moves)

        def backward(residuals: Any, cotangents: Any) -> Any:
            arguments, result, moves = residuals
            leaves, structure = jax.tree.flatten(arguments)
            used = nonzero(cotangents)
            moving = {k: x for k, x in enumerate(leaves) if moves[k] is not None and _is_float(x)}

            def at(moved: dict[int, jax.Array]) -> dict[int, jax.Array]:
                outputs = jax.tree.leaves(surrogate(replaced(arguments, moved), arguments, result))
                return {k: outputs[k] for k in used}

            gradient = jax.vjp(at, moving)[1](used)[0] if used else {}
            return jax.tree.unflatten(structure, [gradient.get(k) for k in range(len(leaves))])

        wrapped = jax.custom_vjp(function)
        wrapped.defvjp(forward, backward, symbolic_zeros=True)
        return wrapped

    return decorate


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def nonzero(tangents: Any) -> dict[int, jax.Array]:
    """The leaves that are not known to be zero, by their place in the tree."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {k: x for k, x in leaves if not isinstance(x, SymbolicZero) and _is_float(x)}


def replaced(tree: Any, changes: dict[int, jax.Array]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [changes.get(k, leaf) for k, leaf in enumerate(leaves)])


@jax.custom_jvp
def substitute(x: jax.Array, condition: jax.Array | bool, value: jax.Array | float) -> jax.Array:
    """`value` where `condition` holds, else `x`, but everywhere with the derivative of `x`."""
    return jnp.where(condition, value, x)


substitute.defjvp(lambda primals, tangents: (substitute(*primals), tangents[0]))


def variation(x: jax.Array) -> jax.Array:
    """Exactly zero, with the derivative of `x`. Safer than `x - stop_gradient(x)`."""
    return substitute(x, True, 0)


def dependence(inputs: Any, dtype: Any) -> jax.Array:
    """A zero that depends on every float in `inputs`: a NaN in its cotangent reaches them all."""
    floats = filter(_is_float, jax.tree.leaves(inputs))
    return sum((variation(x).astype(dtype).sum() for x in floats), jnp.zeros((), dtype))


def _spoilt(change: jax.Array, condition: jax.Array) -> jax.Array:
    return jnp.where(condition & (change != 0), jnp.nan, change)


@jax.custom_jvp
def void(x: jax.Array, invalid: jax.Array) -> jax.Array:
    """`x`, or NaN with NaN derivatives if `invalid`. Masked out of a loss, it spoils nothing."""
    return jnp.where(invalid, jnp.nan, x)


@functools.partial(void.defjvp, symbolic_zeros=True)
def _void_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # Multiplying by NaN would spoil a zero too. Posed as a solve, this is its own transpose.
    change = lax.custom_linear_solve(
        lambda x: x, tangents[0], lambda _, x: _spoilt(x, primals[1]), symmetric=True
    )
    return void(*primals), change


@jax.custom_vjp
def without_derivative(x: jax.Array, link: jax.Array) -> jax.Array:
    """`x`, whose gradient is NaN if anything uses it, and so never a silent zero."""
    return x


without_derivative.defvjp(
    lambda x, link: (without_derivative(x, link), None),
    lambda _, cotangent: (None, _spoilt(cotangent, jnp.array(True)).sum()),
)


@jax.custom_jvp
def divide(x: jax.Array, y: jax.Array) -> jax.Array:
    """`x / y`, whose derivative never forms `y ** 2`, which may leave the float range."""
    return x / y


divide.defjvp(
    lambda xy, d: (divide(*xy), (d[0] - divide(*xy) * d[1]) * divide(jnp.ones_like(xy[1]), xy[1]))
)
