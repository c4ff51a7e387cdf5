"""The distance to each point's nearest neighbours."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES
from jaxot._layouts.pattern import EntryPattern
from jaxot.costs import _clouds, _search
from jaxot.costs._cost import SparseCost
from jaxot.costs._entry_checks import check_background


def knn(
    x: ArrayLike,
    y: ArrayLike,
    *,
    k: int,
    background: ArrayLike,
    p: float = 2,
    symmetric: bool = False,
    max_entries: int = MAX_ENTRIES,
) -> SparseCost:
    """`|x - y| ** p` for the `k` nearest y of each x, and `background` for all other pairs.

    It is differentiable in `x`, `y` and `background`, and works under `jit`. The search takes time
    n x m, except for concrete points in a few dimensions. `symmetric=True` also stores the `k`
    nearest x of each y, which makes the cost of a cloud with itself symmetric.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.knn([0, 4], [1, 2, 7], k=1, background=9).todense())
        [[1. 9. 9.]
         [9. 4. 9.]]
    """
    given, p, k = _clouds.read(x, y), checks.length("p", p), checks.count("k", k, least=1)
    n, m = map(len, given[:2])
    if k > m:
        raise ValueError(f"k is {k}, but y has only {m} points. Lower k.")
    back = min(k, n) if checks.flag("symmetric", symmetric) else 0
    checks.within_budget("This knn cost has", n * k + m * back, max_entries, "Lower k")
    level = check_background(background, checks.working_dtype(*given[:2]))
    searches = (lambda clouds: _on_host(clouds, k, back)), (_compiled, k, back)
    cost = _clouds.build(given, None, level, p, *searches)
    values, low = checks.on_host(cost._values), checks.on_host(level)
    if values is not None and low is not None and low < values.max() and cost.nse < n * m:
        warnings.warn(
            f"background is {low:.4g}, below the neighbours' costs, which reach "
            f"{values.max():.4g}. Mass will prefer far points to those neighbours. Raise it.",
            stacklevel=2,
        )
    return cost


def _on_host(clouds: _clouds.Clouds, k: int, back: int) -> tuple[EntryPattern, None, int]:
    x, y, n, m = clouds.x, clouds.y, len(clouds.keep_x), len(clouds.keep_y)
    keys = (np.arange(n)[:, None] * m + _search.nearest_on_host(x, y, k)).ravel()
    if back:
        keys = np.union1d(keys, _search.nearest_on_host(y, x, back) * m + np.arange(m)[:, None])
    rows, cols = (index.astype(np.int32) for index in np.divmod(keys, m))
    return EntryPattern.concrete(rows, cols, (n, m)), None, 0


def _compiled(clouds: _clouds.Clouds, k: int, back: int) -> tuple[EntryPattern, None, int]:
    x, y, n, m = clouds.x, clouds.y, len(clouds.keep_x), len(clouds.keep_y)
    ours = _search.nearest(x, y, jnp.ones(m, bool), jnp.inf, k)[1]
    if not back:
        return EntryPattern.from_table(ours, m), None, 0
    theirs = _search.nearest(y, x, jnp.ones(n, bool), jnp.inf, back)[1]
    own, other = (lax.broadcasted_iota(jnp.int32, table.shape, 0) for table in (ours, theirs))
    rows, cols = lax.sort((jnp.append(own, theirs), jnp.append(ours, other)), num_keys=2)
    again = jnp.append(False, (rows[1:] == rows[:-1]) & (cols[1:] == cols[:-1]))
    pairs = jnp.where(again, n, rows), jnp.where(again, m, cols)
    return EntryPattern.traced(*pairs, (n, m)), None, 0
