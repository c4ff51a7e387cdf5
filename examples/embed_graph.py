"""Learn points in the plane whose distances are a graph's, by descending Gromov-Wasserstein.

No point is told which node it stands for: the plan decides that anew in each step. The graph is
PyGSP's Minnesota road network, and there are far fewer points than nodes.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, minnesota, save
from tqdm import trange

import jaxot

REG = 0.02


def main(output: Path, steps: int, points: int, nodes: int) -> dict[str, float]:
    (places, roads), rng = minnesota(), np.random.default_rng(0)
    paths = np.asarray(jaxot.costs.graph(roads).todense())
    chosen = rng.choice(np.flatnonzero(paths[0] < np.inf), nodes, replace=False)
    paths = paths[np.ix_(chosen, chosen)]
    structure = jaxot.costs.dense(paths / paths.mean())
    optimiser = optax.adam(optax.cosine_decay_schedule(0.08, steps))

    @jax.jit
    def step(x: jax.Array, state: Any, init: Any) -> Any:
        def loss(x: jax.Array) -> tuple[jax.Array, Any]:
            own = jaxot.costs.points(x, x, p=1)
            res = jaxot.gromov_wasserstein(own, structure, reg=REG, init=init, tol=0.01, throw=True)
            return res.value, (res.distortion, res.plan.todense())

        gradient, (distortion, plan) = jax.grad(loss, has_aux=True)(x)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(x, updates), state, plan, distortion

    x = jnp.float32(0.3 * rng.normal(size=(points, 2)))
    plan = np.full((points, nodes), 1 / (points * nodes), np.float32)
    state, history = optimiser.init(x), []
    for _ in trange(steps):
        x, state, plan, distortion = step(x, state, plan)
        history.append(float(distortion))
    print(f"the distortion fell from {history[0]:.3f} to {history[-1]:.3f}")

    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    colour = places[chosen, 1]
    axes[0].scatter(*places[chosen].T, c=colour, s=8)
    axes[0].set(title="junctions, coloured by latitude", aspect="equal")
    axes[1].scatter(*x.T, c=points * (plan @ colour), s=25)
    axes[1].set(title="learned, coloured through the plan", aspect="equal")
    axes[2].semilogy(history)
    axes[2].set(xlabel="step", title="distortion")
    save(figure, output)
    return {"start": history[0], "end": history[-1]}


if __name__ == "__main__":
    main(**command_line(__doc__, "embedding.png", steps=80, points=150, nodes=500))
