"""Train a classifier of digits that may look at only a few pixels, and let it choose which.

Each pixel has a score, and `soft_top_k` turns the scores into a mask that gradients pass through.
The mask hardens as reg falls. Accuracy is measured with the hard mask, on digits held out.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, network, new_network, save
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxot

FIRST_REG, LAST_REG = 10.0, 0.01
NOISE = 0.3  # added after the mask, so that large weights cannot make up for a faint pixel


def main(output: Path, steps: int, pixels: int) -> dict[str, float]:
    digits = load_digits()
    images, unseen, labels, unseen_labels = train_test_split(
        np.float32(digits.data / 16), digits.target, random_state=0
    )

    def loss(model: Any, key: jax.Array, reg: jax.Array) -> jax.Array:
        mask = jaxot.soft_top_k(model["scores"], pixels, reg=reg)
        seen = mask * images + NOISE * jax.random.normal(key, images.shape)
        logits = network(model["layers"], seen)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def hard_mask(scores: jax.Array) -> jax.Array:
        return jnp.zeros(64).at[jax.lax.top_k(scores, pixels)[1]].set(1)

    def fitted(learns_scores: bool) -> tuple[jax.Array, float]:
        rates = {"scores": optax.adam(0.05 * learns_scores), "layers": optax.adam(0.01)}
        optimiser = optax.partition(rates, {name: name for name in rates})
        regs = jnp.geomspace(FIRST_REG, LAST_REG, steps)

        @jax.jit
        def step(model: Any, state: Any, number: int) -> Any:
            gradient = jax.grad(loss)(model, jax.random.key(number), regs[number])
            updates, state = optimiser.update(gradient, state)
            return optax.apply_updates(model, updates), state

        scores = jax.random.normal(jax.random.key(0), (64,))
        model = {"scores": scores, "layers": new_network([64, 64, 10])}
        state = optimiser.init(model)
        for number in range(steps):
            model, state = step(model, state, number)
        mask = hard_mask(model["scores"])
        guesses = network(model["layers"], mask * unseen).argmax(1)
        return mask, float((guesses == unseen_labels).mean())

    results = {"random": fitted(False), "learned": fitted(True)}
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.8), layout="constrained")
    for axis, (name, (mask, accuracy)) in zip(axes, results.items(), strict=True):
        print(title := f"{pixels} {name} pixels: {accuracy:.0%} right")
        axis.imshow(images.mean(0).reshape(8, 8), cmap="Greys")
        rows, cols = np.nonzero(np.reshape(mask, (8, 8)))
        axis.scatter(cols, rows, s=350, marker="s", facecolors="none", edgecolors="C1", lw=3)
        axis.set(title=title, xticks=[], yticks=[])
    save(figure, output)
    return {name: accuracy for name, (_, accuracy) in results.items()}


if __name__ == "__main__":
    main(**command_line(__doc__, "top_k.png", steps=1000, pixels=8))
