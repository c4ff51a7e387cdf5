"""Which platform's record holds for the code that is being traced."""

import contextlib
import dataclasses
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._platforms.records import CPU, GPU, TPU, Platform

_BY_NAME = {"cpu": CPU, "gpu": GPU, "tpu": TPU}

# JAX keeps this in the key of its caches, so a change traces every function anew.
_chosen = jax.make_user_context(None)


def platform() -> Platform:
    """The record that a context has chosen, or else that of JAX's default device."""
    chosen: Platform | None = _chosen.value
    if chosen is not None:
        return chosen
    device = jax.default_device.value or jax.default_backend()
    return _named(device if isinstance(device, str) else device.platform)


def _named(name: str) -> Platform:
    """JAX has several names for a GPU, and any other plugin's device is most like one."""
    return _BY_NAME.get(name, GPU)


def on_platform(base: Platform | None = None, /, **changes: Any) -> AbstractContextManager[None]:
    """A context with the record `base`, or else the present one, but for `changes`."""
    context: AbstractContextManager[None]
    context = _chosen(dataclasses.replace(base or platform(), **changes))
    return context


def compiling_for(platform: Literal["cpu", "gpu", "tpu"]) -> AbstractContextManager[None]:
    """A context in which jaxot shapes its programs for this platform, which need not be here.

    Block sizes, kernels and the form of loops differ by platform. Outside `jit`, jaxot chooses them
    for the device that holds the inputs. Under `jit` that device is unknown unless a mesh names it,
    so jaxot takes JAX's default device. Use this context if the program will run elsewhere: after
    `jax.export`, say, or on the CPU of a machine with a GPU. Put it round the call that traces the
    whole function, outside any `grad` or `vmap`.

    A program that was shaped for one platform is still correct on another. It is only slower there,
    and may take more memory. The exception is a bracket in float64 on a TPU, which has fewer digits
    than other platforms, and so needs this context.

    Args:
        platform: "cpu", "gpu" or "tpu".

    Returns:
        A context manager, which holds for the present thread.

    Examples:
        >>> import jax, numpy as np, jaxot
        >>> def loss(x):
        ...     return jaxot.sinkhorn(jaxot.costs.points(x, x + 1), reg=0.1).value
        >>> with jaxot.compiling_for("tpu"):
        ...     exported = jax.export.export(jax.jit(loss), platforms=["tpu"])(np.eye(3))
        >>> exported.platforms
        ('tpu',)
    """
    if not isinstance(platform, str) or platform not in _BY_NAME:
        raise ValueError(f'platform must be "cpu", "gpu" or "tpu", but is {platform!r}.')
    return on_platform(_BY_NAME[platform])


def platform_holding(x: object) -> Platform | None:
    """That of the devices which hold an array. Of a tracer, only its mesh can tell."""
    if not isinstance(x, jax.Array):
        return None
    if not isinstance(x, jax.core.Tracer):
        return _named(next(iter(x.devices())).platform)
    device = jax.typeof(x).sharding.mesh.abstract_device
    return None if device is None else _named(device.platform)


def on_platform_of(inputs: Iterable[object]) -> AbstractContextManager[None]:
    """A context with the record of the devices that JAX will run on, given these `inputs`.

    A record that has been chosen already stays.
    """
    placed = (x for x in inputs if isinstance(x, jax.core.Tracer) or getattr(x, "committed", False))
    found = next(filter(None, map(platform_holding, placed)), None)
    return back_on_platform(_chosen.value or found or platform())


def back_on_platform(record: Platform) -> AbstractContextManager[None]:
    """`on_platform(record)`, which leaves the keys of JAX's caches alone if nothing changes."""
    return contextlib.nullcontext() if record == platform() else on_platform(record)


def epsilon_of(dtype: np.dtype) -> float:
    """The spacing of the dtype's numbers at 1, as the platform computes with them."""
    limits = jnp.finfo(dtype)  # type: ignore[no-untyped-call]  # NumPy's does not know bfloat16
    return max(float(limits.eps), platform().least_epsilon)


def extra_error(primitive: str, dtype: np.dtype) -> jax.Array | float:
    """The relative error that a bound must add for one use of a primitive: see `accuracy.py`.

    A bound must hold even if the program is compiled for another platform than it was shaped for.
    So this is the larger of the two platforms' errors, and is settled only when JAX lowers it.
    """
    shaped_for, on_gpu, on_tpu = (x.extra_error(primitive, dtype) for x in (platform(), GPU, TPU))
    if shaped_for >= max(on_gpu, on_tpu):
        return shaped_for
    error: jax.Array = _when_lowered(shaped_for, max(shaped_for, on_gpu), on_tpu)
    return error


@jax.jit(static_argnums=(0, 1, 2))  # so that a call outside `jit` compiles only once
def _when_lowered(cpu: float, gpu: float, tpu: float) -> jax.Array:
    """A weakly typed scalar, like a Python number."""
    chosen: jax.Array
    chosen = lax.platform_dependent(cpu=lambda: cpu, tpu=lambda: tpu, default=lambda: gpu)
    return chosen
