"""Small tools for deciding what a derivative sees."""

import functools
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxot._base.arrays import Pair
from jaxot._base.powers import clamp, largest_exponent, power_of_two
from jaxot._jax.custom_vjp import Leaves, replaced, with_vjp
from jaxot._jax.dtypes import is_float
from jaxot._jax.jit import Decorator
from jaxot._jax.markers import zero_when_transposed

_P = ParamSpec("_P")
_Result = TypeVar("_Result")


class _Residuals(NamedTuple, Generic[_Result]):
    arguments: tuple[object, ...]
    result: _Result
    moving: Leaves  # the arguments' leaves that get a gradient


def differentiated_as(surrogate: Callable[..., object], *places: int) -> Decorator:
    """A `custom_vjp` whose backward pass differentiates `surrogate(moving, held, result)`.

    `moving` and `held` are both the tuple of the function's arguments. `held` is held constant, and
    `moving` is differentiated in the argument positions `places`. The surrogate's output has the
    result's structure, and its value is ignored. Only the inputs that need a gradient, and the
    results that are used, enter the backward pass.

    Under an explicit mesh, call it inside `with_automatic_sharding`, as every solver is.
    JAX cannot batch the gradient of an argument that is on no mesh.
    """

    def decorate(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
        evaluate: Callable[..., _Result] = function

        def forward(
            arguments: tuple[object, ...], moving: Leaves
        ) -> tuple[_Result, _Residuals[_Result]]:
            result = evaluate(*arguments)
            return result, _Residuals(arguments, result, moving)

        return with_vjp(function, places, forward, functools.partial(_pull_back, surrogate))

    return decorate


def _pull_back(
    surrogate: Callable[..., object], residuals: _Residuals[_Result], cotangents: Leaves
) -> Leaves:
    """The surrogate's vector-Jacobian product, as `s * vjp(cotangents / s)` for a power of two s.

    With the cotangents at about 1, their products with a plan's entries stay in range.
    """
    if not cotangents or not residuals.moving:
        return {}

    def used_outputs(moved: Leaves) -> Leaves:
        held = residuals.arguments
        outputs = jax.tree.leaves(surrogate(replaced(held, moved), held, residuals.result))
        return {k: outputs[k] for k in cotangents}

    floats = [*cotangents.values(), *residuals.moving.values()]
    limit = min(largest_exponent(_at_least_float32(x)) for x in floats)
    exponent = _common_exponent(cotangents.values(), limit)
    (gradient,) = jax.vjp(used_outputs, residuals.moving)[1](_scaled(cotangents, -exponent))
    return _scaled(gradient, exponent)


def _common_exponent(arrays: Iterable[jax.Array], limit: int) -> jax.Array:
    """`log2` of the largest entry, rounded and within `limit`. 0 if that entry is 0, inf or NaN."""
    sizes = (jnp.abs(lax.stop_gradient(x)).max(initial=0) for x in arrays)
    bits = functools.reduce(lax.max, (jnp.log2(size).astype(np.float32) for size in sizes))
    whole = jnp.where(jnp.isfinite(bits), clamp(lax.round(bits), -limit, limit), 0)
    return zero_when_transposed(whole.astype(np.int32))


def _scaled(leaves: Leaves, exponent: jax.Array) -> Leaves:
    """Each leaf times `2 ** exponent`."""

    def scale(x: jax.Array) -> jax.Array:
        dtype = _at_least_float32(x)
        return (x.astype(dtype) * power_of_two(exponent, dtype)).astype(x.dtype)

    return {k: scale(x) for k, x in leaves.items()}


def _at_least_float32(x: jax.Array) -> np.dtype:
    return np.dtype(np.float64 if x.dtype == np.float64 else np.float32)


@jax.custom_jvp
def substitute(x: jax.Array, condition: jax.Array | bool, value: jax.Array | float) -> jax.Array:
    """`value` where `condition` holds, else `x`, but everywhere with the derivative of `x`."""
    return jnp.where(condition, value, x)


substitute.defjvp(lambda primals, tangents: (substitute(*primals), tangents[0]))


def variation(x: jax.Array) -> jax.Array:
    """Exactly zero, with the derivative of `x`. Safer than `x - stop_gradient(x)`."""
    return substitute(x, True, 0)


def log_of_mass(mass: jax.Array) -> jax.Array:
    """`log(mass)`. Where that is -inf its gradient is 0, so that it can be masked."""
    return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -np.inf)


def dependence(inputs: object, dtype: DTypeLike) -> jax.Array:
    """A zero that depends on every float in `inputs`: a NaN in its cotangent reaches them all."""
    floats = filter(is_float, jax.tree.leaves(inputs))
    return sum((variation(x).astype(dtype).sum() for x in floats), jnp.zeros((), dtype))


def _nan_unless_zero(change: jax.Array, condition: jax.Array) -> jax.Array:
    """`change` times NaN where `condition` holds, except that a zero stays zero."""
    return jnp.where(condition & (change != 0), jnp.nan, change)


@jax.custom_jvp
def nan_if(x: jax.Array, invalid: jax.Array) -> jax.Array:
    """`x`, or NaN with NaN derivatives if `invalid`. Masked out of a loss, it changes nothing."""
    return jnp.where(invalid, jnp.nan, x)


def _nan_if_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, object]
) -> tuple[jax.Array, jax.Array]:
    (x, invalid), (change, _) = primals, tangents
    # JAX cannot transpose a test for zero. Posed as a symmetric solve, it is its own transpose.
    change = lax.custom_linear_solve(
        lambda v: v, change, lambda _, v: _nan_unless_zero(v, invalid), symmetric=True
    )
    return nan_if(x, invalid), change


nan_if.defjvp(_nan_if_jvp, symbolic_zeros=True)


@jax.custom_jvp
def without_derivative(x: jax.Array, link: jax.Array) -> jax.Array:
    """`x`, whose derivative is NaN if anything uses it, and so never a silent zero.

    The NaN goes to `link`, a zero that depends on the inputs: see `dependence`.
    """
    return x + link.astype(x.dtype)


def _without_derivative_jvp(primals: Pair, tangents: Pair) -> Pair:
    (x, link), (_, change) = primals, tangents
    # The inputs' tangents may sum to 0 in the link, so forward mode always gives NaN. Reverse mode
    # keeps a cotangent of 0, which means that the result is unused.
    change = lax.custom_linear_solve(
        lambda v: v,
        jnp.zeros_like(x) + change.astype(x.dtype),
        solve=lambda _, v: v * np.nan,
        transpose_solve=lambda _, v: _nan_unless_zero(v, jnp.array(True)),
    )
    return without_derivative(x, link), change


without_derivative.defjvp(_without_derivative_jvp)


@jax.custom_jvp
def divide(x: jax.Array, y: jax.Array) -> jax.Array:
    """`x / y`, whose derivative never forms `y ** 2`, which may leave the float range."""
    return x / y


@divide.defjvp
def _divide_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (x, y), (dx, dy) = primals, tangents
    quotient = divide(x, y)
    return quotient, (dx - quotient * dy) * divide(jnp.ones_like(y), y)
