"""Counting a pattern's entries on the host before they are listed."""

from collections.abc import Callable

import numpy as np

from jaxot._base import checks
from jaxot._platforms.choice import platform

_SAMPLE_SIZES = (8, 64)  # rows: first a few, in case each is huge, and then a better sample
_SAMPLE_MARGIN = 32  # a sample of k rows refuses only above `budget * (1 + _SAMPLE_MARGIN / k)`


def expand_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end, each member's group and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def check_size(
    what: str,
    upper_bounds: np.ndarray,
    lengths: Callable[[np.ndarray], np.ndarray],
    max_entries: int,
    remedy: str,
    count: bool = True,
) -> None:
    """Raise if a pattern has more than `max_entries`, without listing it.

    `upper_bounds` bounds the length of each row cheaply, and `lengths(rows)` counts some rows
    exactly. If the bounds are over the budget, a sample of rows quickly refuses a pattern that is
    far too large. Otherwise all rows are counted, in blocks, unless `count` is False.
    """
    checks.within_budget(what, 0, max_entries, remedy)
    n, budget, total = len(upper_bounds), min(max_entries, checks.MAX_INDEX), 0
    if upper_bounds.sum() <= budget:
        return
    for size in _SAMPLE_SIZES:
        sample = lengths(np.random.default_rng(size).integers(n, size=size))
        # A few long rows cannot move a low quantile, so they never cause a false refusal.
        if n * np.quantile(sample, 0.25) > budget * (1 + _SAMPLE_MARGIN / size):
            checks.within_budget(f"{what} about", n * sample.mean(), max_entries, remedy)
    if not count:
        return
    ends = np.flatnonzero(np.diff(np.cumsum(upper_bounds) // platform().host_block_pairs)) + 1
    for rows in np.split(np.arange(n), ends):
        total += lengths(rows).sum()
        checks.within_budget(f"{what} at least", total, max_entries, remedy)
