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
    if is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return None
    host = np.asarray(x)
    return host.astype(np.float32) if is_float(host) and host.dtype.itemsize < 4 else host


def to_device(tree: Any) -> Any:
    """Device arrays that stay concrete even while a `jit` is tracing."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, tree)


def is_float(x: AnyArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """The widest float among `arrays`, and at least float32."""
    wide = any(x.dtype.itemsize > 4 for x in arrays) or not arrays
    return default_float() if wide else np.dtype(np.float32)


def as_array(name: str, x: Any) -> AnyArray:
    if isinstance(x, jax.Array):
        return x
    if is_traced(x):
        return jnp.asarray(x)
    if np.ma.is_masked(x):
        raise TypeError(f"{name} is a masked array. Say what the masked entries mean: .filled().")
    try:
        return np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pass a rectangular array.") from error


def real_array(name: str, x: Any) -> AnyArray:
    """`x` as floats. Integers and booleans become the default float."""
    array = as_array(name, x)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass real numbers, such as its absolute values.")
    if is_float(array):
        return cast(
            array, jax.dtypes.canonicalize_dtype(np.float64) if array.itemsize > 4 else array.dtype
        )
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, but is a {type(x).__name__}.")
    return cast(array, default_float())


def cast(x: AnyArray, dtype: np.dtype) -> AnyArray:
    """`x` in `dtype`, never weakly typed, and still concrete if it was."""
    if isinstance(x, np.ndarray):
        with np.errstate(over="ignore"):
            return x.astype(dtype, copy=False)
    if x.dtype == dtype and not x.weak_type:
        return x
    with jax.ensure_compile_time_eval():
        return x.astype(dtype)


def scalar(name: str, x: Any, dtype: np.dtype) -> AnyArray:
    array = real_array(name, x)
    if array.shape:
        raise ValueError(
            f"{name} must be a scalar, not of shape {array.shape}. Batch with jax.vmap."
        )
    return cast(array, dtype)


def positive(
    name: str, x: Any, dtype: np.dtype, *, or_zero: bool = False, hint: str = ""
) -> AnyArray:
    """A finite scalar above zero."""
    array = scalar(name, x, dtype)
    host = on_host(array)
    if host is not None and not (
        np.isfinite(host) and host >= (0 if or_zero else np.finfo(dtype).tiny)
    ):
        bound = "non-negative" if or_zero else "positive"
        raise ValueError(
            f"{name} must be {bound} and finite in {dtype}, but is {x}. {hint}".strip()
        )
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
    """One number for each point of `domain`, given flat or in the domain's shape."""
    array, size = real_array(name, x), math.prod(domain)
    if array.shape not in (domain, (size,)):
        shapes = " or ".join(map(str, dict.fromkeys([(size,), domain])))
        raise ValueError(
            f"{name} has shape {array.shape}, but the cost needs {shapes}. Batch with jax.vmap."
        )
    finite(name, array)
    return array


def finite(name: str, array: AnyArray) -> None:
    host = on_host(array)
    if host is not None and not np.isfinite(host).all():
        raise ValueError(f"{name} contains NaN or inf. Pass finite numbers.")


def weights(name: str, x: Any, domain: tuple[int, ...]) -> AnyArray:
    array = vector(name, x, domain)
    host = on_host(array)
    if host is not None and host.min() < 0:
        raise ValueError(f"{name} has a negative weight, {host.min()}. Clip it, or use a softmax.")
    if host is not None and host.max() < np.finfo(host.dtype).tiny:
        raise ValueError(f"{name} is all zeros. Give at least one point a positive weight.")
    return array


def equal_totals(a: AnyArray | None, b: AnyArray | None, tolerance: float) -> None:
    """Refuse concrete weights of different mass. None stands for uniform weights of mass 1."""
    hosts = [np.ones(1) if x is None else on_host(x) for x in (a, b)]
    totals = [float(host.sum(dtype=np.float64)) for host in hosts if host is not None]
    if totals and max(totals) - min(totals) > tolerance * max(totals):
        raise ValueError(
            f"a and b must have equal totals, but sum to {totals[0]:.7g} and {totals[1]:.7g}. "
            "Divide each by its sum, or let mass differ with sinkhorn(..., unbalanced=rho)."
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
        raise TypeError(
            f"{name} decides which pairs are stored, so it cannot be traced. Make it static."
        )
    positive(name, x, default_float())
    return float(x)
