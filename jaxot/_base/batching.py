"""Rules that keep loops, branches and products fast under `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap


@custom_vmap
def batch_max(x: jax.Array) -> jax.Array:
    """The largest `x` in all enclosing vmaps; for a boolean, whether any is true.

    On a batched predicate `lax.cond` runs both branches, and `lax.while_loop` batches all it
    carries. This one is never batched.
    """
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, x: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(jnp.max(x, axis=0) if size else jnp.zeros((), x.dtype)), False


def while_any(running: Callable[[Any], jax.Array], step: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop` for as long as any element of a batch is `running`."""
    # If a condition reads one carried value, XLA copies the body dozens of times in search of a
    # trip count, which is a third of compile time. The counter makes it read two.
    return lax.while_loop(
        lambda carry: batch_max(running(carry[1])) & (carry[0] != -1),
        lambda carry: (carry[0] + 1, step(carry[1])),
        (jnp.int32(0), state),
    )[1]


def _any_batched(batched: Any) -> bool:
    return any(jax.tree.leaves(batched))


def _plain_vmap(function: Callable[..., Any], batched: Any, *arguments: Any) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(arguments)
    axes = [0 if flag else None for flag in jax.tree.leaves(batched)]
    result = jax.vmap(lambda *flat: function(*jax.tree.unflatten(structure, flat)), axes)(*leaves)
    return result, jax.tree.map(lambda _: True, result)


def with_batch_last(fold: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Batch `fold(indices, slots, vectors)` along a last axis while only the vectors differ.

    One index then fetches a contiguous run of the batch, several times faster than a gather for
    each element. `fold` must accept trailing axes on its slots and vectors.
    """
    # JAX batches a loop or branch several times over. The jit makes it trace the fold only once.
    fold = jax.jit(fold)
    call = custom_vmap(fold)

    @call.def_vmap
    def rule(size: int, batched: Any, indices: Any, slots: Any, vectors: Any) -> tuple[Any, Any]:
        if _any_batched(batched[:2]):
            return _plain_vmap(fold, batched, indices, slots, vectors)
        slots, vectors = jax.tree.map(
            lambda x, flag: jnp.moveaxis(x, 0, -1) if flag else x[..., None],
            (slots, vectors),
            tuple(batched[1:]),
        )
        result = jnp.moveaxis(call(indices, slots, vectors), -1, 0)
        return jnp.broadcast_to(result, (size, *result.shape[1:])), True

    return call


def sharing_kernel(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Tell `solve(cost, scales, rest, shared=...)` whether a batch shares its cost but not scales.

    The solver then keeps one kernel for the batch, instead of folding each element's scales into
    a copy.
    """
    solve = jax.jit(solve, static_argnames="shared")
    call = custom_vmap(functools.partial(solve, shared=False))

    @call.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        shared = not _any_batched(batched[0]) and _any_batched(batched[1])
        return _plain_vmap(functools.partial(solve, shared=shared), batched, *arguments)

    return call


def select(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over pytrees: how a finished element of a batch sits out the rest of a loop."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
