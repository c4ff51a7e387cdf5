"""Train a small network to turn Gaussian noise into scikit-learn's two moons."""

from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, network, new_network, save, train
from sklearn.datasets import make_moons

import jaxot


def main(output: Path, steps: int, batch: int) -> dict[str, np.ndarray]:
    moons = jax.device_put(np.float32(make_moons(5000, noise=0.05, random_state=0)[0]))
    reg = 0.01 * jaxot.costs.points(moons, moons).mean()

    def sample(layers: Any, key: jax.Array, count: int) -> jax.Array:
        return network(layers, jax.random.normal(key, (count, 2)))

    def loss(layers: Any, key: jax.Array) -> jax.Array:
        noise, draw = jax.random.split(key)
        fake, real = sample(layers, noise, batch), jax.random.choice(draw, moons, (batch,))
        return jaxot.sinkhorn_divergence(jaxot.costs.points(fake, real), reg=reg, throw=True).value

    start = new_network([2, 64, 64, 2])
    layers, history = train(
        loss, start, optax.adam(optax.cosine_decay_schedule(0.02, steps)), steps
    )

    stages = {"untrained": start, "trained": layers}
    clouds = {name: np.array(sample(x, jax.random.key(1), 1500)) for name, x in stages.items()}
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    for axis, (name, cloud) in zip(axes, clouds.items(), strict=False):
        axis.scatter(*moons.T, s=3, color="0.7", label="data")
        axis.scatter(*cloud.T, s=3, color="C3", label="samples")
        axis.set(aspect="equal", title=name, xlim=(-1.5, 2.5), ylim=(-1, 1.5))
    axes[0].legend()
    axes[2].semilogy(history)
    axes[2].set(xlabel="step", ylabel="divergence of a batch")
    save(figure, output)
    return clouds | {"data": np.array(moons)}


if __name__ == "__main__":
    main(**command_line(__doc__, "generator.png", steps=1500, batch=512))
