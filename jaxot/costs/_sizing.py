"""Counting a pattern's entries on the host before they are listed."""

from collections.abc import Callable

import numpy as np

from jaxot._base import checks

_SAMPLES = (8, 64)


def expand_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end, each member's group and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def refuse_by_sample(
    what: str,
    shape: tuple[int, int],
    row_lengths: Callable[[np.ndarray], np.ndarray],
    max_entries: int,
    remedy: str,
) -> None:
    """Refuse at once a pattern that a few of its rows show to be far past the budget.

    Builders still count exactly as they go; this only saves the wait.
    """
    n, m = shape
    checks.within_budget(what, 0, max_entries, remedy)
    budget = min(max_entries, checks.MAX_INDEX)
    if n * m <= budget:
        return
    for size in _SAMPLES:
        lengths = row_lengths(np.random.default_rng(size).integers(n, size=size))
        # A few long rows cannot move a low quantile, so they never cause a false refusal.
        if n * np.quantile(lengths, 0.25) > budget * (1 + 32 / size):
            checks.within_budget(f"{what} about", n * lengths.mean(), max_entries, remedy)
