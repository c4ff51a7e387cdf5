"""The truncated distance between the points of a regular grid."""

import math
from collections.abc import Sequence

import numpy as np

from jaxot import _checks as checks
from jaxot._checks import MAX_ENTRIES
from jaxot._cost import GridCost, assemble
from jaxot._pattern import GridPattern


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
        max_entries: The most entries to accept in one row of the stencil's bounding box times
            the points, past 500 a point. See `docs/costs.md`.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.grid((4,), radius=2, p=1).todense()[0])
        [0. 1. 2. 2.]
    """
    sizes = tuple(
        checks.count("each side of shape", n, least=1)
        for n in (shape if np.ndim(shape) else [shape])
    )
    if not sizes:
        raise ValueError("shape is empty. Give the grid at least one axis.")
    radius, p = checks.length("radius", radius), checks.length("p", p)
    if np.shape(spacing) not in ((), (len(sizes),)):
        raise ValueError(
            f"spacing must be one number or {len(sizes)}, but has shape {np.shape(spacing)}."
        )
    steps = np.broadcast_to(
        [checks.length("spacing", x) for x in (spacing if np.ndim(spacing) else [spacing])],
        len(sizes),
    )
    checks.within_budget(
        "A vector on this grid has", math.prod(sizes), max_entries, "Use a coarser grid"
    )

    offsets, squares = np.zeros((1, 0), np.int32), np.zeros(1)
    for size, step in zip(sizes, steps, strict=True):
        reach = int(min(size - 1, radius / step))
        shifts = np.arange(-reach, reach + 1, dtype=np.int32)
        checks.within_budget(
            "The stencil spans", len(squares) * len(shifts), max_entries, "Use a smaller radius"
        )
        extended = squares[:, None] + (shifts * step) ** 2
        kept, shift = np.nonzero(np.sqrt(extended) < radius)
        offsets, squares = np.column_stack([offsets[kept], shifts[shift]]), extended[kept, shift]
    dtype = checks.default_float()
    return assemble(
        GridPattern.build(offsets, sizes),
        (squares ** (p / 2)).astype(dtype),
        np.asarray(radius**p, dtype),
    )
