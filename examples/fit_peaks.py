"""Fit the positions of narrow peaks from a displaced start, with stray peaks in the data.

Each loss gets the best of its settings and step sizes on ten problems, and is scored on others.
A fit succeeds if every peak ends within one bin of its true place.
"""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, save

import jaxot

BINS, PEAKS, STRAYS, DISPLACEMENT = np.arange(200, dtype=np.float32), 4, 3, 15
RATES = (0.3, 1.0)


def spectrum(places: jax.Array, heights: Any = 1.0, width: Any = 1.0) -> jax.Array:
    bumps = jnp.exp(-0.5 * ((BINS[:, None] - places[None]) / width) ** 2)
    return (heights * bumps).sum(1) / (width * np.sqrt(2 * np.pi))


def problem(seed: int) -> tuple[np.ndarray, ...]:
    """The start, the data and the truth. Each true peak has mass 1, and a stray one less."""
    rng = np.random.default_rng(seed)
    truth = np.linspace(34, 166, PEAKS) + rng.uniform(-6, 6, PEAKS)
    places = np.r_[truth, rng.uniform(5, 195, STRAYS)]
    data = spectrum(places, np.r_[np.ones(PEAKS), rng.uniform(0.2, 0.5, STRAYS)])
    start = truth + rng.uniform(-DISPLACEMENT, DISPLACEMENT, PEAKS)
    return tuple(np.float32(x) for x in (start, data, truth))


def blurred(places: jax.Array, data: jax.Array, setting: jax.Array, done: jax.Array) -> jax.Array:
    width = setting[0] + (setting[1] - setting[0]) * done
    blur = jax.nn.softmax(-0.5 * ((BINS[:, None] - BINS[None]) / width) ** 2)
    return jnp.square(blur @ (spectrum(places) - data)).sum()


def transport(places: jax.Array, data: jax.Array, setting: jax.Array, _: Any, **how: Any) -> Any:
    p, blur = setting
    cost = jaxot.costs.dense(((places[:, None] - BINS[None]) ** 2 + 1e-4) ** (p / 2))
    return jaxot.sinkhorn(cost, jnp.ones(PEAKS), data, reg=blur**p, tol=1e-2, **how).value


POWERS_AND_BLURS = list(itertools.product((1, 2), (1, 4)))
LOSSES: dict[str, tuple[Callable[..., jax.Array], Any]] = {
    "L2": (lambda places, data, *_: jnp.square(spectrum(places) - data).sum(), [(0, 0)]),
    "blurred L2": (blurred, [(x, end) for x in (3, 6, 12) for end in (x, 0.5)]),
    "untruncated OT": (functools.partial(transport, normalize=True), POWERS_AND_BLURS),
    "partial OT": (functools.partial(transport, mass=PEAKS), POWERS_AND_BLURS),
}


def fit(loss: Any, steps: int, setting: Any, rate: Any, start: Any, data: Any) -> jax.Array:
    optimiser = optax.adam(lambda k: rate * (1 - k / steps))

    def step(carry: Any, done: jax.Array) -> Any:
        places, state = carry
        updates, state = optimiser.update(jax.grad(loss)(places, data, setting, done), state)
        return (optax.apply_updates(places, updates), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), jnp.linspace(0, 1, steps))[0][0]


def main(output: Path, seeds: int, steps: int, tuning: int) -> dict[str, float]:
    problems = [problem(seed) for seed in range(seeds + tuning)]
    figure, axes = plt.subplots(len(LOSSES), figsize=(9, 6), sharex=True, layout="constrained")
    rates = {}
    for axis, (name, (loss, settings)) in zip(axes, LOSSES.items(), strict=True):
        run = jax.jit(functools.partial(fit, loss, steps))

        def score(choice: Any, some: Any, run: Any = run) -> float:
            ends = [run(np.float32(choice[0]), choice[1], *own[:2]) - own[2] for own in some]
            return float(np.mean(np.abs(ends).max(1) < 1))

        best = max(itertools.product(settings, RATES), key=lambda x: score(x, problems[seeds:]))
        rates[name] = score(best, problems[:seeds])
        print(f"{name:15} {rates[name]:4.0%} of {seeds}, with {best[0]} and a rate of {best[1]}")
        start, data, _ = problems[0]
        axis.fill_between(BINS, data, color="lightgrey", label="data")
        axis.plot(start, 0 * start, "k^", label="start")
        axis.plot(BINS, spectrum(run(np.float32(best[0]), best[1], start, data)), label="fit")
        axis.set(title=f"{name}: {rates[name]:.0%} succeed", yticks=[])
    axes[0].legend(loc="upper right")
    save(figure, output)
    return rates


if __name__ == "__main__":
    main(**command_line(__doc__, "peaks.png", seeds=50, steps=120, tuning=10))
