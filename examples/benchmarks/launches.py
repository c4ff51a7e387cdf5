"""Launches, waits and temporary memory on an H100, beside OTT-JAX's. It needs no GPU.

It needs the `launches` extra, and it stops if a count of jaxot's is over its limit.
"""

import importlib.util
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import patches, photograph
from counting import Counts, Program
from device import ott
from harness import in_new_process, report
from large_clouds import PHOTOGRAPHS, pixels
from offline import h100

import jaxot

SHARE = 0.01  # of the mean cost, for reg
OTT_ITERATIONS_IN_A_TURN = 10
MOST_RUN = 20_000  # points. A whole solve is counted by running it on the CPU.
MOST_ASSIGNMENT_WAITS = 400


def ours(x: jax.Array, y: jax.Array, reg: jax.Array) -> jax.Array:
    return jaxot.sinkhorn(jaxot.costs.points(x, y), reg=reg).value


def described(program: Program, iteration: Counts | None, is_run: bool) -> str:
    parts = [] if iteration is None else ["an iteration {:,.0f} and {:.2g}".format(*iteration)]
    parts += ["a solve {:,} and {:,}".format(*program.whole)] if is_run else []
    return "; ".join([*parts, f"{program.temporary_bytes / 1e6:,.0f} MB"])


def within(what: str, counts: Counts, most: Counts) -> None:
    if counts.launches > most.launches or counts.waits > most.waits:
        raise SystemExit(f"{what}: {counts} is over the limit of {most}.")


def compare_clouds(device: Any, what: str, x: np.ndarray, y: np.ndarray, most: Counts) -> None:
    arguments = x, y, np.float32(SHARE * jaxot.costs.points(x, y).mean())
    own = Program(device, ours, *arguments)
    report(f"{what}: jaxot", described(own, own.turn("iterations"), len(x) <= MOST_RUN))
    within(what, own.turn("iterations"), most)
    peer = Program(device, jax.named_scope("iterations")(ott), *arguments)
    iteration = peer.turn("iterations").over(OTT_ITERATIONS_IN_A_TURN)
    # Its hundreds of iterations would take too long on the larger clouds.
    report(f"{what}: OTT-JAX", described(peer, iteration, len(x) <= MOST_RUN // 4))


def count_sparse(device: Any, what: str, cost: jaxot.Cost, a: Any, b: Any) -> None:
    """The cost is closed over, so the program has no loop for entries above the background."""
    reg = 0.05 * float(cost.background)
    program = Program(device, lambda a, b: jaxot.sinkhorn(cost, a, b, reg=reg).value, a, b)
    report(what, described(program, program.turn("iterations"), is_run=True))
    within(what, program.turn("iterations"), Counts(20, 1))


def count_all() -> None:
    device = h100()
    report("each pair of figures", "launches, and waits")
    for n, most in {1024: Counts(20, 1), 4097: Counts(20, 1), 20_000: Counts(300, 16)}.items():
        compare_clouds(device, f"{n:,} colours", *pixels(PHOTOGRAPHS[0], n), most)
    compare_clouds(device, "32,768 colours", *pixels(PHOTOGRAPHS[0], 32_768), Counts(300, 16))
    clouds = (patches(name, 100_000) for name in ("camera", "astronaut"))
    compare_clouds(device, "100,000 patches, 64-D", *clouds, Counts(2000, 16))

    images = (photograph(name, 256).ravel() for name in ("camera", "astronaut"))
    grid = jaxot.costs.grid((256, 256), radius=4)
    count_sparse(device, "256x256 photographs, radius 4", grid, *images)
    near = jaxot.costs.points(*pixels(PHOTOGRAPHS[0], 3000), radius=0.05)
    count_sparse(device, "3,000 colours, radius 0.05", near, *np.full((2, 3000), 1 / 3000, "f"))

    def matched(x: jax.Array, y: jax.Array) -> jax.Array:
        return jaxot.assignment(jaxot.costs.points(x, y)).value

    program = Program(device, matched, *pixels(PHOTOGRAPHS[0], 1024))
    report("the assignment of 1,024 colours", described(program, None, is_run=True))
    if program.whole.waits > MOST_ASSIGNMENT_WAITS:
        raise SystemExit(f"The assignment has more than {MOST_ASSIGNMENT_WAITS} waits.")


def run(plots: Path) -> None:
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        report("not counted", 'install the compiler with `pip install ".[launches]"`')
        return
    in_new_process(count_all)
