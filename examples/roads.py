"""Move supply to demand over the Minnesota road network, where long hauls have a flat price."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, minnesota, save
from matplotlib.collections import LineCollection

import jaxot


def main(output: Path, radius: int) -> dict[str, float]:
    places, roads = minnesota()
    cost = jaxot.costs.graph(roads, radius=radius)
    # The weights are made up: 60 equal depots, and equal demand at every junction.
    supply = np.zeros(len(places))
    supply[np.random.default_rng(0).choice(len(places), 60, replace=False)] = 1 / 60

    res = jaxot.approx_ot(cost, supply, accuracy=0.002 * radius)
    flows, far = np.asarray(res.plan.entries), float(res.plan.background_mass)
    print(f"{len(places):,} junctions, {cost.nse:,} pairs within {radius} km by road")
    print(f"{res.lower_bound:.2f} km <= mean haul, capped at {radius} km <= {res.value:.2f} km")
    print(f"{far:.1%} of the demand is served from beyond the cap")

    rows, cols = np.asarray(cost.rows), np.asarray(cost.cols)
    served = np.bincount(cols, flows, len(places)) * len(places)
    used = flows > 0.3 / len(places)
    figure, axis = plt.subplots(figsize=(7, 7.5), layout="constrained")
    axis.add_collection(
        LineCollection(places[np.c_[roads.row, roads.col]], color="0.8", linewidth=0.6)
    )
    axis.add_collection(
        LineCollection(places[np.c_[rows[used], cols[used]]], color="C0", linewidth=0.4)
    )
    axis.scatter(
        *places[served < 0.5].T, s=6, color="C3", label=f"demand served from {radius} km or more"
    )
    axis.scatter(*places[supply > 0].T, s=22, color="black", label="depot", zorder=3)
    axis.set(aspect="equal", xlabel="km", ylabel="km", title="Which depot serves which junction")
    axis.legend()
    save(figure, output)
    return {"lower": float(res.lower_bound), "upper": float(res.value), "far": far}


if __name__ == "__main__":
    main(**command_line(__doc__, "roads.png", radius=60))
