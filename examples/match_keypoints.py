"""Train a small matcher between the corners of a stereo pair, through a layer of Sinkhorn steps.

The photographs and their true disparities are from Scharstein et al.'s Middlebury 2014 data set, as
scikit-image ships them. The matcher learns on the top half, and is scored on the bottom half. A
corner that the other photograph lacks belongs in a dustbin, as in Sarlin et al.'s SuperGlue.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import command_line, network, new_network, save, train
from skimage import color, data, feature

import jaxot

REACH = 6  # of a patch, in pixels from its centre
SAME_PLACE = 3  # pixels, within which two corners count as one point of the scene
SINKHORN_STEPS, REG = 20, 0.1


class Corners(NamedTuple):
    places: np.ndarray  # (n, 2): row and column
    patches: np.ndarray  # (n, numbers)


def corners(image: np.ndarray, rows: slice, count: int) -> Corners:
    response = feature.corner_shi_tomasi(color.rgb2gray(image))
    places = feature.peak_local_max(response[rows], 3, exclude_border=REACH, num_peaks=count)
    places = places + np.array([rows.start, 0])
    windows = np.lib.stride_tricks.sliding_window_view(image / 255, (2 * REACH + 1,) * 2, (0, 1))
    patches = windows[tuple((places - REACH).T)].reshape(len(places), -1)
    return Corners(places, np.float32(patches - patches.mean(1, keepdims=True)))


def true_partners(left: Corners, right: Corners, disparity: np.ndarray) -> list[np.ndarray]:
    """For each side's corners, the partner's index, or one past the last for the dustbin."""
    moved = left.places - np.outer(
        np.nan_to_num(disparity[tuple(left.places.T)], posinf=1e4), [0, 1]
    )
    gaps = np.linalg.norm(moved[:, None] - right.places[None], axis=2)
    is_match = (gaps <= SAME_PLACE) & (gaps == gaps.min(0)) & (gaps == gaps.min(1, keepdims=True))
    return [np.where(x.any(1), x.argmax(1), x.shape[1]) for x in (is_match, is_match.T)]


def matching(model: Any, left: jax.Array, right: jax.Array) -> jaxot.Plan:
    """Each corner has a weight of 1, and each dustbin has room for all of the other side."""
    (n, m), (layers, dustbin_cost) = (len(left), len(right)), model
    between = jaxot.costs.cosine(network(layers, left), network(layers, right)).todense()
    cost = jaxot.costs.dense(jnp.pad(between, (0, 1), constant_values=dustbin_cost))
    a, b = np.append(np.ones(n), m), np.append(np.ones(m), n)
    return jaxot.sinkhorn_steps(cost, a, b, reg=REG, steps=SINKHORN_STEPS).plan


def main(output: Path, steps: int, keypoints: int) -> dict[str, float]:
    *images, disparity = data.stereo_motorcycle()
    height = len(disparity)
    halves = slice(0, height // 2), slice(height // 2, height)
    learned, scored = ([corners(image, rows, keypoints) for image in images] for rows in halves)
    of_left, of_right = true_partners(*learned, disparity)

    def loss(model: Any, key: jax.Array) -> jax.Array:
        """The negative log-likelihood of the true partners. Noise keeps it from memorising."""
        patches = [
            side.patches + 0.05 * jax.random.normal(k, side.patches.shape)
            for side, k in zip(learned, jax.random.split(key), strict=True)
        ]
        plan = matching(model, *patches)
        by_row = plan.log_at(np.arange(len(of_left)), of_left)
        return -(by_row.mean() + plan.log_at(of_right, np.arange(len(of_right))).mean()) / 2

    (left, right), truth = scored, true_partners(*scored, disparity)[0]

    @jax.jit
    def partners(model: Any) -> jax.Array:
        return matching(model, left.patches, right.patches).rows_at(np.arange(len(truth))).argmax(1)

    start = new_network([left.patches.shape[1], 32]), jnp.float32(0.5)
    model, history = train(loss, start, optax.adam(3e-3), steps)
    before, after = (np.asarray(partners(x)) for x in (start, model))
    rates = {"start": float((before == truth).mean()), "end": float((after == truth).mean())}
    rates["dustbin"] = float((truth == len(right.places)).mean())
    print("right on {start:.0%} of the unseen corners, then {end:.0%}".format(**rates))
    print("sending them all to the dustbin would be right on {dustbin:.0%}".format(**rates))

    figure, (top, bottom) = plt.subplots(2, figsize=(11, 5), layout="constrained")
    top.imshow(np.hstack(images))
    is_matched = after < len(right.places)
    for i in np.flatnonzero(is_matched):
        ends = np.array([left.places[i], right.places[after[i]] + [0, disparity.shape[1]]])
        top.plot(*ends.T[::-1], color="lime" if after[i] == truth[i] else "red", linewidth=0.5)
    top.scatter(*left.places[~is_matched].T[::-1], s=6, color="yellow")
    top.set(ylim=(height, height // 2), xticks=[], yticks=[])
    top.set_title("unseen corners: right matches (green), wrong ones (red), the dustbin (yellow)")
    bottom.plot(history)
    bottom.set(xlabel="step", ylabel="negative log-likelihood")
    save(figure, output)
    return rates


if __name__ == "__main__":
    main(**command_line(__doc__, "keypoints.png", steps=300, keypoints=400))
