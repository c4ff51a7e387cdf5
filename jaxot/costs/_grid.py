"""The truncated distance between the points of a regular grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot._layouts.pattern import GridPattern
from jaxot.costs._cost import GridCost, assemble
from jaxot.costs._entry_checks import check_powers
from jaxot.costs._sizing import expand_counts


def grid(
    shape: int | Sequence[int],
    *,
    radius: float,
    p: float = 2,
    spacing: float | Sequence[float] = 1.0,
    max_entries: int = MAX_ENTRIES,
) -> GridCost:
    """`min(|x - y|, radius) ** p` between the points of a grid, numbered row-major.

    It stores only its stencil, takes weights in the grid's shape, and computes in their dtype.

    Args:
        shape: The grid's size along each axis, in any number of dimensions.
        radius: Where the distance is truncated, in the units of `spacing`.
        p: The power of the distance.
        spacing: The distance between neighbours: one for all axes, or one for each.
        max_entries: The most pairs to accept within the radius. On a grid they cost time but no
            memory, so this is safe to raise.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.grid((4,), radius=2, p=1).todense()[0])
        [0. 1. 2. 2.]
    """
    sizes = tuple(checks.count("each side of shape", n, least=1) for n in _as_list(shape))
    if not sizes:
        raise ValueError("shape is empty. Give the grid at least one axis.")
    radius, p = checks.length("radius", radius), checks.length("p", p)
    steps = [checks.length("spacing", step) for step in _as_list(spacing)]
    if len(steps) not in (1, len(sizes)):
        raise ValueError(f"spacing must be one number or {len(sizes)}, but has {len(steps)}.")
    offsets, squares = _stencil(sizes, steps * (len(sizes) // len(steps)), radius, max_entries)
    pattern, dtype = GridPattern.build(offsets, sizes), checks.default_float()
    stored = math.sqrt(squares.max())
    check_powers(p, stored, stored if pattern.nse == math.prod(sizes) ** 2 else radius, dtype)
    with np.errstate(over="ignore"):  # only a background that no pair has
        background = np.asarray(np.float64(radius) ** p, dtype)
    return assemble(pattern, np.minimum(squares ** (p / 2), background).astype(dtype), background)


def _as_list(x: Any) -> list[Any]:
    return list(x) if isinstance(x, Sequence) or np.ndim(x) else [x]


def _stencil(sizes: tuple[int, ...], steps: list[float], radius: float, budget: int) -> Any:
    """The offsets within the radius and their squared lengths, built and counted axis by axis."""
    offsets, squares, pairs = np.zeros((1, 0), np.int64), np.zeros(1), np.ones(1)
    for axis, (size, step) in enumerate(zip(sizes, steps, strict=True)):
        room = np.sqrt(np.maximum(radius * radius - squares, 0)) / step
        reach = np.clip(np.ceil(room) - 1, 0, size - 1).astype(np.int64)
        along = float(size) * (2 * reach + 1) - reach * (reach + 1.0)
        total, remedy = pairs @ along * math.prod(sizes[axis + 1 :]), "Use a smaller radius"
        checks.within_budget("This grid cost has at least", total, budget, remedy, listed=False)
        parent, place = expand_counts(2 * reach + 1)
        shift = place - reach[parent]
        offsets = np.column_stack([offsets[parent], shift])
        squares, pairs = squares[parent] + (shift * step) ** 2, pairs[parent] * (size - abs(shift))
    extent = math.prod(size + 2 * int(np.abs(offsets[:, k]).max()) for k, size in enumerate(sizes))
    checks.within_budget("A padded vector on this grid has", extent, math.inf, "Use a coarser grid")
    return offsets, squares
