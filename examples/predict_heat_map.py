"""Train a network to predict where the ink lies in the lower half of a handwritten digit.

The same network is trained with three losses, and each is scored on held-out digits by all three
measures. The data are scikit-learn's digits (Alpaydin and Kaynak, UCI).
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, save
from sklearn.datasets import load_digits
from tqdm import trange

import jaxot

HALF = (4, 8)
COST = jaxot.costs.grid(HALF, radius=3, p=1)
Loss = Callable[[jax.Array, jax.Array], jax.Array]


def transport_loss(logits: jax.Array, target: jax.Array) -> jax.Array:
    divergence = jaxot.sinkhorn_divergence(COST, jax.nn.softmax(logits), target, reg=0.2)
    return jnp.where(divergence.converged, divergence.value, 0)


LOSSES: dict[str, Loss] = {
    "transport": transport_loss,
    "cross-entropy": optax.softmax_cross_entropy,
    "L2": lambda logits, target: jnp.square(jax.nn.softmax(logits) - target).sum(),
}


def network(layers: Any, x: jax.Array) -> jax.Array:
    (w1, b1), (w2, b2) = layers
    return jax.nn.relu(x @ w1 + b1) @ w2 + b2


def train(name: str, layers: Any, inputs: np.ndarray, targets: np.ndarray, steps: int) -> Any:
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    @jax.jit
    def step(layers: Any, state: Any, x: jax.Array, y: jax.Array) -> Any:
        gradient = jax.grad(lambda layers: jax.vmap(LOSSES[name])(network(layers, x), y).mean())(
            layers
        )
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(layers, updates), state

    state, rng = optimiser.init(layers), np.random.default_rng(1)
    for _ in trange(steps, desc=name):
        batch = rng.choice(len(inputs), 64, replace=False)
        layers, state = jax.block_until_ready(step(layers, state, inputs[batch], targets[batch]))
    return layers


@jax.jit
def scores(logits: jax.Array, targets: jax.Array) -> dict[str, jax.Array]:
    exact = jax.vmap(lambda a, b: jaxot.approx_ot(COST, a, b, accuracy=2e-3))(
        jax.nn.softmax(logits), targets
    )
    others = {
        name: jax.vmap(LOSSES[name])(logits, targets).mean() for name in ("cross-entropy", "L2")
    }
    return {"transport": jnp.where(exact.converged, exact.value, jnp.nan).mean(), **others}


def main(output: Path, steps: int, held_out: int = 300) -> dict[str, dict[str, float]]:
    rng = np.random.default_rng(0)
    upper, lower = np.split(rng.permutation(load_digits().data).astype(np.float32), 2, axis=1)
    inputs, targets = upper / 16, lower / lower.sum(1, keepdims=True)
    start = [
        (jnp.float32(rng.normal(0, n**-0.5, (n, m))), jnp.zeros(m)) for n, m in ((32, 64), (64, 32))
    ]
    models = {"untrained": start} | {
        name: train(name, start, inputs[held_out:], targets[held_out:], steps) for name in LOSSES
    }

    figure, axes = plt.subplots(4, 10, figsize=(10, 4.8), layout="constrained")
    results, shown = {}, {"truth": targets[:10]}
    print(f"{'trained with':15}" + "".join(f"{name:>15}" for name in LOSSES))
    for name, layers in models.items():
        logits = network(layers, inputs[:held_out])
        results[name] = {key: float(x) for key, x in scores(logits, targets[:held_out]).items()}
        print(f"{name:15}" + "".join(f"{results[name][key]:15.4f}" for key in LOSSES))
        if name in LOSSES:
            shown[name] = jax.nn.softmax(logits[:10])
    for row, (name, maps) in zip(axes, shown.items(), strict=True):
        row[0].set_ylabel(name)
        for axis, top, heat, ink in zip(row, upper, maps, lower.sum(1), strict=False):
            axis.imshow(np.r_[top, heat * ink].reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
            axis.set(xticks=[], yticks=[])
    figure.suptitle("Held-out digits: the upper half is given, the lower half predicted")
    save(figure, output)
    return results


if __name__ == "__main__":
    main(**command_line(__doc__, "heat_map.png", steps=1500))
