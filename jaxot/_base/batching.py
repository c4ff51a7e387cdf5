"""Loops, branches and products that stay fast under `jax.vmap`, and legal in `jax.shard_map`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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


def aligned(tree: Any, like: Any = ()) -> Any:
    """Inside a `jax.shard_map`, mark every leaf as varying wherever one of them, or `like`, does.

    JAX wants the same marks on a loop's start and its step, and on both sides of a branch.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(x: Any) -> frozenset[str]:
        return jax.typeof(x).manual_axis_type.varying

    union = frozenset().union(*map(axes, jax.tree.leaves((tree, like))))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(union - axes(x)), to="varying"), tree)


def loop(running: Callable[[Any], jax.Array], step: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`, quick to compile and fit for a `jax.shard_map`."""
    # If a condition reads one carried value, XLA copies the body dozens of times in search of a
    # trip count, which is a fifth of compile time. The counter makes it read two.
    return lax.while_loop(
        lambda carry: running(carry[1]) & (carry[0] != -1),
        lambda carry: aligned((carry[0] + 1, step(carry[1])), carry),
        aligned((np.int32(0), state)),
    )[1]


def branch(condition: jax.Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`. A batch runs both sides and selects, unless `condition` is a `batch_max`."""
    return lax.cond(
        condition, lambda: aligned(if_true(), condition), lambda: aligned(if_false(), condition)
    )


def when(condition: jax.Array, changed: Callable[[], Any], unchanged: Any) -> Any:
    """`changed()` for the elements of a batch that meet `condition`, computed only if any does."""
    update = functools.partial(unless_resting, condition)
    return branch(batch_max(condition), lambda: update(changed(), unchanged), lambda: unchanged)


@custom_vmap
def unless_resting(active: jax.Array, changed: Any, unchanged: Any) -> Any:
    """`changed`, in code that runs only if some element of a batch is `active`. Others rest."""
    return changed


@unless_resting.def_vmap
def _unless_resting_rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
    def select(condition: jax.Array, *trees: Any) -> Any:
        return jax.tree.map(functools.partial(jnp.where, condition), *trees)

    return _plain_vmap(select, batched, *arguments)


def _any_batched(batched: Any) -> bool:
    return any(jax.tree.leaves(batched))


def _plain_vmap(function: Callable[..., Any], batched: Any, *arguments: Any) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(arguments)
    axes = [0 if flag else None for flag in jax.tree.leaves(batched)]
    result = jax.vmap(lambda *flat: function(*jax.tree.unflatten(structure, flat)), axes)(*leaves)
    return result, jax.tree.map(lambda _: True, result)


def with_batch_last(reduce: Callable[..., jax.Array], fold: Any) -> Callable[..., jax.Array]:
    """Batch `reduce(fold, layout, slots, vectors)` along a last axis while only vectors differ.

    One index then fetches a contiguous run of the batch, several times faster than a gather for
    each element. `reduce` must accept trailing axes on its slots and vectors.
    """
    # JAX batches a loop or branch several times over. The jit makes it trace the fold only once.
    plain = functools.partial(jax.jit(reduce, static_argnums=0), fold)
    call = custom_vmap(plain)

    @call.def_vmap
    def rule(size: int, batched: Any, layout: Any, slots: Any, vectors: Any) -> tuple[Any, Any]:
        if _any_batched(batched[:2]):
            return _plain_vmap(plain, batched, layout, slots, vectors)
        slots, vectors = jax.tree.map(
            lambda x, flag: jnp.moveaxis(x, 0, -1) if flag else x[..., None],
            (slots, vectors),
            tuple(batched[1:]),
        )
        result = jnp.moveaxis(call(layout, slots, vectors), -1, 0)
        return jnp.broadcast_to(result, (size, *result.shape[1:])), True

    return call


def _in_turns(function: Callable[..., Any], room: int) -> Callable[..., Any]:
    """Under any number of vmaps, run `function` on at most `room` elements at a time."""
    call = custom_vmap(function)

    @call.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        together = max(k for k in range(1, room + 1) if size % k == 0) if size > room else size
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)
        several = _in_turns(
            lambda *some: _plain_vmap(function, batched, *some)[0], room // max(together, 1)
        )
        if together == size:
            result = several(*arguments)
            return result, jax.tree.map(lambda _: True, result)

        def turn(own: list[Any]) -> Any:
            some = [x if mine is None else mine for x, mine in zip(leaves, own, strict=True)]
            if together > 1:
                return several(*jax.tree.unflatten(structure, some))
            alone = (x[0] if flag else x for x, flag in zip(some, flags, strict=True))
            return jax.tree.map(lambda x: x[None], call(*jax.tree.unflatten(structure, alone)))

        # Each turn takes from all along the batch, so that a sharded one stays where it is.
        dealt = [
            x.reshape(together, -1, *x.shape[1:]).swapaxes(0, 1) if flag else None
            for x, flag in zip(leaves, flags, strict=True)
        ]
        result = jax.tree.map(lambda x: lax.collapse(x.swapaxes(0, 1), 0, 2), lax.map(turn, dealt))
        return result, jax.tree.map(lambda _: True, result)

    return call


def sharing_kernel(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Tell `solve(common, own, shared=...)` whether a batch differs only in `own`.

    The solver then keeps one kernel for the batch, instead of folding each element's frames into
    a copy. Where it cannot, the first argument says how many elements there is room for, or None.
    """
    solve = jax.jit(solve, static_argnames="shared")
    alone = functools.partial(solve, shared=False)
    call = custom_vmap(alone)

    @call.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        shared = not _any_batched(batched[0]) and _any_batched(batched[1])
        return _plain_vmap(functools.partial(solve, shared=shared), batched, *arguments)

    return lambda room, *arguments: (call if room is None else _in_turns(alone, room))(*arguments)
