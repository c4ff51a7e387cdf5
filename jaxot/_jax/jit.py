"""`jax.jit` with a bounded cache, automatic sharding, and quick compiling for small problems."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import ParamSpec, Protocol, TypeVar

import jax

from jaxot._jax.meshes import aligned, with_automatic_sharding
from jaxot._jax.tracers import is_staging, is_traced, signature, underlying
from jaxot._jax.xla import quick_compiler_options
from jaxot._platforms.choice import on_platform_of

_P = ParamSpec("_P")
_Result = TypeVar("_Result")


class Decorator(Protocol):
    """A decorator that keeps a function's type."""

    def __call__(self, function: Callable[_P, _Result], /) -> Callable[_P, _Result]: ...


def transfers_are_guarded() -> bool:
    """Whether the caller has used `jax.transfer_guard` on transfers from the host."""
    return jax.transfer_guard_host_to_device.value not in (None, "allow")


def jit_with_limit(
    programs: int, is_small: Callable[[object], bool] = lambda arguments: False
) -> Decorator:
    """`jax.jit` for functions whose first argument is static.

    Args:
        programs: How many of the most recently used programs to keep, for all the decorated
            functions together. JAX itself keeps thousands, so a loop over a hundred patterns would
            use up the process's memory mappings and crash it.
        is_small: Whether a call with these arguments should compile quickly, rather than run
            quickly. Only a call outside all transformations can choose, because JAX refuses
            compiler options on a `jit` that is traced, as it is even by an eager `grad`.
    """

    @functools.lru_cache(programs)
    def compiled(
        function: Callable[..., _Result], key: Hashable, is_quick: bool
    ) -> Callable[..., _Result]:
        # JAX's caches hold this wrapper weakly, so they let go of its programs when we do.
        def program(static: Hashable, *arguments: object) -> _Result:
            return with_automatic_sharding(functools.partial(function, static), *aligned(arguments))

        program.__name__ = function.__name__
        options = quick_compiler_options() if is_quick else None
        return jax.jit(program, static_argnums=0, compiler_options=options)

    def decorate(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
        @functools.wraps(function)
        def call(*given: _P.args, **named: _P.kwargs) -> _Result:
            arguments = inspect.signature(function).bind(*given, **named).args if named else given
            with on_platform_of(map(underlying, jax.tree.leaves(arguments))):
                return run(*arguments)

        def run(static: object, *dynamic: object) -> _Result:
            leaves, structure = jax.tree.flatten((static, *dynamic))
            is_quick = not is_traced(leaves) and is_small(dynamic) and not is_staging()
            program: Callable[..., _Result]
            program = compiled(function, (structure, *map(signature, leaves)), is_quick)
            if not transfers_are_guarded():
                return program(static, *dynamic)
            # Options such as `tol` are host numbers. The guard lets them pass if they are put on
            # a device explicitly, from where they follow any input that is committed to others.
            with jax.ensure_compile_time_eval():
                dynamic = jax.tree.map(_on_device, dynamic)
            with jax.transfer_guard_device_to_device("allow"):
                return program(static, *dynamic)

        return call

    return decorate


def _on_device(x: object) -> object:
    return x if isinstance(x, jax.Array) else jax.device_put(x)
