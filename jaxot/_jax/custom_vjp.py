"""A `jax.custom_vjp` that is right under `vmap` and in `shard_map`, and skips what is zero."""

import functools
from collections.abc import Callable, Container
from typing import ParamSpec, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jaxot._jax.dtypes import is_float
from jaxot._jax.markers import batched_with, with_derivative_of
from jaxot._jax.meshes import aligned
from jaxot._platforms.choice import back_on_platform, platform
from jaxot._platforms.records import Platform

_P = ParamSpec("_P")
_Result = TypeVar("_Result")
_Saved = TypeVar("_Saved")
_Tree = TypeVar("_Tree")

Leaves = dict[int, jax.Array]
"""Some leaves of a pytree, by their place in it."""

_Residuals = tuple[object, _Saved, Platform]  # the first are the arguments


def with_vjp(
    function: Callable[_P, _Result],
    places: Container[int],
    forward: Callable[[tuple[object, ...], Leaves], tuple[_Result, _Saved]],
    backward: Callable[[_Saved, Leaves], Leaves],
) -> Callable[_P, _Result]:
    """A `custom_vjp` in the arguments at `places`, whose two passes see no symbolic zeros.

    `forward` takes the arguments and those of their leaves that move, and gives the result and what
    to save. `backward` takes that and the nonzero cotangents, and gives those leaves' gradient.
    """

    def forward_pass(*primals: object) -> tuple[tuple[_Result, _Result], _Residuals[_Saved]]:
        leaves = [(k, x) for k, primal in enumerate(primals) for x in jax.tree.leaves(primal)]
        moving = {
            index: x.value
            for index, (place, x) in enumerate(leaves)
            if place in places and x.perturbed and is_float(x.value)
        }
        arguments = custom_vjp_primal_tree_values(primals)
        result, saved = forward(arguments, moving)
        return _with_copies(result, arguments), (arguments, saved, platform())

    def backward_pass(
        residuals: _Residuals[_Saved], cotangents: tuple[object, object]
    ) -> tuple[object, ...]:
        (arguments, saved, shaped_for), (_, of_copies) = residuals, cotangents
        with back_on_platform(shaped_for):  # by now, the call that chose it may have returned
            gradient = backward(saved, nonzero(of_copies))
        leaves, structure = jax.tree.flatten(arguments)
        return tuple(jax.tree.unflatten(structure, map(gradient.get, range(len(leaves)))))

    evaluate: Callable[..., _Result] = function
    custom = jax.custom_vjp(functools.wraps(function)(lambda *x: _with_copies(evaluate(*x), x)))
    custom.defvjp(forward_pass, backward_pass, symbolic_zeros=True)

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _Result:
        given, named = aligned((arguments, keywords))
        result: _Result = jax.tree.map(
            lambda x, copies: with_derivative_of(x, copies) if is_float(x) else x,
            *custom(*given, **named),
        )
        return result

    return call


def _with_copies(result: _Result, arguments: object) -> tuple[_Result, _Result]:
    """The result, and the same with a copy for each element of a batch, to take the cotangents.

    A batched `custom_vjp` hands the cotangent of an unbatched output to every element, and so
    counts it once for each. Batching the result itself would cost a kernel for each element.
    """
    result, inputs = aligned(result, arguments), jax.tree.leaves(arguments)
    return result, jax.tree.map(lambda x: batched_with(x, inputs) if is_float(x) else x, result)


def nonzero(tangents: object) -> Leaves:
    """The leaves that are not known to be zero, by their place in the tree."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {k: x for k, x in leaves if not isinstance(x, SymbolicZero) and is_float(x)}


def replaced(tree: _Tree, changes: Leaves) -> _Tree:
    """`tree`, with new leaves in some places."""
    leaves, structure = jax.tree.flatten(tree)
    new: _Tree = jax.tree.unflatten(structure, [changes.get(k, x) for k, x in enumerate(leaves)])
    return new
