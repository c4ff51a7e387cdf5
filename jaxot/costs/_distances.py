"""Distances between points that are differenced before they are rounded, in NumPy or JAX."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks

BLOCK_NUMBERS = 2**23
Parts = tuple[Any, ...]  # a cloud as a sum, each array with digits that the last had no room for


class Clouds(NamedTuple):
    """Two clouds and a radius in multiples of `unit`. Points that are not kept are zeros."""

    x: Parts
    y: Parts
    keep_x: Any
    keep_y: Any
    radius: Any
    unit: Any
    valid: Any


@np.errstate(invalid="ignore")
def split(cloud: Any, dtype: np.dtype) -> Parts:
    parts: list[Any] = [checks.cast(cloud, dtype)]
    if isinstance(cloud, np.ndarray) and dtype == np.float32:
        high, *low = split(cloud, np.dtype(float))
        rest = sum(low, high - parts[0])
        # With its last bit clear, the middle part's differences are exact too.
        middle = (rest.astype(dtype).view(np.int32) & -2).view(dtype)
        parts += [middle, (rest - middle).astype(dtype)]
    elif not checks.is_float(cloud) and cloud.itemsize >= dtype.itemsize:
        parts += [(cloud - (cloud & 2047)).astype(dtype) - parts[0] + (cloud & 2047).astype(dtype)]
    while parts[1:] and isinstance(cloud, np.ndarray) and not (abs(parts[-1]) > 0).any():
        parts.pop()
    return tuple(parts)


def pick(cloud: Parts, index: Any) -> Parts:
    """The points at `index`. Padding, which is past the end, reads the last one."""
    return tuple(part.take(index, axis=0, mode="clip") for part in cloud)


def difference(x: Parts, y: Parts) -> Any:
    first, *rest = (a - b for a, b in itertools.zip_longest(x, y, fillvalue=0))
    return sum(rest, first)


def squared(x: Parts, y: Parts) -> Any:
    gaps = difference(x, y) ** 2
    # Written out, a short sum fuses with what surrounds it.
    return gaps.sum(-1) if gaps.shape[-1] > 3 else sum(gaps[..., k] for k in range(gaps.shape[-1]))


def pair_squares(x: Parts, y: Parts, rows: Any, cols: Any) -> Any:
    """`|x[rows] - y[cols]| ** 2`, never holding more than a block of differences."""

    def block(pairs: Any) -> Any:
        return squared(pick(x, pairs[0]), pick(y, pairs[1]))

    if isinstance(rows, np.ndarray):  # in blocks that stay in the cache
        pieces = (np.array_split(i, 1 + len(i) * x[0].shape[1] // 2**16) for i in (rows, cols))
        return np.concatenate([block(pairs) for pairs in zip(*pieces, strict=True)])
    return map_blocks(jax.checkpoint(block), (rows, cols), BLOCK_NUMBERS // x[0].shape[1])


def map_blocks(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """Apply `function` to blocks of at most `most` rows. Repeated rows fill the last one."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= most:
        return function(rows)
    blocks = -(-n // max(most, 1))
    rows = jax.tree.map(lambda x: jnp.concatenate([x, x[: -n % blocks]]), rows)
    results = lax.map(function, jax.tree.map(lambda x: x.reshape(blocks, -1, *x.shape[1:]), rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], results)
