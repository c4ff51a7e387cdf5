"""Register two surfaces of 50,000 points each, by gradient descent on the Sinkhorn divergence.

The two are independent samples, so no point has a true partner. The unknown is an affine map.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, save
from tqdm import trange

import jaxot

REG = 0.005
TRUE_MAP = np.float32([[1.2, 0.25, 0], [-0.2, 0.9, 0.15], [0.1, -0.1, 1.1], [0.4, -0.3, 0.2]])


def knot(rng: np.random.Generator, points: int) -> np.ndarray:
    """A tube round a trefoil knot, with a spread of about 1 along each axis."""
    t, turn = rng.uniform(0, 2 * np.pi, (2, points))
    distance = 1.3 + 0.55 * np.cos(3 * t) + 0.2 * np.cos(turn)
    height = 1.2 * np.sin(3 * t) + 0.3 * np.sin(turn)
    return np.float32([distance * np.cos(2 * t), distance * np.sin(2 * t), height]).T


def moved(affine: Any, points: Any) -> jax.Array:
    return points @ affine[:3] + affine[3:]


def main(output: Path, steps: int, points: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    source, target = knot(rng, points), moved(TRUE_MAP, knot(rng, points))
    optimiser = optax.sgd(0.45, momentum=0.4)

    @jax.jit
    def step(affine: jax.Array, state: Any, init: Any) -> Any:
        def loss(affine: jax.Array) -> tuple[jax.Array, jaxot.DivergenceResult]:
            cost = jaxot.costs.points(moved(affine, source), target)
            found = jaxot.sinkhorn_divergence(cost, reg=REG, tol=1e-2, init=init, throw=True)
            return found.value, found

        gradient, found = jax.grad(loss, has_aux=True)(affine)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(affine, updates), state, found

    start = affine = jnp.eye(4, 3)
    state, init, losses = optimiser.init(affine), None, []
    for _ in (bar := trange(steps)):
        affine, state, found = step(affine, state, init)
        # While the surface still moves far, the solver's own coarse start is the better one.
        init = (found.f, found.g) if found.value < 2 * REG else None
        losses.append(float(found.value))
        bar.set_postfix(loss=losses[-1], iterations=int(found.n_iter))

    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    errors = {}
    for axis, (name, guess) in zip(axes, {"start": start, "end": affine}.items(), strict=False):
        errors[name] = float(jnp.linalg.norm(moved(guess - TRUE_MAP, source), axis=1).mean())
        print(f"{name}: points are {errors[name]:.3f} from their true places")
        for cloud, colour in ((target, "0.5"), (moved(guess, source), "C3")):
            axis.scatter(*cloud[:, :2].T, s=3000 / points, color=colour, alpha=0.5, linewidths=0)
        axis.set(aspect="equal", title=f"{name}: mean error {errors[name]:.3f}")
    axes[2].semilogy(losses)
    axes[2].set(xlabel="step", title="Sinkhorn divergence")
    save(figure, output)
    return errors


if __name__ == "__main__":
    main(**command_line(__doc__, "registration.png", steps=12, points=50_000))
