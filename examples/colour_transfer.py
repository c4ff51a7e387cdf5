"""Give one photograph the colours of another.

A small network maps colours to colours. It is trained so that the mapped pixels have the target's
distribution, with the Sinkhorn divergence as the loss, and is then applied to every pixel.
"""

from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import colours, command_line, network, new_network, save, train

import jaxot

REG = 0.003
# The price of changing a colour, which picks the gentlest map among those that fit.
RESTRAINT = 0.02


def recolour(layers: Any, pixels: jax.Array) -> jax.Array:
    return pixels + 0.2 * network(layers, 4 * (pixels - 0.5))


def main(output: Path, steps: int, batch: int) -> dict[str, np.ndarray]:
    source, target = colours("coffee"), colours("astronaut")
    palettes = [jax.device_put(image.reshape(-1, 3)) for image in (source, target)]

    def loss(layers: Any, key: jax.Array) -> jax.Array:
        x, y = map(jax.random.choice, jax.random.split(key), palettes, [(batch,)] * 2)
        cost = jaxot.costs.points(moved := recolour(layers, x), y)
        divergence = jaxot.sinkhorn_divergence(cost, reg=REG, throw=True).value
        return divergence + RESTRAINT * ((moved - x) ** 2).sum(1).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, steps))
    layers, _ = train(loss, new_network([3, 32, 32, 3]), optimiser, steps)
    result = np.clip(recolour(layers, palettes[0]), 0, 1).reshape(source.shape)

    images = {"source": source, "recoloured": result, "target": target}
    figure, axes = plt.subplots(2, 3, figsize=(10, 5), layout="constrained")
    for (top, bottom), (name, image) in zip(axes.T, images.items(), strict=True):
        top.imshow(image[::2, ::2])
        top.set(title=name, xticks=[], yticks=[])
        some = image.reshape(-1, 3)[::151]
        bottom.scatter(some[:, 0], some[:, 2], c=some, s=6)
        bottom.set(xlabel="red", ylabel="blue", xlim=(0, 1), ylim=(0, 1), facecolor="0.85")
    save(figure, output)
    return images


if __name__ == "__main__":
    main(**command_line(__doc__, "colour_transfer.png", steps=400, batch=512))
