"""Morphing one shape into another, by barycenters whose weights slide."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save, shapes

import jaxot


def main(output: Path, size: int) -> np.ndarray:
    ends = shapes(size)[:2]
    cost, shares = jaxot.costs.grid((size, size)), np.linspace(0, 1, 7)
    frames = [jaxot.barycenter(cost, ends, [1 - t, t], reg=2.0).histogram for t in shares]
    figure, axes = plt.subplots(2, len(shares), figsize=(11, 3.5), layout="constrained")
    for column, t, frame in zip(axes.T, shares, frames, strict=True):
        for axis, image in zip(column, (frame, (1 - t) * ends[0] + t * ends[1]), strict=True):
            axis.imshow(image, cmap="gray_r", vmin=0, vmax=ends.max())
            axis.set(xticks=[], yticks=[])
    axes[0, 0].set_ylabel("barycenter")
    axes[1, 0].set_ylabel("plain mean")
    save(figure, output)
    return np.array(frames)


if __name__ == "__main__":
    main(**command_line(__doc__, "morph.png", size=96))
