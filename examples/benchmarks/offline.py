"""Compiling for a device that is not here. Nothing can run on it."""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

import jaxot

_H100 = {
    "cuda_compute_capability": "{major: 9 minor: 0}",
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 85 * 10**9,
}


def h100() -> Any:
    """Needs the `launches` extra. Call it before JAX has chosen its devices."""
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    fields = " ".join(f"{key}: {value}" for key, value in _H100.items())
    config = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{fields}}}'
    topology = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]


def compiled_for(device: Any, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`function` of arguments with these shapes and dtypes, compiled with XLA's `options`."""
    placed = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=placed), arguments
    )
    with jaxot.compiling_for("tpu" if device.platform == "tpu" else "gpu"):
        return jax.jit(function).lower(*shapes).compile(options)
