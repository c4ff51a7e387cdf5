"""Checks on the entries that a cost is built from, and the bound on their rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.checks import AnyArray
from jaxot._base.status import Status, status_if
from jaxot._operators.sparse.matrix import Rounding
from jaxot._operators.sparse.pattern import EntryPattern
from jaxot._platforms.choice import epsilon_of, extra_error

_FORBIDDING = 1e30  # a cost from here up forbids its pair, as `SparseCost` documents
_SAFETY_FACTOR = 1.01  # covers a bound's second-order terms, and its own rounding
POWER_ROUNDINGS = 8  # a power is within 4 ulp in NumPy's vectorised loops, and in CUDA


def unit_roundoff(dtype: np.dtype) -> float:
    """u, the relative error of one rounding."""
    return epsilon_of(dtype) / 2


def extra_roundings(primitive: str, x: AnyArray) -> jax.Array | float:
    """What an accelerator may add to the error of a primitive on x, in u. NumPy adds nothing."""
    if isinstance(x, np.ndarray):
        return 0.0
    return extra_error(primitive, x.dtype) * (1 / unit_roundoff(x.dtype))


def compounded(total: float) -> float:
    """The relative error after roundings whose u add up to `total`: prod(1 + u) <= exp(sum(u))."""
    with np.errstate(over="ignore"):
        return float(np.expm1(_SAFETY_FACTOR * total))


def rounding_in(
    dtype: np.dtype,
    relative: AnyArray | float,
    absolute: AnyArray | float,
    *,
    least: AnyArray | float,
) -> Rounding:
    """A `Rounding` of scalars in `dtype`, with no gradient.

    The absolute error is raised to cover a cost that underflows to 0.
    """

    def held(bound: AnyArray | float) -> jax.Array:
        if isinstance(bound, jax.Array):
            return lax.stop_gradient(jnp.asarray(checks.cast(bound, dtype)))
        return checks.to_device(checks.cast(np.asarray(bound), dtype))

    absolute = _SAFETY_FACTOR * (absolute + float(np.finfo(dtype).tiny))
    return Rounding(held(relative), held(absolute), held(least))


def as_given(dtype: np.dtype) -> Rounding:
    """No error: the caller's values are the exact costs. `enclosure` allows for casting them."""
    bounds = np.array([0, 0, -np.inf], checks.working_dtype(np.zeros((), dtype)))
    return Rounding(*map(checks.to_device, bounds))


def host_power_rounding(roundings: float, p: float, dtype: np.dtype) -> Rounding:
    """The error of `length ** p`, computed in float64 and stored in `dtype`.

    The length itself has been through this many float64 `roundings`.
    """
    wide = (p * roundings + POWER_ROUNDINGS) * unit_roundoff(np.dtype(np.float64))
    return rounding_in(dtype, compounded(wide + unit_roundoff(dtype)), 0.0, least=0.0)


def check_shape(shape: object) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError(f"shape must be a pair (n, m), but is {shape!r}.")
    n, m = (checks.count("each side of shape", size, least=1) for size in shape)
    if n + m > checks.MAX_INDEX:
        raise ValueError(f"shape {shape} has more points than int32 can index. Split the problem.")
    return n, m


def check_indices(name: str, indices: object) -> AnyArray:
    array = checks.as_array(name, indices)
    checks.fixed_sizes(name, *array.shape)
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, but has dtype {array.dtype}.")
    if array.ndim != 1:
        raise checks.bad_shape(name, array, "be a vector", array.shape[-1:])
    return array


def check_values(
    name: str, values: object, background: object, nse: int
) -> tuple[AnyArray, AnyArray]:
    array = checks.real_array(name, values)
    if array.shape != (nse,):
        raise checks.bad_shape(name, array, f"have one value for each of {nse} entries", (nse,))
    checks.within_budget("The cost has", nse, checks.MAX_INDEX, "Store fewer pairs")
    check_costs(name, array)
    # JAX may alias a NumPy buffer, which its owner is free to overwrite.
    held = array.copy() if isinstance(array, np.ndarray) else array
    return held, check_background(background, checks.working_dtype(array))


def check_background(background: object, dtype: np.dtype) -> jax.Array:
    value = checks.scalar("background", background, dtype)
    check_costs("background", value)
    return checks.to_device(value[()] if isinstance(value, np.ndarray) else value)


def check_costs(name: str, costs: AnyArray) -> None:
    host = checks.on_host(costs)
    if host is not None and not (host > -np.inf).all():
        raise ValueError(
            f"{name} contains NaN or -inf, or a number too negative for {costs.dtype}. "
            "Costs are finite, or inf to forbid a pair."
        )


def powers_fit(
    p: float, stored: jax.Array | np.float64, longest: jax.Array | np.float64, dtype: np.dtype
) -> jax.Array | np.bool_:
    """Whether `dtype` can hold the costs `distance ** p`.

    `stored` is the longest stored distance, and `longest` that of any pair, which may be the
    radius. `stored ** p` must not overflow, and `longest ** p` must not underflow. Nor may it reach
    1e30 and forbid pairs, unless p <= 2: then the length is so huge that it may be meant to.
    """
    info, top = np.finfo(dtype), longest**p
    is_finite = stored**p <= float(info.max)
    is_allowed = (top < _FORBIDDING) | (p <= 2)
    vanishes = (top < float(info.tiny)) & (longest > 0)
    return is_finite & is_allowed & ~vanishes


@np.errstate(over="ignore", under="ignore")
def check_powers(p: float, stored: float, longest: float, dtype: np.dtype) -> None:
    """Raise unless `powers_fit`, and warn if the costs forbid some pair."""
    top = np.float64(longest) ** p
    found = f"With p={p:g}, a distance of {longest:.3g} costs {top:.3g}"
    remedy = "Lower p, or change units so that the radius or the neighbours' distances are near 1."
    if not powers_fit(p, np.float64(stored), np.float64(longest), dtype):
        fate = f"underflows {dtype}" if top < 1 else f"overflows {dtype} or, from 1e30, forbids"
        raise ValueError(f"{found}, which {fate}. {remedy}")
    if top >= _FORBIDDING:
        checks.warn(f"{found}, and 1e30 or more forbids a pair. {remedy}")


@np.errstate(over="ignore", under="ignore")
def check_full_powers(p: float, longest: float, dtype: np.dtype) -> None:
    """Raise if the `longest` distance's cost underflows, or would forbid its pair."""
    top = np.float64(longest) ** p
    if top >= _FORBIDDING or (longest > 0 and top < np.finfo(dtype).tiny):
        fate = f"underflows {dtype}" if top < 1 else "is too large: 1e30 or more forbids a pair"
        raise ValueError(
            f"With p={p:g}, a distance of {longest:.3g} costs {top:.3g}, which {fate}. Lower p, or "
            "change units so that the distances are near 1."
        )


def check_unique(name: str, rows: np.ndarray, cols: np.ndarray, width: int) -> None:
    keys = np.sort(rows.astype(np.int64) * width + cols.astype(np.int64))
    repeats = keys[1:][keys[1:] == keys[:-1]]
    if len(repeats):
        raise ValueError(
            f"{name}: the pair {divmod(int(repeats[0]), width)} is repeated. Store each pair once: "
            "drop the duplicates, or call sum_duplicates() if they are meant to add."
        )


@jax.jit(static_argnames="shape")
def screen_traced(
    rows: jax.Array, cols: jax.Array, padding: jax.Array, shape: tuple[int, int]
) -> tuple[EntryPattern, jax.Array]:
    """The pattern of traced indices, and `INVALID_INPUT` if a pair is repeated or out of range.

    A pair that is out of range becomes padding.
    """
    rows, cols = rows.astype(int), cols.astype(int)
    inside = (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
    rows = jnp.where(inside, rows, shape[0]).astype(jnp.int32)
    cols = jnp.where(inside, cols, shape[1]).astype(jnp.int32)
    i, j = lax.sort((rows, cols), num_keys=2)
    repeated = (i[1:] == i[:-1]) & (j[1:] == j[:-1]) & (i[1:] < shape[0])
    input_status = status_if(repeated.any() | (~inside & ~padding).any(), Status.INVALID_INPUT)
    return EntryPattern.traced(rows, cols, shape), input_status
