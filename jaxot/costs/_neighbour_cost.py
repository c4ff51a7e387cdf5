"""The sparse cost on the pairs that a search of two clouds finds, for `points` and `knn`.

The same code runs in NumPy, in float64, for concrete clouds, and in JAX for traced ones.
"""

from types import ModuleType
from typing import Any, Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.checks import AnyArray
from jaxot._base.powers import power_of_two
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import dependence
from jaxot._jax.meshes import with_automatic_sharding
from jaxot._jax.x64 import keeping_x64
from jaxot._operators.sparse.matrix import Rounding
from jaxot._operators.sparse.pattern import EntryPattern
from jaxot.costs._clouds import (
    Array,
    Clouds,
    GivenClouds,
    Parts,
    difference,
    distance_error,
    pair_squares,
    split_digits,
)
from jaxot.costs._entry_checks import check_powers, powers_fit, rounding_in
from jaxot.costs._periodic import less_whole_turns, wrapping_error
from jaxot.costs._sparse_cost import SparseCost, assemble

# Typical coordinates are scaled to between these powers of two. In float32 that leaves room to
# square both a difference in their last digits, and an outlier 2 ** 30 times as large.
_LOWEST_ORDER = -10
_HIGHEST_ORDER = 30
# A float32 copy of a float64 cloud is the same cloud, if rounding moved no point by more than this
# share of the longest stored distance.
_SAME_POINT = 1e-4


class _SplitClouds(NamedTuple, Generic[Array]):
    """The builder's inputs, with each cloud split by `split_digits`.

    Either `radius` or `background` is None.
    """

    x: Parts[Array]
    y: Parts[Array]
    keep_x: Array | None
    keep_y: Array | None
    radius: Array | None
    period: Array | None
    background: jax.Array | None


class FoundPairs(NamedTuple):
    """The pairs that a search found."""

    pattern: EntryPattern
    neighbors_needed: jax.Array | None = None
    input_status: jax.Array | None = None  # a status, from a compiled search that can fail


class NeighbourSearch(Protocol):
    """A way to choose the stored pairs. It is a static argument of a `jit`, so is hashable."""

    def on_host(self, clouds: Clouds[np.ndarray]) -> FoundPairs:
        """Search concrete clouds, and raise if that fails."""

    def compiled(self, clouds: Clouds[jax.Array]) -> FoundPairs:
        """Search traced clouds, in shapes that do not depend on their values."""


def cost_from_search(
    given: GivenClouds,
    search: NeighbourSearch,
    p: float,
    *,
    radius: AnyArray | None = None,
    period: AnyArray | None = None,
    background: jax.Array | None = None,
    may_use_host: bool = True,
) -> SparseCost:
    """The cost `|x - y| ** p` on the pairs that `search` finds.

    All other pairs cost `radius ** p` if there is a radius, and `background` if not. Known points
    are searched on the host. Under an eager `jax.grad`, their costs are then computed in JAX.
    """
    dtype = checks.working_dtype(given.x, given.y)
    mixed = given.x.dtype != given.y.dtype
    found = None
    known = _known_inputs(given, radius, period, background) if may_use_host else None
    if known is not None:
        clouds = _scaled(np, known)
        found = search.on_host(clouds)
        if not checks.is_traced(given, radius, period):
            with np.errstate(over="ignore"):  # only in a background that is unused or forbids
                return _cost_on_pairs(np, known, clouds, found, p, mixed, dtype)
    x, y = given.x, given.y
    if isinstance(x, np.ndarray) and isinstance(y, np.ndarray) and isinstance(period, np.ndarray):
        x, y = less_whole_turns(x, period), less_whole_turns(y, period)
    radius, period = (None if z is None else checks.cast(z, dtype) for z in (radius, period))
    arrays: tuple[Any, ...] = checks.to_device(
        (_split(x, dtype), _split(y, dtype), given.keep_x, given.keep_y, radius, period, background)
    )
    cost: SparseCost = with_automatic_sharding(
        lambda arrays, found: _build_traced(_SplitClouds(*arrays), found, search, p, mixed),
        arrays,
        found,
    )
    return cost


def _split(cloud: AnyArray, dtype: np.dtype) -> tuple[AnyArray, ...]:
    return split_digits(cloud, dtype)  # type: ignore[type-var]  # either kind, not a mixture


def _known_inputs(
    given: GivenClouds,
    radius: AnyArray | None,
    period: AnyArray | None,
    background: jax.Array | None,
) -> _SplitClouds[np.ndarray] | None:
    """The inputs in float64, if all are known. An eager `jax.grad` traces them, but knows them."""
    leaves, structure = jax.tree.flatten((given, (radius, period)))
    hosts = [checks.known(leaf) for leaf in leaves]
    if any(host is None for host in hosts):
        return None
    known, lengths = jax.tree.unflatten(structure, hosts)
    x, y = (split_digits(cloud, np.dtype(np.float64)) for cloud in (known.x, known.y))
    cut, turn = (None if length is None else length.astype(np.float64) for length in lengths)
    return _SplitClouds(x, y, known.keep_x, known.keep_y, cut, turn, background)


@keeping_x64(jax.jit(static_argnames=("search", "p", "mixed")))
def _build_traced(
    inputs: _SplitClouds[jax.Array],
    found: FoundPairs | None,
    search: NeighbourSearch,
    p: float,
    mixed: bool,
) -> SparseCost:
    clouds = _scaled(jnp, inputs)
    dtype = clouds.unit.dtype
    if found is None:
        found = search.compiled(lax.stop_gradient(clouds))
    cost = _cost_on_pairs(jnp, inputs, clouds, found, p, mixed, dtype)
    # If the builder has failed, a solve's gradient is NaN. This zero passes that on to every input.
    link = jnp.where(cost._input_status == 0, 0, dependence(inputs, dtype))
    return cost._replace(background=cost.background + link)


def _without_gradient(x: Array) -> Array:
    return lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def _scaled(xp: ModuleType, inputs: _SplitClouds[Array]) -> Clouds[Array]:
    """The clouds in a unit that keeps squares in range, with masked or invalid points zeroed."""
    x, y, radius, period = inputs.x, inputs.y, inputs.radius, inputs.period
    keep_x = xp.ones(len(x[0]), bool) if inputs.keep_x is None else inputs.keep_x
    keep_y = xp.ones(len(y[0]), bool) if inputs.keep_y is None else inputs.keep_y
    sizes = _without_gradient(abs(xp.concatenate([x[0], y[0]])).sum(1))
    sizes = xp.where(xp.concatenate([keep_x, keep_y]), sizes, 0)
    # Unlike a maximum, the mean binary order of the points is not set by one outlier.
    order = xp.log2(xp.where(sizes == 0, 1, sizes)).sum() / xp.maximum(xp.sign(sizes).sum(), 1)
    valid = xp.isfinite(order)
    if radius is not None:
        valid &= (radius > 0) & (radius < np.inf)
    if period is not None:
        valid &= (period > 0).all()
    excess = order - xp.clip(order, _LOWEST_ORDER, _HIGHEST_ORDER)
    exponent = xp.where(valid, xp.round(excess), 0).astype(np.int32)
    unit: Array = xp.asarray(
        np.ldexp(1.0, exponent) if xp is np else power_of_two(exponent, sizes.dtype)
    )
    keep_x, keep_y = keep_x & valid, keep_y & valid
    return Clouds(
        x=tuple(xp.where(keep_x[:, None], part, 0) / unit for part in x),
        y=tuple(xp.where(keep_y[:, None], part, 0) / unit for part in y),
        keep_x=keep_x,
        keep_y=keep_y,
        radius=np.inf if radius is None else xp.where(valid, radius / unit, 1),
        period=None if period is None else xp.where(valid, period / unit, np.inf),
        unit=unit,
        valid=valid,
    )


def _cost_on_pairs(
    xp: ModuleType,
    inputs: _SplitClouds[Array],
    clouds: Clouds[Array],
    found: FoundPairs,
    p: float,
    mixed: bool,
    dtype: np.dtype,
) -> SparseCost:
    """`|x - y| ** p` on the pairs that were found. `mixed` clouds came in different dtypes."""
    pairs = found.pattern.row_list, found.pattern.col_list
    rows, cols = map(xp.asarray, jax.device_get(pairs) if xp is np else pairs)
    stored = rows < clouds.shape[0]
    squares = xp.where(stored, pair_squares(clouds.x, clouds.y, rows, cols, clouds.period), 0)
    widest = xp.sqrt(_without_gradient(squares).max(initial=0))

    longest = longest_stored = widest * clouds.unit
    if inputs.radius is not None:
        count, n, m = (keep.astype(dtype).sum() for keep in (stored, clouds.keep_x, clouds.keep_y))
        longest = xp.where(count < n * m, inputs.radius, longest_stored)

    valid, input_status = clouds.valid, 0 if found.input_status is None else found.input_status
    if xp is np:
        check_powers(p, longest_stored, longest, dtype)
    else:
        valid = valid & xp.asarray(powers_fit(p, longest_stored, longest, dtype))
        input_status = status_if(~valid, Status.INVALID_INPUT, input_status)
        squares = xp.where(valid, squares, 0)

    values = _powers(xp, squares, clouds.unit, p).astype(dtype)
    if inputs.radius is None:
        assert inputs.background is not None
        background = inputs.background
    else:
        exponent = int(p) if p in (1, 2) else p  # a product, where a TPU's `pow` is inaccurate
        background = (xp.where(valid, inputs.radius, 1) ** exponent).astype(dtype)
        values = xp.where(stored & (values < background), values, background)

    rounding = _rounding(xp, clouds, longest_stored, longest, background, p, dtype)
    distinct = _are_distinct(clouds, _SAME_POINT * widest if mixed else 0.0, dtype)
    cost = assemble(
        SparseCost, found.pattern, values, background, input_status, found.neighbors_needed
    )
    return cost._replace(_distinct=checks.to_device(distinct), _rounding=rounding)


def _rounding(
    xp: ModuleType,
    clouds: Clouds[Array],
    longest_stored: Array,
    longest: Array,
    background: AnyArray,
    p: float,
    dtype: np.dtype,
) -> Rounding:
    """The bound on the costs' error: from the distances, from wrapping, and from the search."""
    relative, absolute = distance_error(clouds.x, clouds.y, clouds.unit, p, dtype)
    if clouds.period is not None:
        absolute += (1 + relative) * wrapping_error(xp, clouds, clouds.period, longest_stored, p)
    if xp is not np:
        # The compiled search compares squares. If the radius's square overflows, it may miss a pair
        # within the radius, whose true cost is then anything up to the background.
        absolute += xp.where(xp.isinf(xp.square(longest / clouds.unit)), abs(background), 0)
    # Only a background that the caller chose can be negative.
    host = checks.on_host(background)
    least = jnp.minimum(background, 0) if host is None else np.minimum(host, 0)
    return rounding_in(dtype, relative, absolute, least=least)


def _powers(xp: ModuleType, squares: Array, unit: Array, p: float) -> Array:
    """`(sqrt(squares) * unit) ** p`. Where a distance is 0, so is its gradient."""
    if p == 2:
        powers: Array = squares * unit * unit
    else:
        apart = squares > 0
        lengths = xp.sqrt(xp.where(apart, squares, 1)) * xp.where(apart, unit, 1)
        powers = xp.where(apart, lengths if p == 1 else lengths**p, 0)
    return powers


def _are_distinct(clouds: Clouds[Array], tolerance: Array | float, dtype: np.dtype) -> AnyArray:
    """Whether x and y are different clouds: `x[i] != y[i]` for some i, or their masks differ."""
    x, y = clouds.x, clouds.y
    if x[0].shape != y[0].shape:
        return np.asarray(True)
    moved = abs(difference(x, y)) > tolerance
    moved |= x[0].astype(np.float32) != y[0].astype(np.float32)
    moved |= (clouds.keep_x != clouds.keep_y)[:, None]
    distinct: AnyArray = moved.astype(dtype).max() > 0
    return distinct
