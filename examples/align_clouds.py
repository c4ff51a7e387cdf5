"""Align two samples of the Stanford bunny (through PyGSP) when a fifth of one is outliers.

Truncating the cost caps what an outlier can pay, so it has no pull on the fit.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, save
from jax.scipy.spatial.transform import Rotation
from pygsp import graphs
from tqdm import trange

import jaxot

REG = 0.01
RADII = {"truncated": 0.5, "untruncated": 20.0}


def place(pose: jax.Array, points: Any) -> jax.Array:
    """Rotate by the quaternion (pose[:3], 1), then translate."""
    return Rotation.from_quat(jnp.append(pose[:3], 1)).apply(points) + pose[3:]


def main(output: Path, steps: int, points: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    bunny = rng.permutation(graphs.Bunny().coords)
    bunny = np.float32((bunny - bunny.mean(0)) / np.linalg.norm(bunny.std(0)))
    truth = jnp.array([0.1, -0.15, 0.12, 0.2, -0.1, 0.15])
    source, target = bunny[:points], np.array(place(truth, bunny[points : 2 * points]))
    target[: points // 5] = rng.normal([2.5, 2, 0], 0.3, (points // 5, 3))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @jax.jit
    def step(pose: jax.Array, state: Any, init: Any, radius: float) -> Any:
        def loss(pose: jax.Array) -> tuple[jax.Array, Any]:
            # Room for every pair lets one program serve both radii. Truncated, a fraction would do.
            cost = jaxot.costs.points(
                place(pose, source), target, radius=radius, max_neighbors=points
            )
            sol = jaxot.sinkhorn(cost, reg=REG, tol=1e-2, init=init)
            return sol.value, ((sol.f, sol.g), sol.status)

        gradient, (init, status) = jax.grad(loss, has_aux=True)(pose)
        updates, state = optimiser.update(gradient, state)
        return pose + updates, state, init, status

    def misplacement(pose: jax.Array) -> float:
        return float(jnp.linalg.norm(place(pose, source) - place(truth, source), axis=1).mean())

    poses = {"start": jnp.zeros(6)}
    for name, radius in RADII.items():
        pose, state, init = poses["start"], optimiser.init(poses["start"]), (jnp.zeros(points),) * 2
        for _ in trange(steps, desc=name):
            pose, state, init, status = step(pose, state, init, radius)
            if status != jaxot.Status.CONVERGED:
                raise RuntimeError(jaxot.Status(status).advice)
        poses[name] = pose

    figure, axes = plt.subplots(
        1, 3, figsize=(12, 4), sharex=True, sharey=True, layout="constrained"
    )
    errors = {name: misplacement(pose) for name, pose in poses.items()}
    for axis, (name, pose) in zip(axes, poses.items(), strict=True):
        print(f"{name}: mean error {errors[name]:.3f} of the bunny's RMS radius")
        axis.scatter(*target[:, :2].T, s=5, color="0.5", label="target, with outliers")
        axis.scatter(*place(pose, source)[:, :2].T, s=5, color="C3", label="source")
        axis.set(aspect="equal", title=f"{name}: mean error {errors[name]:.2f}")
    axes[0].legend()
    save(figure, output)
    return errors


if __name__ == "__main__":
    main(**command_line(__doc__, "alignment.png", steps=100, points=500))
