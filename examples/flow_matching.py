"""Flow matching with minibatches paired by the optimal assignment, which straightens the flow."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, network, new_network, save, train
from sklearn.datasets import make_moons

import jaxot

MOONS = np.float32(2 * make_moons(4000, noise=0.05, random_state=0)[0] - [1, 0.5])


def velocity(layers: Any, x: jax.Array, t: Any) -> jax.Array:
    return network(layers, jnp.hstack([x, jnp.broadcast_to(t, (len(x), 1))]))


def main(output: Path, steps: int, batch: int) -> dict[str, float]:
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    detours = {}
    for axis, name in zip(axes, ("independent", "paired"), strict=True):

        def loss(layers: Any, key: jax.Array, paired: bool = name == "paired") -> jax.Array:
            keys = jax.random.split(key, 3)
            x, y = (
                jax.random.normal(keys[0], (batch, 2)),
                jax.random.choice(keys[1], MOONS, (batch,)),
            )
            if paired:
                y = y[jaxot.assignment(jaxot.costs.points(x, y)).col_of_row]
            t = jax.random.uniform(keys[2], (batch, 1))
            return jnp.square(velocity(layers, x + t * (y - x), t) - (y - x)).mean()

        layers, _ = train(loss, new_network([3, 64, 64, 2]), optax.adam(3e-3), steps)
        paths = [np.float32(np.random.default_rng(0).normal(size=(300, 2)))]
        for t in np.arange(30, dtype=np.float32) / 30:
            paths.append(paths[-1] + np.asarray(jax.jit(velocity)(layers, paths[-1], t)) / 30)
        length = np.linalg.norm(np.diff(paths, axis=0), axis=2).sum(0).mean()
        detours[name] = float(length / np.linalg.norm(paths[-1] - paths[0], axis=1).mean())
        print(f"{name}: paths are {detours[name]:.2f} times as long as straight ones")
        axis.plot(*np.transpose(paths, (2, 0, 1)), color="grey", linewidth=0.4)
        axis.scatter(*paths[-1].T, s=8, zorder=2)
        axis.set(title=f"{name} batches", aspect="equal", xticks=[], yticks=[])
    save(figure, output)
    return detours


if __name__ == "__main__":
    main(**command_line(__doc__, "flow_matching.png", steps=3000, batch=256))
