"""Reading two point clouds, and taking their distances without losing digits.

The arithmetic is NumPy's for concrete clouds, and JAX's for traced ones.
"""

import itertools
import math
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base import checks, labels
from jaxot._base.checks import AnyArray
from jaxot._jax.blockwise import map_blocks
from jaxot._platforms.choice import platform
from jaxot.costs._entry_checks import POWER_ROUNDINGS, compounded, extra_roundings, unit_roundoff

_MOST_UNROLLED = 3  # up to this dimension, a sum over the axes is unrolled, so that it fuses
_LOW_BITS = 2**11 - 1  # without these, a 64-bit integer fits the 53 bits of a float64

Array = TypeVar("Array", np.ndarray, jax.Array)
# A cloud as an unevaluated sum, as in double-double arithmetic: the rounded cloud comes first, and
# each further part holds digits that those before it lost.
Parts = tuple[Array, ...]


class GivenClouds(NamedTuple):
    """Two checked clouds, `(n, d)` and `(m, d)`, in the precision that they came in.

    Whatever is concrete is a NumPy array. A mask of None keeps every point. A masked point is zero
    if its cloud and its mask are both concrete, and may otherwise hold anything.
    """

    x: AnyArray
    y: AnyArray
    keep_x: AnyArray | None
    keep_y: AnyArray | None


class Clouds(NamedTuple, Generic[Array]):
    """Two clouds, the radius and the period, all divided by `unit`.

    Points that are not kept are zeros.
    """

    x: Parts[Array]
    y: Parts[Array]
    keep_x: Array
    keep_y: Array
    radius: Array | float  # inf if there is none
    period: Array | None  # for each axis
    unit: Array  # a power of two, so that scaling is exact
    valid: Array  # if not, no point is kept

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.keep_x), len(self.keep_y)


def read(x: object, y: object, mask: object = (None, None)) -> GivenClouds:
    """Check two clouds and their masks, as a user passed them."""
    given_keep_x, given_keep_y = _as_pair(mask, ("keep_x", "keep_y"))
    rows, keep_x = read_cloud("x", x, given_keep_x)
    cols, keep_y = read_cloud("y", y, given_keep_y)
    if rows.shape[1] != cols.shape[1]:
        raise ValueError(
            f"x and y need the same dimension, not {rows.shape[1]} and {cols.shape[1]}."
        )
    labels.warn_if_reordered("x", x, "y", y, "columns")
    return GivenClouds(rows, cols, keep_x, keep_y)


def with_one_cloud(x: object, y: object, mask: object) -> tuple[object, object]:
    """`(y, mask)` as for two clouds. Without a `y`, x is both, and one mask may serve both."""
    if y is not None:
        return y, (None, None) if mask is None else mask
    is_pair = isinstance(mask, tuple | list) and all(k is None or np.ndim(k) for k in mask)
    return x, mask if is_pair else (mask, mask)


def read_masks(
    mask: object, names: tuple[str, str], domains: tuple[tuple[int, ...], ...]
) -> list[AnyArray | None]:
    """A mask for each side of a cost, flat or in the shape of its domain."""

    def one(name: str, given: object, domain: tuple[int, ...]) -> AnyArray | None:
        if given is None:
            return None
        keep = checks.as_array("mask", given)
        return _read_mask(name, keep.ravel() if keep.shape == domain else keep, math.prod(domain))

    return list(map(one, names, _as_pair(mask, names), domains))


def _as_pair(mask: object, names: tuple[str, str]) -> tuple[object, object]:
    if not (isinstance(mask, tuple | list) and len(mask) == 2):
        raise TypeError(f"mask must be a pair ({', '.join(names)}). Either may be None.")
    return mask[0], mask[1]


def read_cloud(name: str, given: object, mask: object) -> tuple[AnyArray, AnyArray | None]:
    cloud = checks.as_array(name, given, may_have_gaps=mask is not None)
    checks.fixed_sizes(name, *cloud.shape)
    if cloud.ndim not in (1, 2) or not cloud.size:
        raise checks.bad_shape(name, cloud, "be (points, dimensions), not empty", cloud.shape[-2:])
    keep = None
    if mask is not None:
        keep = _read_mask(f"keep_{name}", mask, len(cloud))
        labels.warn_if_reordered(name, given, f"keep_{name}", mask, "index")
    host = checks.on_host(cloud)
    if host is not None and not isinstance(keep, jax.Array):
        if keep is not None:
            host = host.copy()
            host[~keep] = 0
        checks.finite(name, host)
    return (cloud if host is None else host).reshape(len(cloud), -1), keep


def _read_mask(name: str, given: object, n: int) -> AnyArray:
    keep = checks.as_array("mask", given)
    if keep.dtype != bool or keep.shape != (n,):
        raise checks.bad_shape(name, keep, f"be a mask of {n} booleans", (n,))
    host = checks.on_host(keep)
    return keep if host is None else host


@np.errstate(invalid="ignore")  # padding may hold inf
def split_digits(cloud: Array, dtype: np.dtype) -> Parts[Array]:
    """`cloud` as parts in `dtype` that keep its digits, so that `difference` can round last.

    The first part is the rounded cloud. Parts that are known to be zero are left out.
    """
    if isinstance(cloud, np.ndarray):
        return _split_on_host(cloud, dtype)
    leading = jnp.asarray(checks.cast(cloud, dtype))
    return (
        (leading, _integer_rest(cloud, leading)) if _is_wide_integer(cloud, dtype) else (leading,)
    )


def _split_on_host(cloud: np.ndarray, dtype: np.dtype) -> Parts[np.ndarray]:
    leading = np.asarray(checks.cast(cloud, dtype))
    parts = [leading]
    if dtype == np.float32:
        high, *low = _split_on_host(cloud, np.dtype(np.float64))
        rest = sum(low, high - leading)
        # With its last bit clear, the middle part's differences are exact too.
        middle = (rest.astype(dtype).view(np.int32) & ~1).view(dtype)
        parts += [middle, (rest - middle).astype(dtype)]
    elif _is_wide_integer(cloud, dtype):
        parts.append(_integer_rest(cloud, leading))
    elif cloud.itemsize > dtype.itemsize:  # np.longdouble
        parts.append((cloud - leading).astype(dtype))
    while len(parts) > 1 and not (abs(parts[-1]) > 0).any():
        parts.pop()
    return tuple(parts)


def _is_wide_integer(cloud: AnyArray, dtype: np.dtype) -> bool:
    return not checks.is_float(cloud) and cloud.itemsize >= dtype.itemsize


def _integer_rest(cloud: Array, rounded: Array) -> Array:
    """`cloud - rounded`, exactly."""
    low = cloud & _LOW_BITS
    rest: Array = (cloud - low).astype(rounded.dtype) - rounded + low.astype(rounded.dtype)
    return rest


def pick(cloud: Parts[Array], index: Array) -> Parts[Array]:
    """The points at `index`. Padding, which is past the end, reads the last one."""
    return tuple(part.take(index, axis=0, mode="clip") for part in cloud)


def difference(x: Parts[Array], y: Parts[Array]) -> Array:
    """`x - y`, part by part, so that the digits that they share cancel exactly."""
    total: Array = x[0] - y[0]
    for ours, theirs in itertools.zip_longest(x[1:], y[1:], fillvalue=0):
        total = total + (ours - theirs)
    return total


def difference_roundings(x: Parts[Array], y: Parts[Array]) -> int:
    """A bound on the relative error of `difference`, in unit roundoffs, wherever the origin."""
    # With one part it is rounded once. With more, each partial difference is exact wherever it
    # cancels against the next, and otherwise within a few times the whole.
    return 1 if len(x) == len(y) == 1 else 8


def wrapped(gaps: Array, period: Array) -> Array:
    """`(count, d)` gaps, taken the short way round. An axis with a period of inf does not wrap."""
    xp = np if isinstance(gaps, np.ndarray) else jnp
    turns = xp.rint(gaps / period[None])
    shortest: Array = gaps - xp.where(period < np.inf, period, 0)[None] * turns
    return shortest


def squared(x: Parts[Array], y: Parts[Array], period: Array | None = None) -> Array:
    """`|x - y| ** 2`, over the last axis."""
    gaps = difference(x, y)
    terms = (gaps if period is None else wrapped(gaps, period)) ** 2
    d = terms.shape[-1]
    if d > _MOST_UNROLLED:
        total: Array = terms.sum(-1)
    else:
        total = sum((terms[..., k] for k in range(1, d)), terms[..., 0])
    return total


def pair_squares(
    x: Parts[Array], y: Parts[Array], rows: Array, cols: Array, period: Array | None = None
) -> Array:
    """`|x[rows] - y[cols]| ** 2`, never holding more than a block of differences."""
    d = x[0].shape[1]

    def block(pairs: tuple[Array, Array]) -> Array:
        own, other = pairs
        return squared(pick(x, own), pick(y, other), period)

    if isinstance(rows, np.ndarray):
        count = 1 + len(rows) * d // platform().host_cached_numbers
        blocks = zip(np.array_split(rows, count), np.array_split(cols, count), strict=True)
        return np.concatenate([block(pairs) for pairs in blocks])
    most_pairs = platform().search_numbers // d
    squares: Array = map_blocks(jax.checkpoint(block), (rows, cols), most_pairs)
    return squares


def distance_error(
    x: Parts[Array], y: Parts[Array], unit: Array, p: float, dtype: np.dtype
) -> tuple[jax.Array | float, Array]:
    """The relative and absolute error of `(sqrt(squared(x, y)) * unit) ** p`, stored in `dtype`.

    It holds after truncation too. `unit` is a power of two. The arithmetic is in the clouds' own
    dtype, with unit roundoff u.
    """
    d, computed_in = x[0].shape[1], x[0].dtype
    u, tiny = unit_roundoff(computed_in), float(np.finfo(computed_in).tiny)
    # Errors are counted in u. Squaring a difference doubles its error and rounds. Adding d terms
    # of one sign rounds d - 1 times.
    in_square = 2 * difference_roundings(x, y) + d
    # The root halves that and is within an ulp. Two more are for underflow, below, and two for a
    # radius that was narrowed and squared: a pair put on its wrong side is that near to it.
    in_length = in_square / 2 + 2 + 2 + 2
    # A power multiplies the error by p. Rounding p itself, and evaluating exp(p log(length)) as an
    # accelerator may, each add up to |log(cost)| <= |log(tiny)|. NumPy does neither.
    in_cost = p * in_length
    if p not in (1, 2):
        in_cost += POWER_ROUNDINGS + (0 if isinstance(x[0], np.ndarray) else -2 * math.log(tiny))
    # Underflow takes up to d * tiny from a square, and tiny from each of a coordinate's six parts.
    # From this length up, each loss is below u. Below it, the true and stored lengths are both
    # less than twice this one, and so their costs differ by less than its cost.
    resolved = math.sqrt(d * tiny / u) * unit + 6 * math.sqrt(d) * tiny / u
    relative = compounded(in_cost * u + unit_roundoff(dtype))
    extra = p * extra_roundings("sqrt", x[0]) + (0 if p in (1, 2) else extra_roundings("pow", x[0]))
    return relative + (1 + relative) * 2 * extra * u, (2 * resolved) ** p
