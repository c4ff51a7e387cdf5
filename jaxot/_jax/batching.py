"""Loops, branches and products that stay fast under `jax.vmap`, and legal in `jax.shard_map`.

A rule of `custom_vmap` gets the batch's size, then `batched`, then the arguments. `batched` is a
pytree like the arguments, which says of each leaf whether its first axis runs over the batch.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxot._jax.meshes import aligned as aligned
from jaxot._jax.meshes import aligned_with_step, devices_spanned
from jaxot._jax.xla import opaque
from jaxot._platforms.choice import platform

_Tree = TypeVar("_Tree")
_Result = TypeVar("_Result")
_Fold = TypeVar("_Fold", bound=Hashable)
_Layout = TypeVar("_Layout")
_Slots = TypeVar("_Slots")
_Vectors = TypeVar("_Vectors")
_Common_contra = TypeVar("_Common_contra", contravariant=True)
_Own_contra = TypeVar("_Own_contra", contravariant=True)
_Result_co = TypeVar("_Result_co", covariant=True)


def batch_max(x: jax.Array | np.generic) -> jax.Array:
    """The largest `x` in all enclosing vmaps; for a boolean, whether any is true.

    On a batched predicate `lax.cond` runs both branches, and `lax.while_loop` batches all it
    carries. This one is never batched.
    """
    largest: jax.Array = _batch_max(x)
    return largest


def _batch_max_rule(size: int, batched: object, x: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(jnp.max(x, axis=0) if size else jnp.zeros((), x.dtype)), False


_batch_max = custom_vmap(lambda x: x)
_batch_max.def_vmap(_batch_max_rule)


def loop(
    running: Callable[[_Tree], jax.Array], step: Callable[[_Tree], _Tree], state: _Tree
) -> _Tree:
    """`lax.while_loop`, quick to compile and fit for a `jax.shard_map`."""

    # If a condition reads one carried value, XLA copies the body dozens of times in search of a
    # trip count, which is a fifth of compile time. The counter makes it read two.
    def condition(carry: tuple[jax.Array | np.int32, _Tree]) -> jax.Array:
        count, state = carry
        return running(state) & (count != -1)

    def body(carry: tuple[jax.Array | np.int32, _Tree]) -> tuple[jax.Array | np.int32, _Tree]:
        count, state = carry
        return aligned((count + 1, step(state)), carry)

    start: tuple[jax.Array | np.int32, _Tree] = np.int32(0), state
    start = aligned_with_step(start, lambda carry: (condition(carry), body(carry)))
    _, end = lax.while_loop(condition, body, start)
    return end


def light_loop(
    running: Callable[[_Tree], jax.Array], step: Callable[[_Tree], _Tree], state: _Tree
) -> _Tree:
    """`loop`, for a step that takes less time than a GPU's host waits for each test.

    Several turns then pass between two tests. The device discards those after the last.
    """
    turns = platform().turns_between_tests
    if turns == 1:
        return loop(running, step, state)

    def turn(state: _Tree, _: None) -> tuple[_Tree, None]:
        kept = jax.tree.map(functools.partial(jnp.where, running(state)), step(state), state)
        return aligned(kept, state), None

    def several(state: _Tree) -> _Tree:
        return lax.scan(turn, state, length=turns, unroll=True)[0]

    start = aligned_with_step(state, lambda state: (running(state), step(state)))
    with jax.named_scope(f"{turns}_turns"):  # for profiles
        return loop(running, several, start)


def branch(
    condition: jax.Array, if_true: Callable[[], _Tree], if_false: Callable[[], _Tree]
) -> _Tree:
    """`lax.cond`. A batch runs both sides and selects, unless `condition` is a `batch_max`."""

    # The TPU's compiler moves conversions of dtype in and out of branches, and crashes if a branch
    # then returns one twice, as it would the two sides of a symmetric solve. A barrier stops that.
    def sealed(compute: Callable[[], _Tree]) -> Callable[[], _Tree]:
        return lambda: opaque(aligned(compute(), condition))

    result: _Tree = lax.cond(condition, sealed(if_true), sealed(if_false))
    return result


def when(condition: jax.Array, changed: Callable[[], _Tree], unchanged: _Tree) -> _Tree:
    """`changed()` for the elements of a batch that meet `condition`, computed only if any does."""
    return branch(
        batch_max(condition),
        lambda: where_active(condition, changed(), unchanged),
        lambda: unchanged,
    )


def where_active(active: jax.Array, changed: _Tree, unchanged: _Tree) -> _Tree:
    """`where(active, changed, unchanged)`, in code that runs only if some element is `active`.

    So outside a batch it is `changed`, and costs nothing.
    """
    result: _Tree = _where_active(active, changed, unchanged)
    return result


def _where_active_rule(size: int, batched: object, *arguments: object) -> tuple[object, object]:
    def select(active: jax.Array, changed: object, unchanged: object) -> object:
        return jax.tree.map(functools.partial(jnp.where, active), changed, unchanged)

    return _all_batched(_plain_vmap(select, batched, *arguments))


_where_active = custom_vmap(lambda active, changed, unchanged: changed)
_where_active.def_vmap(_where_active_rule)


def _any_batched(batched: object) -> bool:
    return any(jax.tree.leaves(batched))


def _all_batched(result: _Result) -> tuple[_Result, object]:
    """What a rule returns if every leaf of its result is batched."""
    return result, jax.tree.map(lambda _: True, result)


def _plain_vmap(function: Callable[..., _Result], batched: object, *arguments: object) -> _Result:
    leaves, structure = jax.tree.flatten(arguments)
    axes = [0 if flag else None for flag in jax.tree.leaves(batched)]

    def on_leaves(*element: jax.Array) -> _Result:
        return function(*jax.tree.unflatten(structure, element))

    return jax.vmap(on_leaves, axes)(*leaves)


def with_batch_last(
    reduce: Callable[[_Fold, _Layout, _Slots, _Vectors], jax.Array], fold: _Fold
) -> Callable[[_Layout, _Slots, _Vectors], jax.Array]:
    """Batch `reduce(fold, layout, slots, vectors)` along a last axis while only vectors differ.

    One index then fetches a contiguous run of the batch, several times faster than a gather for
    each element. `reduce` must accept trailing axes on its slots and vectors.
    """
    # JAX batches a loop or branch several times over. The jit makes it trace the fold only once.
    plain = functools.partial(jax.jit(reduce, static_argnums=0), fold)
    call = custom_vmap(plain)

    def rule(
        size: int, batched: Sequence[object], layout: _Layout, slots: _Slots, vectors: _Vectors
    ) -> tuple[jax.Array, bool]:
        layout_batched, slots_batched, vectors_batched = batched
        if _any_batched((layout_batched, slots_batched)):
            return _plain_vmap(plain, batched, layout, slots, vectors), True
        slots, vectors = jax.tree.map(
            lambda x, flag: jnp.moveaxis(x, 0, -1) if flag else x[..., None],
            (slots, vectors),
            (slots_batched, vectors_batched),
        )
        result = jnp.moveaxis(call(layout, slots, vectors), -1, 0)
        result = _computed_once(result)
        return jnp.broadcast_to(result, (size, *result.shape[1:])), True

    call.def_vmap(rule)
    return call


def _computed_once(x: jax.Array) -> jax.Array:
    """The CPU would repeat a slow transpose in each kernel that reads it, but not past a branch."""
    if platform().fuses_reductions:
        return x
    flat = branch(lax.optimization_barrier(jnp.array(True)), x.ravel, lambda: 0 * x.ravel())
    return flat.reshape(x.shape)


class _Turns(NamedTuple):
    """A batch of `shards * owned` elements, dealt into turns that take `taken` from each shard.

    So a batch that is spread over devices stays where it is. A shard that does not divide evenly
    repeats its last element.
    """

    shards: int
    owned: int
    length: int  # how many turns there are
    taken: int

    @classmethod
    def of(cls, size: int, room: int, devices: int) -> "_Turns":
        """As few turns as `room` allows, if each device takes at least one element."""
        # Any sharding divides both the batch and the devices.
        shards = 1 if jax.export.is_symbolic_dim(size) else math.gcd(size, devices)
        owned = size // shards
        length = (owned - 1) // max(room // shards, 1) + 1
        return cls(shards, owned, length, taken=(owned - 1) // length + 1)

    @property
    def together(self) -> int:
        return self.shards * self.taken

    def dealt(self, x: jax.Array) -> jax.Array:
        """From `(size, ...)` to `(length, together, ...)`."""
        by_shard = x.reshape(self.shards, self.owned, *x.shape[1:])
        places = jnp.minimum(lax.iota(np.int32, self.length * self.taken), self.owned - 1)
        by_turn = by_shard[:, places].reshape(self.shards, self.length, self.taken, *x.shape[1:])
        return lax.collapse(by_turn.swapaxes(0, 1), 1, 3)

    def collected(self, x: jax.Array) -> jax.Array:
        """The inverse of `dealt`."""
        by_shard = x.reshape(self.length, self.shards, self.taken, *x.shape[2:]).swapaxes(0, 1)
        return lax.collapse(lax.collapse(by_shard, 1, 3)[:, : self.owned], 0, 2)


def _in_turns(function: Callable[..., _Result], room: int) -> Callable[..., _Result]:
    """Under any number of vmaps, run `function` on about `room` elements at a time."""
    call = custom_vmap(function)

    def rule(size: int, batched: object, *arguments: object) -> tuple[_Result, object]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)
        on_batch = functools.partial(_plain_vmap, function, batched)
        if size == 0:
            return _all_batched(on_batch(*arguments))
        turns = _Turns.of(size, room, devices_spanned(leaves))
        # What is left is for the vmaps round this one. A symbolic size may fill all the room.
        room_left = 1 if jax.export.is_symbolic_dim(size) else max(room // turns.together, 1)
        several = _in_turns(on_batch, room_left)
        if turns.length == 1:
            return _all_batched(several(*arguments))

        def turn(own: list[jax.Array | None]) -> _Result:
            some = [x if mine is None else mine for x, mine in zip(leaves, own, strict=True)]
            if turns.together != 1:
                return several(*jax.tree.unflatten(structure, some))
            alone = (x[0] if flag else x for x, flag in zip(some, flags, strict=True))
            one: _Result = jax.tree.map(
                lambda x: x[None], call(*jax.tree.unflatten(structure, alone))
            )
            return one

        dealt = [turns.dealt(x) if flag else None for x, flag in zip(leaves, flags, strict=True)]
        return _all_batched(jax.tree.map(turns.collected, lax.map(turn, dealt)))

    call.def_vmap(rule)
    return call


class _Solve(Protocol[_Common_contra, _Own_contra, _Result_co]):
    def __call__(
        self, common: _Common_contra, own: _Own_contra, /, *, shared: bool
    ) -> _Result_co: ...


def sharing_kernel(
    solve: _Solve[_Common_contra, _Own_contra, _Result],
) -> Callable[[int | None, _Common_contra, _Own_contra], _Result]:
    """Tell `solve(common, own, shared=...)` whether a batch differs only in `own`.

    The solver then keeps one kernel for the batch, instead of folding each element's frames into
    a copy. Where it cannot, the first argument says how many elements there is room for, or None.
    """
    jitted = jax.jit(solve, static_argnames="shared")
    alone: Callable[..., _Result] = functools.partial(jitted, shared=False)
    all_at_once = custom_vmap(alone)

    def rule(size: int, batched: Sequence[object], *arguments: object) -> tuple[_Result, object]:
        common_batched, own_batched = map(_any_batched, batched)
        solve_one = functools.partial(jitted, shared=own_batched and not common_batched)
        return _all_batched(_plain_vmap(solve_one, batched, *arguments))

    all_at_once.def_vmap(rule)

    def call(room: int | None, common: _Common_contra, own: _Own_contra) -> _Result:
        run: Callable[..., _Result] = all_at_once if room is None else _in_turns(alone, room)
        return run(common, own)

    return call
