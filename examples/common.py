"""What the examples share: data, a small network, their command line, and saving a figure."""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.sparse
from skimage import color, data, transform
from tqdm import trange

plt.switch_backend("agg")


def photograph(name: str, size: int) -> np.ndarray:
    """One of scikit-image's photographs as a size x size histogram of brightness."""
    image = getattr(data, name)()
    grey = color.rgb2gray(image) if image.ndim == 3 else image / 255
    resized = transform.resize(grey, (size, size), anti_aliasing=True)
    return (resized / resized.sum()).astype(np.float32)


def shapes(size: int) -> np.ndarray:
    """A horse, a ring, a cross and two discs, as size x size histograms."""
    y, x = np.indices((size, size)) / (size - 1) * 2 - 1
    horse, radius = transform.resize(~data.horse(), (size, size)), np.hypot(x, y)
    cross = (np.minimum(abs(x), abs(y)) < 0.15) & (np.maximum(abs(x), abs(y)) < 0.8)
    discs = np.hypot(abs(x + y) / 2**0.5 - 0.7, (x - y) / 2**0.5) < 0.3
    images = np.float32([horse, abs(radius - 0.7) < 0.12, cross, discs])
    return images / images.sum((1, 2), keepdims=True)


def colours(name: str) -> np.ndarray:
    """One of scikit-image's colour photographs, with values in [0, 1]."""
    return np.float32(getattr(data, name)() / 255)


def patches(name: str, count: int, side: int = 8) -> np.ndarray:
    """Squares from random places of a photograph, as points in `side ** 2` dimensions."""
    grey = photograph(name, 512) * 512**2
    rows, cols = np.random.default_rng(0).integers(len(grey) - side + 1, size=(2, count))
    windows = np.lib.stride_tricks.sliding_window_view(grey, (side, side))
    return windows[rows, cols].reshape(count, -1)


def minnesota() -> tuple[np.ndarray, scipy.sparse.coo_array]:
    """The junctions of PyGSP's Minnesota road network in km, and the roads' lengths."""
    from pygsp import graphs

    network = graphs.Minnesota()
    km_per_degree = 111.2 * np.array([np.cos(np.radians(46)), 1])
    places = (network.coords - network.coords.min(0)) * km_per_degree
    links = network.W.tocoo()
    lengths = np.linalg.norm(places[links.row] - places[links.col], axis=1)
    return places, scipy.sparse.coo_array((lengths, (links.row, links.col)), links.shape)


def new_network(widths: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    return [
        (np.float32(rng.normal(size=(n, m)) / n**0.5), np.zeros(m, np.float32))
        for n, m in itertools.pairwise(widths)
    ]


def network(layers: Any, x: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = jax.nn.gelu(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def train(loss: Callable[..., jax.Array], layers: Any, optimiser: Any, steps: int) -> Any:
    """Minimise `loss(layers, key)`. Returns the layers, and the loss at each step."""

    @jax.jit
    def step(layers: Any, state: Any, number: int) -> Any:
        value, gradient = jax.value_and_grad(loss)(layers, jax.random.key(number))
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(layers, updates), state, value

    state, history = optimiser.init(layers), []
    for number in trange(steps):
        layers, state, value = step(layers, state, number)
        history.append(float(value))
    return layers, history


def command_line(description: str | None, output: str, **sizes: int) -> dict[str, Any]:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path(output), help="the figure to save")
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    return vars(parser.parse_args())


def save(figure: Any, output: Path) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    print(f"saved {output}")
