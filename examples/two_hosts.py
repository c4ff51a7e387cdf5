"""Fit a histogram with one cost sharded across two processes, through jax.distributed.

With no arguments this starts both processes on this machine. On a cluster, run it once on each
host with --rank and the same --coordinator.
"""

import argparse
import socket
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

import jaxot

PROCESSES = 2


def train(rank: int, coordinator: str, steps: int) -> None:
    jax.distributed.initialize(
        coordinator,
        PROCESSES,
        rank,
        coordinator_bind_address=coordinator,
        initialization_timeout=60,
    )
    # Every process builds the same cost, and keeps only its own devices' share of the entries.
    line = np.linspace(0, 1, 501)
    cost = jaxot.costs.points(line, line, radius=0.03, p=1).shard(
        Mesh(jax.devices(), "hosts"), "hosts"
    )
    target = np.float32(1.2 + np.sin(12 * line))
    optimiser = optax.adam(0.05)

    @jax.jit
    def step(logits: jax.Array, state: Any, cost: jaxot.Cost) -> Any:
        def loss(logits: jax.Array) -> tuple[jax.Array, jax.Array]:
            sol = jaxot.sinkhorn(cost, jax.nn.softmax(logits), target / target.sum(), reg=0.002)
            return sol.value, sol.status

        (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(logits)
        updates, state = optimiser.update(gradient, state)
        return logits + updates, state, value, status

    logits = jnp.zeros(len(line))
    (logits, state), values = (
        jax.device_put(
            jax.device_get((logits, optimiser.init(logits))),
            jax.NamedSharding(Mesh(jax.devices(), "hosts"), jax.P()),
        ),
        [],
    )
    for _ in range(steps):
        logits, state, value, status = step(logits, state, cost)
        if int(status) != jaxot.Status.CONVERGED:
            raise RuntimeError(jaxot.Status(int(status)).advice)
        values.append(float(value))
    print(
        f"process {rank} of {jax.process_count()}: loss {values[0]:.6f} -> {values[-1]:.6f}",
        flush=True,
    )
    jax.distributed.shutdown()


def launch(steps: int, timeout: float) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", coordinator, "--steps", str(steps)]
    workers = [subprocess.Popen([*command, "--rank", str(rank)]) for rank in range(PROCESSES)]
    deadline = time.monotonic() + timeout
    try:
        codes = [worker.wait(max(deadline - time.monotonic(), 0)) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    sys.exit(any(codes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rank", type=int, choices=range(PROCESSES))
    parser.add_argument("--coordinator", help="address:port of the host with rank 0")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--timeout", type=float, default=180, help="seconds before both are ended")
    options = parser.parse_args()
    if options.rank is None:
        launch(options.steps, options.timeout)
    elif options.coordinator is None:
        parser.error("--rank needs --coordinator")
    else:
        train(options.rank, options.coordinator, options.steps)
