"""The true Wasserstein distance between two photographs: its bracket closing, and its map."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, photograph, save

import jaxot


def main(output: Path, size: int) -> dict[str, float]:
    a, b = photograph("camera", size), photograph("coffee", size)
    cost = jaxot.costs.grid(a.shape)
    res = jaxot.approx_ot(cost, a, b, relative_accuracy=1e-3, progress=True)
    print(f"{res.lower_bound:.2f} <= squared distance <= {res.value:.2f} pixels^2")

    # A run that is cut short still proves its bracket.
    limits = np.unique(np.geomspace(4, int(res.n_iter), 9).round().astype(int))
    with warnings.catch_warnings(action="ignore", category=jaxot.ConvergenceWarning):
        runs = [jaxot.approx_ot(cost, a, b, relative_accuracy=1e-3, max_iter=k) for k in limits]
    lower, upper = np.array([(run.lower_bound, run.value) for run in runs]).T

    pixels = np.indices(a.shape, np.float32).reshape(2, -1).T
    rows, cols = np.asarray(res.plan @ pixels).T.reshape(2, *a.shape) / a
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    lines = np.linspace(0, size - 1, min(size, 25)).astype(int)
    for axis, image, (y, x), title in (
        (axes[0], a, np.indices(a.shape), "A mesh on one photograph"),
        (axes[1], b, (rows, cols), "Where the plan carries it"),
    ):
        axis.imshow(image, cmap="gray")
        for along in ((x[lines].T, y[lines].T), (x[:, lines], y[:, lines])):
            axis.plot(*along, color="tab:orange", linewidth=0.7)
        axis.set(title=title, xticks=[], yticks=[])
    axes[2].fill_between(limits, lower, upper, alpha=0.2)
    axes[2].semilogx(limits, upper, "o-", label="a feasible plan")
    axes[2].semilogx(limits, lower, "o-", label="feasible potentials")
    axes[2].set(title="The bracket closes", xlabel="max_iter", ylabel="squared distance")
    axes[2].set_ylim(0, 2.5 * upper[-1])
    axes[2].legend()
    save(figure, output)
    return {"lower": float(res.lower_bound), "upper": float(res.value)}


if __name__ == "__main__":
    main(**command_line(__doc__, "wasserstein.png", size=256))
