"""`approx_ot` on a truncated cost, against exact solvers. Two carry the background in a hub."""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ot
import scipy.sparse
import wnet
from common import save
from harness import BACKGROUND, RADIUS, agree, photographs, report, seconds, timed
from ortools.graph.python import min_cost_flow

import jaxot

ACCURACY = 1e-3 * BACKGROUND
UNITS = 10**9  # of mass, for the solver that needs integers


def hub_arcs(cost: jaxot.Cost, hub_tail: int, hub_head: int, offset: int) -> tuple[np.ndarray, ...]:
    points = np.arange(cost.shape[0])
    tails = np.r_[cost.rows, points, np.full_like(points, hub_tail)]
    heads = np.r_[cost.cols + offset, np.full_like(points, hub_head), points + offset]
    return tails, heads, np.r_[cost.values, np.full(len(points), BACKGROUND), np.zeros(len(points))]


def pot(cost: jaxot.Cost, a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    n = len(a)
    tails, heads, prices = hub_arcs(cost, n, n, 0)
    matrix = scipy.sparse.coo_array((np.r_[prices, 0], (np.r_[tails, n], np.r_[heads, n])))
    return timed(lambda: ot.emd2(np.r_[a, 1], np.r_[b, 1], matrix, numItermax=10**10), 1, False)


def or_tools(cost: jaxot.Cost, a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    n, flow = len(a), min_cost_flow.SimpleMinCostFlow()
    tails, heads, prices = hub_arcs(cost, 2 * n, 2 * n, n)
    supply, demand = (
        np.diff(np.round(np.r_[0, x.cumsum()] * UNITS)).astype(np.int64) for x in (a, b)
    )
    capacities = np.r_[supply, np.zeros(n, int), UNITS][tails].clip(
        max=np.r_[np.zeros(n, int), demand, UNITS][heads]
    )
    flow.add_arcs_with_capacity_and_unit_cost(
        tails, heads, capacities, prices.round().astype(np.int64)
    )
    flow.set_nodes_supplies(np.arange(2 * n), np.r_[supply, -demand])
    return timed(flow.solve, 1, False)[0], flow.optimal_cost() / UNITS


def truncated_simplex(cost: jaxot.Cost, a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    side = math.isqrt(len(a))
    pixels = np.indices((side, side), float).reshape(2, -1)
    given = *(wnet.Distribution(pixels, x) for x in (a, b)), wnet.wnet_cpp.DistanceMetric.L2
    return timed(lambda: wnet.TruncatedWassersteinDistance(*given, RADIUS, p=2) ** 2, 1, False)


PEERS = {"wnet": truncated_simplex, "POT": pot, "OR-Tools": or_tools}


def run(plots: Path) -> None:
    times: dict[str, dict[int, float]] = {name: {} for name in ("jaxot", *PEERS)}
    for size in (32, 64, 128, 256, 512):
        cost, a, b = photographs(size)
        time, res = timed(
            lambda x=(cost, a, b): jaxot.approx_ot(*x, accuracy=ACCURACY), 3 if size < 512 else 1
        )
        times["jaxot"][size], line = time, f"{seconds(time)}, {res.n_iter:,} iterations"
        if size < 512:
            a, b = (np.float64(x) / np.float64(x).sum() for x in (a, b))
            for name, peer in PEERS.items():
                times[name][size], exact = peer(cost, a, b)
                agree(
                    name,
                    (res.value + res.lower_bound) / 2,
                    exact,
                    (res.value - res.lower_bound) / 2 + 1e-5,
                )
                line += f"; {name} {seconds(times[name][size])}"
            line += f": {min(times[name][size] for name in PEERS) / time:.1f}x"
        report(f"`approx_ot`, {size}x{size}", line)

    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, by_size in times.items():
        axis.loglog(np.square(list(by_size)), list(by_size.values()), "o-", label=name)
    axis.set(
        xlabel="pixels", ylabel="seconds", title="jaxot to 0.1% of the background; the others exact"
    )
    axis.legend()
    save(figure, plots / "exact_peers.png")
