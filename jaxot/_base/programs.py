"""How jaxot enters compiled code: `jax.jit`, with a bounded cache and automatic sharding."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxot._base.batching import aligned


def with_automatic_sharding(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with explicit mesh axes left to the compiler. The results are replicated.

    An axis that an enclosing `vmap` maps over stays sharded.
    """
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
        return automatic(*arguments)


def _kind(x: Any) -> Any:
    """What decides the program: the type of `x`, and under an eager transformation that too."""
    inner = getattr(x, "val", getattr(x, "primal", None))
    outer = (x.shape, x.dtype) if hasattr(x, "dtype") else x
    return outer if inner is None else (outer, getattr(x, "batch_dim", ()), _kind(inner))


def jit_with_limit(programs: int) -> Callable[..., Any]:
    """A decorator whose functions together keep the `programs` most recently used signatures.

    Their first argument is static. On CPU a compiled solver holds several hundred memory mappings.
    JAX keeps thousands of programs and Linux allows 65,530 mappings, so a loop over a hundred
    patterns would crash the process.
    """

    @functools.lru_cache(programs)
    def jitted(function: Callable[..., Any], signature: Any) -> Callable[..., Any]:
        # JAX's caches hold this wrapper weakly, so they let go of its programs when we do.
        def program(static: Any, *arguments: Any) -> Any:
            return with_automatic_sharding(functools.partial(function, static), *aligned(arguments))

        program.__name__ = function.__name__
        return jax.jit(program, static_argnums=0)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments)
            return jitted(function, (structure, *map(_kind, leaves)))(*arguments)

        return call

    return decorate


solver_jit = jit_with_limit(32)
plan_jit = jit_with_limit(48)
