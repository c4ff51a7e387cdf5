"""Every look inside one of JAX's tracers.

JAX has no public way to ask these questions. So that a change in JAX cannot turn an answer into a
silent "no", each tracer class is found by running its transformation, never by its name, and its
attributes are read without a default.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad


class _TracerClasses(NamedTuple):
    """What each transformation passes to the function that it transforms."""

    vmap: type[Any]
    jvp: type[Any]
    linearize: type[Any]  # which `grad` and `vjp` use too


@functools.cache
def _tracer_classes() -> _TracerClasses:
    seen: list[type] = []

    def look(x: jax.Array) -> None:
        seen.append(type(x))

    def transform(x: jax.Array) -> None:
        jax.vmap(look)(x)
        jax.jvp(look, (x,), (x,))
        jax.linearize(look, x)

    jax.eval_shape(transform, jax.ShapeDtypeStruct((1,), np.float32))
    return _TracerClasses(*seen)


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, of `jit` or of any other transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether `jit`, `scan` or the like is tracing, even if it only closes over our inputs."""
    return is_traced(jax.device_put(np.int32(0)))


def concrete_value(x: object) -> Any:
    """The value of `x`, or None if it is unknown. An eager `grad` traces, but knows the values."""
    return x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x


def has_tangent(x: Any) -> bool:
    """Inside a `jax.jvp`: False if the tangent of `x` is known to be zero while tracing."""
    is_inexact = jnp.issubdtype(x.dtype, jnp.inexact)
    return is_inexact and isinstance(x, _tracer_classes().jvp) and type(x.tangent) is not ad.Zero


def is_batched(x: object) -> bool:
    """Inside a `jax.vmap`: whether `x` has a value for each element of the batch."""
    return isinstance(x, _tracer_classes().vmap) and x.batch_dim is not None


def underlying(x: object) -> object:
    """The array that an eager `grad` or `vmap` is transforming, or else the innermost tracer."""
    if not isinstance(x, jax.core.Tracer):
        return x
    classes = _tracer_classes()
    if isinstance(x, classes.vmap):
        return underlying(x.val)
    return underlying(x.primal) if isinstance(x, classes.jvp | classes.linearize) else x


def signature(x: Any) -> Hashable:
    """What a `jit` compiles for: the shape and dtype of `x`, and its batches in an eager `vmap`.

    Anything but an array is its own signature.
    """
    if not (hasattr(x, "dtype") and hasattr(x, "shape")):
        hashable: Hashable = x
        return hashable
    if is_traced(x):
        classes = _tracer_classes()
        if isinstance(x, classes.vmap):
            return x.batch_dim, signature(x.val)
        if isinstance(x, classes.jvp | classes.linearize):
            return "differentiated", signature(x.primal)
    return x.shape, x.dtype
