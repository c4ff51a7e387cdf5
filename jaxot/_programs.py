"""`jax.jit` with a bound on how many compiled programs it keeps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def _jit_with_limit(programs: int) -> Callable[..., Any]:
    """A decorator whose functions together keep the `programs` most recently used signatures.

    The first argument is static. On CPU a compiled solver holds several hundred memory mappings. JAX keeps thousands of programs
    and Linux allows 65,530 mappings, so a loop over a hundred patterns would crash the process.
    """

    @functools.lru_cache(programs)
    def jitted(function: Callable[..., Any], signature: Any) -> Callable[..., Any]:
        # JAX's caches hold this wrapper weakly, so they let go of its programs when we do.
        return jax.jit(functools.wraps(function)(lambda *given: function(*given)), static_argnums=0)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments)
            kinds = tuple((jnp.shape(x), x.dtype) if hasattr(x, "dtype") else x for x in leaves)
            return jitted(function, (structure, kinds))(*arguments)

        return call

    return decorate


solver_jit = _jit_with_limit(32)
plan_jit = _jit_with_limit(48)
