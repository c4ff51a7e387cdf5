"""Input checks. Shapes and types always raise; values raise only when they are concrete."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = jax.Array | np.ndarray

MAX_ENTRIES = 500_000_000
MAX_INDEX = 2**31 - 1
MASS_TOLERANCE = 1e-4


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(x: Any) -> np.ndarray | None:
    """`x` as a NumPy array, or None if it is traced or lives partly in another process."""
    if x is None or is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return None
    host = np.asarray(x)
    return host.astype(np.float32) if is_float(host) and host.dtype.itemsize < 4 else host


def to_device(tree: Any) -> Any:
    """Device arrays that stay concrete even while a `jit` is tracing."""
    with jax.ensure_compile_time_eval():
        # jnp.asarray would compile a copy for each new shape.
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def is_float(x: AnyArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """The widest float among `arrays`, and at least float32. Integers ask for the default."""
    wide = any(x.dtype.itemsize > 4 or not is_float(x) for x in arrays) or not arrays
    return default_float() if wide else np.dtype(np.float32)


def as_array(name: str, x: Any, *, may_have_gaps: bool = False) -> AnyArray:
    """`x` as an array of real numbers, not yet narrowed. Missing values, if allowed, are NaN."""
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise TypeError(f"{name} is a masked array. Say what the masked entries mean: .filled().")
    try:
        array = x if isinstance(x, jax.Array) else (jnp if is_traced(x) else np).asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pass a rectangular array.") from error
    gaps = np.asarray(x.isna() if hasattr(x, "isna") else False)
    if array.dtype == object:  # as pandas gives for nullable or mixed columns
        gaps = gaps | np.reshape([type(v).__name__ == "NAType" for v in array.ravel()], array.shape)
        array = np.array(np.where(gaps, np.nan, array).tolist())
    if gaps.any() and not may_have_gaps:
        raise ValueError(f"{name} contains NaN or NA, a missing value. Use fillna() or dropna().")
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass real numbers, such as its absolute values.")
    if not is_float(array) and array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, but is a {type(x).__name__}.")
    return array


def real_array(name: str, x: Any) -> AnyArray:
    """`x` as floats. Integers and booleans become the default float."""
    array = as_array(name, x)
    return cast(array, array.dtype if is_float(array) and array.itemsize <= 4 else default_float())


def cast(x: AnyArray, dtype: np.dtype) -> AnyArray:
    """`x` in `dtype`, never weakly typed, and still concrete if it was."""
    if isinstance(x, jax.Array):
        if x.dtype == dtype and not x.weak_type:
            return x
        if is_traced(x) or len(x.sharding.device_set) > 1:
            with jax.ensure_compile_time_eval():
                return x.astype(dtype)
    with np.errstate(over="ignore"):
        return np.asarray(x).astype(dtype, copy=False)


def bad_shape(name: str, x: Any, must: str, *wanted: tuple[int, ...]) -> ValueError:
    """The error, which suggests vmap only if `x` is a stack of arrays of a `wanted` shape."""
    tails = (x.shape[k:] for k in range(1, len(x.shape) + 1) if math.prod(x.shape[:k]) > 1)
    hint = " Batch with jax.vmap." if any(t in wanted and t != (1,) for t in tails) else ""
    return ValueError(f"{name} has shape {x.shape}, but {name} must {must}.{hint}")


def scalar(name: str, x: Any, dtype: np.dtype) -> AnyArray:
    array = real_array(name, x)
    if array.shape:
        raise bad_shape(name, array, "be a scalar", ())
    return cast(array, dtype)


def positive(
    name: str, x: Any, dtype: np.dtype, *, or_zero: bool = False, hint: str = ""
) -> AnyArray:
    """A finite scalar above zero."""
    array = scalar(name, x, dtype)
    host, least = on_host(array), 0 if or_zero else np.finfo(dtype).tiny
    if host is not None and not least <= host < np.inf:
        bound = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be {bound} and finite in {dtype}, not {x}. {hint}".strip())
    return array


def count(name: str, x: Any, *, least: int) -> int:
    """A concrete integer: it fixes a shape."""
    if is_traced(x):
        raise TypeError(f"{name} fixes an array's size, so it cannot be traced. Make it static.")
    if isinstance(x, bool) or not isinstance(np.asarray(x)[()], numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {x!r}.")
    if x < least:
        raise ValueError(f"{name} must be at least {least}, but is {x}.")
    return int(x)


def iteration_limit(name: str, x: Any) -> AnyArray:
    if is_traced(x) and jnp.ndim(x) == 0 and jnp.issubdtype(x.dtype, jnp.integer):
        return x.astype(jnp.int32)
    return np.asarray(min(count(name, x, least=0), MAX_INDEX), np.int32)


def flag(name: str, x: Any) -> bool:
    if not isinstance(x, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (static under jit), but is {x!r}.")
    return bool(x)


def vector(name: str, x: Any, domain: tuple[int, ...]) -> AnyArray:
    """One number for each point of `domain`, flat or in its shape. A last axis of 1 is dropped."""
    array, shapes = real_array(name, x), dict.fromkeys([(math.prod(domain),), domain])
    if array.shape not in shapes:
        if array.shape[-1:] != (1,) or array.shape[:-1] not in shapes:
            needs = f"have shape {' or '.join(map(str, shapes))} for this cost"
            raise bad_shape(name, array, needs, *shapes, *((*shape, 1) for shape in shapes))
        with jax.ensure_compile_time_eval():
            array = array.reshape(array.shape[:-1])
    finite(name, array)
    return array


def finite(name: str, array: AnyArray) -> None:
    host = on_host(array)
    if host is not None and not np.isfinite(host).all():
        raise ValueError(f"{name} contains NaN or inf. Pass finite numbers.")


def weights(name: str, x: Any, domain: tuple[int, ...], *, may_be_empty: bool = False) -> AnyArray:
    array = vector(name, x, domain)
    host = on_host(array)
    if host is not None and host.min() < 0:
        raise ValueError(f"{name} has a negative weight, {host.min()}. Clip it, or use a softmax.")
    if host is not None and not may_be_empty and host.max() < np.finfo(host.dtype).tiny:
        raise ValueError(f"{name} is all zeros. Give at least one point a positive weight.")
    return array


def equal_totals(a: AnyArray | None, b: AnyArray | None, tolerance: float) -> None:
    """Refuse concrete weights of different mass. None stands for uniform weights of mass 1."""
    hosts = [np.ones(1) if x is None else on_host(x) for x in (a, b)]
    totals = [float(host.sum(dtype=np.float64)) for host in hosts if host is not None]
    if totals and max(totals) - min(totals) > tolerance * max(totals):
        raise ValueError(
            f"a and b must have equal totals, but sum to {totals[0]:.7g} and {totals[1]:.7g}. "
            "Pass normalize=True, or let mass differ with sinkhorn(..., unbalanced=rho)."
        )


def mass_tolerance(*given: AnyArray | None) -> float:
    """How far totals may differ. Half-precision weights cannot sum to within 1e-4."""
    rounding = [2 * float(jnp.finfo(x.dtype).eps) for x in given if x is not None]
    return max([MASS_TOLERANCE, *rounding])


def within_budget(
    what: str, size: float, max_entries: Any, remedy: str, *, listed: bool = True
) -> None:
    """Refuse to allocate more than `max_entries` entries, or more than int32 can index."""
    if not (isinstance(max_entries, numbers.Real) and float(max_entries) >= 0):
        raise TypeError(f"max_entries must be a non-negative number, but is {max_entries!r}.")
    if size > float(max_entries):
        raise ValueError(
            f"{what} {size:,.0f} entries, more than max_entries={max_entries:,.0f}. "
            f"{remedy}, or raise max_entries."
        )
    if listed and size > MAX_INDEX:
        raise ValueError(f"{what} {size:,.0f} entries, more than int32 can index. {remedy}.")


def length(name: str, x: Any) -> float:
    """A concrete positive number that decides a pattern."""
    if is_traced(x):
        raise TypeError(f"{name} decides the stored pairs, so it cannot be traced. Make it static.")
    positive(name, x, default_float())
    return float(x)
