"""Costs between point clouds and between embeddings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES, AnyArray
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import dependence
from jaxot._layouts.pattern import EntryPattern
from jaxot.costs._cost import SparseCost, assemble
from jaxot.costs._entry_checks import check_background
from jaxot.costs._search import nearest, squared_distances, within_radius
from jaxot.costs._sizing import refuse_by_sample

_TREE_DIMENSIONS = 8  # above this, a k-d tree loses to a matrix product
_COUNTED_ROWS = 4096


def points(
    x: ArrayLike,
    y: ArrayLike,
    *,
    radius: ArrayLike,
    p: float = 2,
    max_neighbors: int | None = None,
    max_entries: int = MAX_ENTRIES,
) -> SparseCost:
    """`min(|x - y|, radius) ** p` between two clouds, differentiable in `x`, `y` and `radius`.

    Without `max_neighbors`, a k-d tree on the host finds the pairs. With it, the search compiles
    and the cost's shapes are fixed, as `jit` and `vmap` need. That search is a cell list in up to
    3 dimensions, with time near linear in n; above that, its time is n x m.

    Args:
        x: The row points, `(n, d)` or `(n,)`.
        y: The column points, `(m, d)` or `(m,)`.
        radius: Where the distance is truncated.
        p: The power of the distance. Where two points coincide, their gradient is 0.
        max_neighbors: Room for this many y within `radius` of one x. If it is too little, concrete
            points raise, and traced ones give every solve `Status.TOO_FEW_NEIGHBORS`.
            `cost.neighbors_needed` says how much is enough.
        max_entries: The most entries to accept.

    Examples:
        >>> import jax, jaxot, numpy as np
        >>> x = np.array([0.0, 1.0, 5.0])
        >>> cost = jax.jit(lambda x: jaxot.costs.points(x, x, radius=2, max_neighbors=3))(x)
        >>> print(cost.todense()[0], cost.neighbors_needed)
        [0. 1. 4.] 2
    """
    clouds, p = _check_clouds(x, y), checks.length("p", p)
    given = (*clouds, checks.positive("radius", radius, clouds[0].dtype))
    (sources, targets, reach), fault = _screen(given)
    known = _values_if_known(given)
    if max_neighbors is not None:
        room = min(checks.count("max_neighbors", max_neighbors, least=1), len(targets))
        checks.within_budget(
            "This point cost has", len(sources) * room, max_entries, "Lower max_neighbors"
        )
        cols, needed = within_radius(*lax.stop_gradient((sources, targets, reach)), room)
        if not checks.is_traced(given, needed) and needed > room:
            raise ValueError(
                f"max_neighbors is {room}, but a point has {needed} neighbours. "
                "Raise it, or lower radius."
            )
        pattern = EntryPattern.from_table(cols, len(targets))
        fault = jnp.where(fault == 0, status_if(needed > room, Status.TOO_FEW_NEIGHBORS), fault)
    elif known is not None:
        pattern, needed = _pairs_within(*known, max_entries=max_entries)
    else:
        raise ValueError(
            "x, y or radius is traced, so the cost's size is unknown. Pass max_neighbors: the "
            "same call on concrete points tells what is enough, in cost.neighbors_needed."
        )
    squares = squared_distances(sources, targets, pattern.row_list, pattern.col_list)
    values = pattern.mask(jnp.where(squares < reach**2, _power(squares, p), reach**p), reach**p)
    return assemble(pattern, values, _linked(reach**p, fault, given), fault, needed)


def knn(
    x: ArrayLike,
    y: ArrayLike,
    *,
    k: int,
    background: ArrayLike,
    p: float = 2,
    max_entries: int = MAX_ENTRIES,
) -> SparseCost:
    """`|x - y| ** p` for the `k` nearest y of each x, and `background` for all other pairs.

    It is differentiable in `x`, `y` and `background`, and works under `jit`. The search takes time
    n x m, except for concrete points in a few dimensions. The cost is not symmetric in general,
    even if `x` is `y`.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.knn([0, 4], [1, 2, 7], k=1, background=9).todense())
        [[1. 9. 9.]
         [9. 4. 9.]]
    """
    given, p, k = _check_clouds(x, y), checks.length("p", p), checks.count("k", k, least=1)
    (n, d), m = given[0].shape, len(given[1])
    if k > m:
        raise ValueError(f"k is {k}, but y has only {m} points. Lower k.")
    checks.within_budget("This nearest-neighbour cost has", n * k, max_entries, "Lower k")
    level = check_background(background, given[0].dtype)
    (sources, targets), fault = _screen(given)
    known = _values_if_known(given)
    if known is not None and d <= _TREE_DIMENSIONS:
        cols = KDTree(known[1]).query(known[0], k, workers=-1)[1]
    else:
        cols = nearest(
            *lax.stop_gradient((sources, targets)), jnp.array(jnp.inf, sources.dtype), k
        )[0]
    if checks.is_traced(cols):
        pattern = EntryPattern.from_table(cols, m)
    else:
        rows = np.repeat(np.arange(n, dtype=np.int32), k)
        pattern = EntryPattern.concrete(rows, np.asarray(cols, np.int32).ravel(), (n, m))
    values = _power(squared_distances(sources, targets, pattern.row_list, pattern.col_list), p)
    return assemble(pattern, values, _linked(level, fault, given), fault)


def _check_clouds(x: Any, y: Any) -> tuple[AnyArray, AnyArray]:
    clouds = []
    for name, given in (("x", x), ("y", y)):
        cloud = checks.real_array(name, given)
        if cloud.ndim not in (1, 2) or not cloud.size:
            raise ValueError(
                f"{name} must be (points, dimensions) and not empty, "
                f"but has shape {cloud.shape}. Batch with jax.vmap."
            )
        checks.finite(name, cloud)
        clouds.append(cloud.reshape(len(cloud), -1) if cloud.ndim == 1 else cloud)
    if clouds[0].shape[1] != clouds[1].shape[1]:
        raise ValueError(
            f"x and y must have the same dimension, "
            f"but have {clouds[0].shape[1]} and {clouds[1].shape[1]}."
        )
    dtype = checks.working_dtype(*clouds)
    return checks.cast(clouds[0], dtype), checks.cast(clouds[1], dtype)


@jax.jit
def _screen(inputs: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
    """Harmless stand-ins for traced points that are not finite, or for a radius not above 0."""
    valid = [jnp.isfinite(x).all() & (x.ndim > 0 or x > 0) for x in inputs]
    safe = [jnp.where(ok, x, 1) for ok, x in zip(valid, inputs, strict=True)]
    return safe, status_if(~jnp.stack(valid).all(), Status.INVALID_INPUT)


def _values_if_known(inputs: tuple[Any, ...]) -> list[np.ndarray] | None:
    """The inputs on the host. An eager `jax.grad` traces them, but still knows their values."""
    known = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in inputs]
    if any(x is None for x in known):
        return None
    return [np.nan_to_num(np.asarray(x, np.float64), posinf=0, neginf=0) for x in known]


def _linked(background: Any, fault: jax.Array, inputs: Any) -> jax.Array:
    """The background, through which a failed solve's NaN gradient reaches every input."""
    return background + jnp.where(fault == 0, 0, dependence(inputs, background.dtype))


def _power(squares: jax.Array, p: float) -> jax.Array:
    if p == 2:
        return squares
    return jnp.where(squares > 0, jnp.where(squares > 0, squares, 1) ** (p / 2), 0)


def _pairs_within(*clouds_and_radius: np.ndarray, max_entries: int) -> tuple[EntryPattern, Any]:
    x, y, radius = clouds_and_radius
    shape, tree, remedy = (len(x), len(y)), KDTree(y), "Use a smaller radius"

    def row_lengths(rows: np.ndarray) -> np.ndarray:
        return tree.query_ball_point(x[rows], max(radius, 0), return_length=True, workers=-1)

    refuse_by_sample("This point cost has", shape, row_lengths, max_entries, remedy)
    if len(x) * len(y) > min(max_entries, checks.MAX_INDEX):
        total = 0
        for start in range(0, len(x), _COUNTED_ROWS):
            total += row_lengths(np.arange(start, min(start + _COUNTED_ROWS, len(x)))).sum()
            checks.within_budget("This point cost has at least", total, max_entries, remedy)
    pairs = KDTree(x).sparse_distance_matrix(tree, max(radius, 0), output_type="ndarray")
    keys = np.sort((pairs["i"] * len(y) + pairs["j"])[pairs["v"] < radius])
    rows, cols = (index.astype(np.int32) for index in np.divmod(keys, len(y)))
    return EntryPattern.concrete(rows, cols, shape), np.int32(np.bincount(rows, minlength=1).max())
