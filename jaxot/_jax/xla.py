"""Ways round XLA, the compiler. None of them changes what is computed."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._platforms.choice import platform

_Tree = TypeVar("_Tree")

_LOW_HALF, _SIGN_BIT = 2**16 - 1, np.int32(-(2**31))  # of an int32

# On a CPU the two together compile a solver 3.5 times as fast, and it runs 3 to 5 times as slowly.
# JAX 0.12 has only the first, which alone compiles twice as fast.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def quick_compiler_options() -> dict[str, object]:
    """The `compiler_options` that shorten compiling, as far as this version of XLA has them."""
    return {name: value for name, value in _QUICK_TO_COMPILE.items() if _accepts(name, value)}


def _accepts(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def opaque(tree: _Tree) -> _Tree:
    """`tree`, with each leaf hidden from XLA's simplifier by an optimisation barrier.

    XLA would otherwise fold constants, which takes minutes on a cost that a `jit` closes over.
    """
    hidden: _Tree = jax.tree.map(lax.optimization_barrier, tree)
    return hidden


def tied(tree: _Tree) -> _Tree:
    """`tree` behind one barrier, so that XLA takes every leaf to depend on all the others.

    If one leaf changes in a loop, no work on the others is then moved out into a buffer of its own.
    """
    together: _Tree = lax.optimization_barrier(tree)
    return together


def hidden_from_triton(block: jax.Array) -> jax.Array:
    """The same numbers, by way of `is_finite`, which XLA cannot compile with Triton.

    On a GPU, XLA times a Triton kernel for each reduction that it can. If the terms are computed
    and not read, that kernel holds dozens of whole rows in registers, and compiles for minutes.
    """
    if not platform().tries_triton:
        return block
    return lax.select(lax.is_finite(block), block, block + block)


def top_k(x: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
    """`lax.top_k`, which would gather a sharded batch. At a recall of 1, this one is exact too."""
    if k <= platform().most_top_k_by_argmax:
        places = _places_of_largest(lax.stop_gradient(x), k)
        return jnp.take_along_axis(x, places, -1), places
    # On a CPU, a slice of the bare result would turn the search into a full sort.
    largest, places = opaque(lax.approx_max_k(x, k, recall_target=1.0))
    return largest, places


def _places_of_largest(x: jax.Array, k: int) -> jax.Array:
    """One `argmax` for each of the k places. NaN counts as inf."""
    x = jnp.where(jnp.isnan(x), np.inf, x)
    every = lax.broadcasted_iota(np.int32, x.shape, x.ndim - 1)

    def pick(is_left: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        # Entries of -inf must be told apart from those that have been picked.
        largest = jnp.where(is_left, x, -np.inf).max(-1, keepdims=True)
        place = lax.argmax(is_left & (x == largest), x.ndim - 1, np.int32)
        return is_left & (every != place[..., None]), place

    return jnp.moveaxis(lax.scan(pick, jnp.ones_like(x, bool), length=k)[1], 0, -1)


def argsort(x: jax.Array) -> jax.Array:
    """`jnp.argsort` of a vector without NaN.

    Where bare keys sort faster, this is a radix sort: by the low half of a float32's bits, and then
    by the high half. The other half of each key holds the entry's place.
    """
    places = lax.iota(np.int32, len(x))
    if not platform().sorts_bare_keys_faster or x.dtype != np.float32 or len(x) > _LOW_HALF + 1:
        return lax.sort_key_val(x, places)[1]

    def by_high_half(keys: jax.Array) -> jax.Array:
        return lax.sort(keys & ~_LOW_HALF | places, is_stable=False) & _LOW_HALF

    bits = lax.bitcast_convert_type(x, np.int32)
    keys = jnp.where(bits < 0, -(bits & ~_SIGN_BIT), bits)  # integers in the floats' order
    first = by_high_half((keys << 16) ^ _SIGN_BIT)  # the low half has no sign
    return first[by_high_half(keys[first])]


def everywhere(condition: jax.Array) -> jax.Array:
    """`condition.all()`, as a sum of floats, which a CPU runs faster and need not compile."""
    return jnp.where(condition, np.float32(0), 1).sum() == 0


def fused_sum(terms: jax.Array, axis: int) -> jax.Array:
    """`terms.sum(axis)`. On a CPU, XLA writes a plain sum's terms to memory, but fuses `x - -y`."""
    if platform().fuses_reductions:
        return terms.sum(axis, terms.dtype)
    total: jax.Array = lax.reduce(terms, np.zeros((), terms.dtype), lambda x, y: x - -y, [axis])
    return total
