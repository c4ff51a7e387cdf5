"""What the examples share: data, their command line, and saving a figure."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from skimage import color, data, transform

plt.switch_backend("agg")


def photograph(name: str, size: int) -> np.ndarray:
    """One of scikit-image's photographs as a size x size histogram of brightness."""
    image = getattr(data, name)()
    grey = color.rgb2gray(image) if image.ndim == 3 else image / 255
    resized = transform.resize(grey, (size, size), anti_aliasing=True)
    return (resized / resized.sum()).astype(np.float32)


def minnesota() -> tuple[np.ndarray, scipy.sparse.coo_array]:
    """The junctions of PyGSP's Minnesota road network in km, and the roads' lengths."""
    from pygsp import graphs

    network = graphs.Minnesota()
    km_per_degree = 111.2 * np.array([np.cos(np.radians(46)), 1])
    places = (network.coords - network.coords.min(0)) * km_per_degree
    links = network.W.tocoo()
    lengths = np.linalg.norm(places[links.row] - places[links.col], axis=1)
    return places, scipy.sparse.coo_array((lengths, (links.row, links.col)), links.shape)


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
