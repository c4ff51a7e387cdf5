"""What `points` and `knn` share: in NumPy for concrete clouds, and in JAX for traced ones."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.programs import with_automatic_sharding
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import dependence
from jaxot._layouts.blocks import map_blocks
from jaxot.costs._cost import SparseCost, assemble
from jaxot.costs._entry_checks import check_powers, powers_fit
from jaxot.costs._rules import wrapped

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


def read(x: Any, y: Any, mask: Any = (None, None)) -> tuple[Any, ...]:
    """The checked clouds, in the precision that they came in, and their masks or None."""
    if not (isinstance(mask, tuple | list) and len(mask) == 2):
        raise TypeError("mask must be a pair (keep_x, keep_y). Either may be None.")
    (x, keep_x), (y, keep_y) = map(_read_cloud, "xy", (x, y), mask)
    if x.shape[1] != y.shape[1]:
        raise ValueError(f"x and y need the same dimension, not {x.shape[1]} and {y.shape[1]}.")
    return x, y, keep_x, keep_y


def _read_cloud(name: str, given: Any, keep: Any) -> tuple[Any, Any]:
    cloud = checks.as_array(name, given, may_have_gaps=keep is not None)
    if cloud.ndim not in (1, 2) or not cloud.size:
        raise checks.bad_shape(name, cloud, "be (points, dimensions), not empty", cloud.shape[-2:])
    if keep is not None:
        keep, n = checks.as_array("mask", keep), len(cloud)
        if keep.dtype != bool or keep.shape != (n,):
            raise checks.bad_shape(f"keep_{name}", keep, f"be a mask of {n} booleans", (n,))
    host = checks.on_host(cloud)
    if host is not None and not checks.is_traced(keep):
        checks.finite(name, host if keep is None else host[np.asarray(keep)])
    return (cloud if host is None else host).reshape(len(cloud), -1), keep


def recentred(given: Any, dtype: np.dtype, period: np.ndarray | None) -> list[Any]:
    """Both clouds in `dtype`, with each point that is not kept moved onto one that is.

    Concrete coordinates that `dtype` would round are first taken from an origin among them.
    """

    def filled(cloud: Any, keep: Any) -> Any:
        if keep is None:
            return cloud
        xp: Any = np if isinstance(cloud, np.ndarray) and not checks.is_traced(keep) else jnp
        keep = xp.asarray(keep)
        return xp.where(
            keep[:, None], cloud, xp.where(keep.any(), xp.asarray(cloud)[keep.argmax()], 0)
        )

    clouds = [filled(*pair) for pair in zip(given[:2], given[2:], strict=True)]
    parts = [_split(cloud, dtype) for cloud in clouds]
    wide = next((own for own in parts[::-1] if own[1:] and isinstance(own[0], np.ndarray)), None)
    if wide is None:
        return [own[0] for own in parts]
    if all(isinstance(cloud, np.ndarray) for cloud in clouds):
        parts = [_split(cloud, np.dtype(float)) for cloud in clouds]
        wide = parts[1]
    few = wide[0][:: 1 + len(wide[0]) // 100]
    origin = (np.sort(few, 0)[len(few) // 2][None],)
    clouds = [difference(own, origin) for own in parts]
    if period is not None and all(isinstance(cloud, np.ndarray) for cloud in clouds):
        clouds = [wrapped(np, cloud, period[None]) for cloud in clouds]
    return [checks.cast(cloud, dtype) for cloud in clouds]


def build(given: Any, radius: Any, background: Any, p: float, on_host: Any, compiled: Any) -> Any:
    """The cost truncated at `radius`, or else with `background`, on the pairs that a search finds.

    A search maps `Clouds` to a pattern, the room that it needs, and a status. `on_host` is one, or
    None, and serves known inputs. Otherwise `compiled` does, which is a search and then its sizes.
    """
    x, y, *masks = given
    dtype, mixed, found = checks.working_dtype(x, y), x.dtype != y.dtype, None
    # An eager jax.grad traces its inputs, but still knows their values.
    leaves, structure = jax.tree.flatten((given, radius))
    known = [checks.on_host(v.to_concrete_value() if checks.is_traced(v) else v) for v in leaves]
    if on_host and all(value is not None for value in known):
        (*both, keep_x, keep_y), cut = jax.tree.unflatten(structure, known)
        cut = cut if cut is None else np.float64(cut)
        clouds = _prepare(np, [_split(c, np.dtype(float)) for c in both], (keep_x, keep_y), cut)
        found = on_host(clouds)
        if not checks.is_traced(leaves):
            with np.errstate(over="ignore"):  # only in a background that is unused or forbids
                return _price(np, clouds, cut, background, found, p, mixed, dtype)
    radius = None if radius is None else checks.cast(radius, dtype)
    inputs = checks.to_device(([_split(x, dtype), _split(y, dtype)], masks, radius, background))
    return with_automatic_sharding(lambda *a: _traced(*a, p, mixed, compiled), inputs, found)


@jax.jit(static_argnums=(2, 3, 4))
def _traced(inputs: Any, found: Any, p: float, mixed: bool, search: Any) -> SparseCost:
    both, masks, radius, background = inputs
    clouds = _prepare(jnp, both, masks, radius)
    found = found or search[0](lax.stop_gradient(clouds), *search[1:])
    cost = _price(jnp, clouds, radius, background, found, p, mixed, clouds.unit.dtype)
    # Through the background, a failed solve's NaN gradient reaches every input.
    link = jnp.where(cost._fault == 0, 0, dependence(inputs, clouds.unit.dtype))
    return cost._replace(background=cost.background + link)


def _prepare(xp: Any, both: list[Parts], masks: Any, radius: Any) -> Clouds:
    """Blank out padding and invalid input, and choose a unit in which squares stay in range."""
    masks = [xp.ones(len(c[0]), bool) if k is None else k for c, k in zip(both, masks, strict=True)]
    sizes = abs(xp.concatenate([cloud[0] for cloud in both])).sum(1)
    sizes = xp.where(xp.concatenate(masks), sizes if xp is np else lax.stop_gradient(sizes), 0)
    # Unlike a maximum, the mean binary order of the points is not set by one outlier.
    order = xp.log2(xp.where(sizes == 0, 1, sizes)).sum() / xp.maximum(xp.sign(sizes).sum(), 1)
    valid = xp.isfinite(order) & (radius is None or (radius > 0) & (radius < np.inf))
    unit = xp.power(2, xp.where(valid, xp.round(order - xp.clip(order, -10, 30)), 0))
    keep_x, keep_y = (keep & valid for keep in masks)
    x, y = (
        tuple(xp.where(keep[:, None], part, 0) / unit for part in parts)
        for parts, keep in zip(both, (keep_x, keep_y), strict=True)
    )
    reach = np.inf if radius is None else xp.where(valid, radius / unit, 1)
    return Clouds(x, y, keep_x, keep_y, reach, unit, valid)


def _price(
    xp: Any, clouds: Clouds, radius: Any, level: Any, found: Any, p: float, mixed: bool, dtype: Any
) -> SparseCost:
    (pattern, needed, fault), (x, y, keep_x, keep_y, _, unit, valid) = found, clouds
    rows, cols = xp.asarray(pattern.row_list), xp.asarray(pattern.col_list)
    stored = rows < len(keep_x)
    squares = xp.where(stored, pair_squares(x, y, rows, cols), 0)
    widest = (squares if xp is np else lax.stop_gradient(squares)).max(initial=0)
    longest = farthest = xp.sqrt(widest) * unit
    if radius is not None:
        count, n, m = (keep.astype(dtype).sum() for keep in (stored, keep_x, keep_y))
        longest = xp.where(count < n * m, radius, farthest)
    if xp is np:
        check_powers(p, farthest, longest, dtype)
    else:
        valid &= powers_fit(p, farthest, longest, dtype)
        fault = status_if(~valid, Status.INVALID_INPUT, fault)
        squares = jnp.where(valid, squares, 0)
    if p == 2:
        values = (squares * unit * unit).astype(dtype)
    else:  # where a distance is 0, so is its gradient
        lengths = xp.sqrt(xp.where(squares > 0, squares, 1)) * xp.where(squares > 0, unit, 1)
        values = xp.where(squares > 0, lengths**p, 0).astype(dtype)
    if radius is not None:
        level = (xp.where(valid, radius, 1) ** p).astype(dtype)
        values = xp.where(stored & (values < level), values, level)
    distinct = np.True_
    if x[0].shape == y[0].shape:
        # A float32 copy of a float64 cloud is the same cloud, if rounding hardly moved it.
        moved = abs(difference(x, y)) > (1e-4 * xp.sqrt(widest) if mixed else 0)
        moved |= (x[0].astype(np.float32) != y[0].astype(np.float32)) | (keep_x != keep_y)[:, None]
        distinct = moved.astype(dtype).max() > 0
    cost = assemble(pattern, values, level, fault, needed)
    return cost._replace(_distinct=checks.to_device(distinct))


@np.errstate(invalid="ignore")
def _split(cloud: Any, dtype: np.dtype) -> Parts:
    """`cloud` in `dtype` with every digit, so that it is differenced before it is rounded."""
    parts: list[Any] = [checks.cast(cloud, dtype)]
    if isinstance(cloud, np.ndarray) and dtype == np.float32:
        high, *low = _split(cloud, np.dtype(float))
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
