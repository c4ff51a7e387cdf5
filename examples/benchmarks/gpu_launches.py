"""Compile for an H100, without one, and count what an iteration launches. It times nothing.

Needs the `launches` extra. It fails on a conditional, a scatter or more than 16 launches.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import jaxot

MOST_LAUNCHES = 16
H100 = {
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


def compiled_for_h100(function: Any, *arguments: Any) -> dict[str, list[str]]:
    """The instructions of each computation, by its name."""
    fields = " ".join(f"{key}: {value}" for key, value in H100.items())
    config = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{fields}}}'
    [device] = topologies.get_topology_desc(
        "", "cuda", target_config=config, topology="1x1x1"
    ).devices
    placed = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=placed), arguments
    )
    text = jax.jit(function).lower(*shapes).compile({"xla_gpu_enable_command_buffer": ""}).as_text()
    blocks = (block.strip().removeprefix("ENTRY ").splitlines() for block in text.split("\n\n"))
    return {lines[0].split()[0]: lines[1:] for lines in blocks if lines}


def opcodes(program: dict[str, list[str]], loop: str) -> Iterator[str]:
    """What one trip of the `loop` instruction runs, its test included."""
    for name in re.findall(r"(?:body|condition)=(%[\w.-]+)", loop):
        for line in program[name]:
            yield from re.findall(r" (fusion|custom-call|sort|copy|conditional|while)\(", line)
            for fused in re.findall(r"calls=(%[\w.-]+)", line):
                yield from re.findall(r" (scatter)\(", "\n".join(program[fused]))


def nests(program: dict[str, list[str]], instruction: str) -> bool:
    """Whether a loop lies within this instruction, perhaps behind a conditional."""
    lines = (
        line for name in re.findall(r"%[\w.-]+", instruction) for line in program.get(name, ())
    )
    return any(" while(" in x or (" conditional(" in x and nests(program, x)) for x in lines)


def check(name: str, function: Any, *arguments: Any) -> bool:
    program = compiled_for_h100(function, *arguments)
    loops = [line for lines in program.values() for line in lines if " while(" in line]
    innermost = [loop for loop in loops if "jit(solve)" in loop and not nests(program, loop)]
    # The other innermost loops of the solver are smaller, and rarely run.
    worst = max((Counter(opcodes(program, loop)) for loop in innermost), key=Counter.total)
    conditionals, scatters = worst.pop("conditional", 0), worst.pop("scatter", 0)
    print(f"| {name} | {worst.total()} | {conditionals} | {scatters} |", flush=True)
    return worst.total() <= MOST_LAUNCHES and not conditionals and not scatters


def value(cost: jaxot.Cost, a: Any, b: Any, reg: Any) -> jax.Array:
    return jaxot.sinkhorn(cost, a, b, reg=reg).value


def moving(x: Any, y: Any, *rest: Any) -> jax.Array:
    return value(jaxot.costs.points(x, y, radius=0.05, max_neighbors=64), *rest)


if __name__ == "__main__":
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    x, y = np.random.default_rng(0).random((2, 3000, 2), np.float32)
    weights = x[:, 0], y[:, 0], x[0, 0]
    print("| cost | launches | conditionals | scatters |\n| --- | --- | --- | --- |")
    passed = [
        check("grid", value, jaxot.costs.grid((50, 60), radius=4), *weights),
        check("points", value, jaxot.costs.points(x, y, radius=0.05), *weights),
        check("full, stored", value, jaxot.costs.points(x, y), *weights),
        check("moving points", moving, x, y, *weights),
    ]
    raise SystemExit(not all(passed))
