"""Recover road distances in Minnesota from nothing but counts of trips between junctions.

The network is real. The trips are simulated from its true distances, so the fit can be scored.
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

RADIUS, REG, TRIPS = 20.0, 2.0, 200_000_000


def main(output: Path, steps: int) -> dict[str, float]:
    places, roads = minnesota()
    truth = jaxot.costs.graph(roads, radius=RADIUS)
    rows, cols, rng = np.asarray(truth.rows), np.asarray(truth.cols), np.random.default_rng(0)
    plan = jaxot.sinkhorn(truth, reg=REG).plan
    observed = jnp.float32(rng.poisson(TRIPS * np.asarray(plan.entries)) / TRIPS)

    # Adding a constant to a row or a column changes no plan. One length for each unordered pair,
    # and zero on the diagonal, removes that freedom.
    pairs, pair = np.unique(
        np.minimum(rows, cols) * len(places) + np.maximum(rows, cols), return_inverse=True
    )

    def values(lengths: jax.Array) -> jax.Array:
        return jnp.where(rows == cols, 0, lengths[pair])

    def negative_log_likelihood(lengths: jax.Array, init: Any) -> tuple[jax.Array, Any]:
        """Up to a constant. Its gradient is the observed flow less the predicted one."""
        sol = jaxot.sinkhorn(truth.with_values(values(lengths)), reg=REG, tol=1e-4, init=init)
        return observed @ values(lengths) - sol.value, ((sol.f, sol.g), sol.status)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.6, steps), b1=0.7, b2=0.8, eps=1e-12)

    @jax.jit
    def step(lengths: jax.Array, state: Any, init: Any) -> Any:
        gradient, (init, status) = jax.grad(negative_log_likelihood, has_aux=True)(lengths, init)
        updates, state = optimiser.update(gradient, state)
        return lengths + updates, state, init, status

    lengths = jnp.full(len(pairs), RADIUS / 2, jnp.float32)
    state, init, errors = optimiser.init(lengths), (jnp.zeros(len(places)),) * 2, []
    for _ in trange(steps, desc="fitting"):
        errors.append(float(jnp.abs(values(lengths) - truth.values).mean()))
        lengths, state, init, status = step(lengths, state, init)
        if status != jaxot.Status.CONVERGED:
            raise RuntimeError(jaxot.Status(status).advice)
    print(f"{len(pairs):,} lengths: mean error {errors[0]:.2f} km, then {errors[-1]:.2f} km")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(errors)
    left.set(xlabel="step", ylabel="mean error (km)")
    right.scatter(truth.values, values(lengths), s=1, alpha=0.2)
    right.set(xlabel="true road distance (km)", ylabel="learned cost (km)")
    save(figure, output)
    return {"start": errors[0], "end": errors[-1]}


if __name__ == "__main__":
    main(**command_line(__doc__, "learned_costs.png", steps=200))
