"""Peak memory and sharded storage, each measured in a fresh process."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import in_new_process, photographs, report, scattered
from jax.sharding import Mesh

import jaxot


def peak_gigabytes() -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def solve_scattered(n: int) -> tuple[float, int]:
    """The process's peak, and the bytes that the compiled program needs."""
    cost, a = scattered(n), np.full(n, 1 / n, np.float32)

    def loss(a: jax.Array, values: jax.Array, cost: jaxot.Cost) -> jax.Array:
        return jaxot.sinkhorn(cost.with_values(values), a, reg=0.05).value

    compiled = jax.jit(jax.value_and_grad(loss, (0, 1))).lower(a, cost.values, cost).compile()
    jax.block_until_ready(compiled(a, cost.values, cost))
    return peak_gigabytes(), program_bytes(compiled)


def program_bytes(compiled: Any) -> int:
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def solve_grid(size: int) -> float:
    cost, a, b = photographs(size)
    jax.block_until_ready(
        jax.jit(jax.value_and_grad(lambda a, b: jaxot.sinkhorn(cost, a, b, reg=0.8).value))(a, b)
    )
    return peak_gigabytes()


def sharded(devices: int, n: int) -> tuple[int, int, int]:
    """On one device: the cost's bytes, the program's, and those of the largest exchange."""
    jax.config.update("jax_num_cpu_devices", devices)
    cost = scattered(n).shard(Mesh(jax.devices("cpu"), "x"), "x")
    stored = sum(leaf.addressable_shards[0].data.nbytes for leaf in jax.tree.leaves(cost))
    program = jax.jit(jax.value_and_grad(lambda a, cost: jaxot.sinkhorn(cost, a, reg=0.05).value))
    compiled = program.lower(np.full(n, 1 / n, np.float32), cost).compile()
    exchanged = re.findall(r"f32\[(\d+)\]\S* all-(?:reduce|gather)\(", compiled.as_text())
    return stored, program_bytes(compiled), 4 * max(map(int, exchanged), default=0)


def run(plots: Path) -> None:
    (_, small), (peak, large) = (in_new_process(solve_scattered, n) for n in (100_000, 1_000_000))
    report("peak memory, value and gradient, 1e6 rows of 16", f"{peak:.2f} GB")
    report("ten times the entries", f"{large / small:.1f}x the program's memory")
    report(
        "peak memory, value and gradient, 2048x2048 grid",
        f"{in_new_process(solve_grid, 2048):.2f} GB",
    )
    for devices in (1, 4):
        stored, program, exchanged = in_new_process(sharded, devices, 1_000_000)
        report(
            f"1e6 rows of 16 on {devices} devices",
            f"cost {stored / 1e6:.0f} MB and program {program / 1e6:.0f} MB a device; "
            f"{exchanged / 1e6:.0f} MB all-reduced a product",
        )
