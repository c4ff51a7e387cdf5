"""Input checks. Shapes and types always raise; values raise only when they are concrete.

Every transfer here is explicit, so the checks pass under `jax.transfer_guard("disallow")`.
"""

import inspect
import math
import numbers
import warnings
from typing import Any, Protocol, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._jax.dtypes import AnyArray as AnyArray
from jaxot._jax.dtypes import default_float as default_float
from jaxot._jax.dtypes import is_float as is_float
from jaxot._jax.tracers import concrete_value
from jaxot._jax.tracers import is_traced as is_traced
from jaxot._platforms.choice import platform_holding

MAX_ENTRIES = 500_000_000  # several gigabytes: more is likelier a mistake than a wish
MAX_INDEX = 2**31 - 1  # indices are int32
MASS_TOLERANCE = 1e-4  # allows weights that were normalised in float32, or typed to five digits

_LIBRARIES = ("jaxot", "jax", "numpy")  # whose frames may lie between a check and its user
_Tree = TypeVar("_Tree")


class Shaped(Protocol):
    """A dense or sparse array."""

    @property
    def shape(self) -> tuple[int, ...]: ...


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line, however many wrappers lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def to_numpy(x: object) -> np.ndarray:
    """`np.asarray` of concrete input, with any device arrays in it fetched explicitly."""
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x))
    return np.asarray(jax.device_get(x) if on_device else x)


def on_host(x: object) -> np.ndarray | None:
    """`x` as a NumPy array, or None if it is traced or lives partly in another process."""
    if x is None or is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return None
    host = to_numpy(x)
    return host.astype(np.float32) if is_float(host) and host.dtype.itemsize < 4 else host


def known(x: AnyArray) -> np.ndarray | None:
    """`on_host`, which also sees through an eager `jax.grad`: that traces, but knows its values."""
    return on_host(concrete_value(x))


def exact_on_host(name: str, x: object) -> np.ndarray | None:
    """The caller's own numbers in float64, never narrowed on the way. None as for `on_host`."""
    host = None if x is None else on_host(as_array(name, x))
    return None if host is None else host.astype(np.float64, copy=False)


@overload
def to_device(tree: AnyArray | np.generic) -> jax.Array: ...
@overload
def to_device(tree: _Tree) -> _Tree: ...
def to_device(tree: object) -> object:
    """Device arrays that stay concrete even while a `jit` is tracing."""
    with jax.ensure_compile_time_eval():
        # jnp.asarray would compile a copy for each new shape.
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def has_x64() -> bool:
    return bool(default_float() == np.float64)


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """The widest float among `arrays`, and at least float32. Integers ask for the default."""
    wide = any(x.dtype.itemsize > 4 or not is_float(x) for x in arrays) or not arrays
    return default_float() if wide else np.dtype(np.float32)


def as_array(name: str, x: object, *, may_have_gaps: bool = False) -> AnyArray:
    """`x` as an array of real numbers, not yet narrowed. Missing values, if allowed, are NaN."""
    if isinstance(x, np.ma.MaskedArray) and np.ma.getmaskarray(x).any():
        raise TypeError(f"{name} is a masked array. Say what the masked entries mean: .filled().")
    try:
        array, has_gaps = _convert(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pass a rectangular array.") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass real numbers, such as its absolute values.")
    if not _is_real(array):
        raise TypeError(f"{name} must hold real numbers, but {_why_not_real(name, x, array)}")
    if has_gaps and not may_have_gaps:
        raise ValueError(f"{name} contains NaN or NA, a missing value. Use fillna() or dropna().")
    return array


def _convert(x: object) -> tuple[AnyArray, bool]:
    """`x` as an array of any dtype, and whether pandas calls some of it missing."""
    if isinstance(x, jax.Array):
        return x, False
    if is_traced(x):
        return jnp.asarray(x), False
    array = to_numpy(x)
    gaps = np.asarray(x.isna() if hasattr(x, "isna") else False)
    if array.dtype == object:  # as pandas gives for nullable or mixed columns
        gaps = gaps | np.reshape([type(v).__name__ == "NAType" for v in array.ravel()], array.shape)
        array = np.array(np.where(gaps, np.nan, array).tolist())
    return array, bool(gaps.any())


def _is_real(array: AnyArray) -> bool:
    return is_float(array) or array.dtype.kind in "biu"


def _why_not_real(name: str, x: object, array: AnyArray) -> str:
    """The end of a sentence that names the offending column or dtype, and then the remedy."""
    if hasattr(x, "columns") and hasattr(x, "dtypes") and hasattr(x, "__getitem__"):
        for label, dtype in zip(x.columns, x.dtypes, strict=True):
            if not _is_real(_convert(x[label])[0]):
                remedy = _conversion(f"{name}[{label!r}]", dtype)
                return f"its column {label!r} has dtype {dtype}. Drop the column, or {remedy}."
    if hasattr(x, "dtype") or array.ndim:
        dtype = getattr(x, "dtype", array.dtype)
        return f"has dtype {dtype}. To use it, {_conversion(name, dtype)}."
    return f"is a {type(x).__name__}."


def _conversion(name: str, dtype: object) -> str:
    """How to make numbers of `name`. Only the user can choose the origin, the unit or the code."""
    kind, unit = getattr(dtype, "kind", None), "np.timedelta64(1, 's')"
    if kind == "M":
        return f"count from one origin for all inputs, as in ({name} - origin) / {unit}"
    if kind == "m":
        return f"choose a unit, as in {name} / {unit}"
    return "convert it: .astype(float) for numerals, or a one-hot code for categories"


def real_array(name: str, x: object) -> AnyArray:
    """`x` as floats that JAX can hold. Integers and booleans become the default float.

    What is too large for them becomes inf, which as a cost means the same: it forbids its pair.
    """
    array = as_array(name, x)
    return cast(array, array.dtype if is_float(array) and array.itemsize <= 4 else default_float())


def cast(x: AnyArray, dtype: np.dtype) -> AnyArray:
    """`x` in `dtype`, never weakly typed, still concrete if it was, and on the same devices.

    The exception is float64 with x64 off, which only NumPy can hold.
    """
    if not isinstance(x, jax.Array):
        with np.errstate(over="ignore"):
            return np.asarray(x).astype(dtype, copy=False)
    if x.dtype == dtype and not x.weak_type:
        return x
    if (
        not is_traced(x)
        and x.is_fully_addressable
        and jax.dtypes.canonicalize_dtype(dtype) != dtype
    ):
        return cast(to_numpy(x), dtype)
    with jax.ensure_compile_time_eval():
        held_by = None if is_traced(x) or len(x.devices()) > 1 else platform_holding(x)
        if held_by is None or not held_by.shares_host_memory:
            return x.astype(dtype)
        # NumPy compiles nothing for a new shape.
        place = x.sharding if x.committed else None
        converted: jax.Array = jax.device_put(cast(to_numpy(x), dtype), place)
    return converted


def bad_shape(name: str, x: Shaped, must: str, *wanted: tuple[int, ...]) -> ValueError:
    """The error, which suggests vmap only if `x` is a stack of arrays of a `wanted` shape."""
    tails = (x.shape[k:] for k in range(1, len(x.shape) + 1) if math.prod(x.shape[:k]) > 1)
    hint = " Batch with jax.vmap." if any(t in wanted and t != (1,) for t in tails) else ""
    return ValueError(f"{name} has shape {x.shape}, but {name} must {must}.{hint}")


def fixed_sizes(name: str, *sizes: Any) -> None:
    """Refuse the symbolic sizes of `jax.export`."""
    for size in filter(jax.export.is_symbolic_dim, sizes):
        raise TypeError(
            f"{name} has the symbolic size {size}, but jaxot lays out its work by the numbers of "
            "points and coordinates. Fix those, and pad with a mask or with zero weights. Only "
            "the batch axis of jax.vmap can be symbolic."
        )


def scalar(name: str, x: object, dtype: np.dtype) -> AnyArray:
    array = real_array(name, x)
    if array.shape:
        raise bad_shape(name, array, "be a scalar", ())
    return cast(array, dtype)


def positive(
    name: str, x: object, dtype: np.dtype, *, or_zero: bool = False, hint: str = ""
) -> AnyArray:
    """A finite scalar above zero."""
    array = scalar(name, x, dtype)
    host, least = on_host(array), 0 if or_zero else np.finfo(dtype).tiny
    if host is not None and not least <= host < np.inf:
        bound = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be {bound} and finite in {dtype}, not {x}. {hint}".strip())
    return array


def count(name: str, x: object, *, least: int) -> int:
    """A concrete integer: it fixes a shape."""
    fixed_sizes(name, x)
    if is_traced(x):
        raise TypeError(f"{name} fixes an array's size, so it cannot be traced. Make it static.")
    number = to_numpy(x)[()]
    if isinstance(x, bool) or not isinstance(number, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {x!r}.")
    if int(number) < least:
        raise ValueError(f"{name} must be at least {least}, but is {number}.")
    return int(number)


def iteration_limit(name: str, x: object) -> AnyArray:
    is_integer = isinstance(x, jax.Array) and not x.ndim and jnp.issubdtype(x.dtype, jnp.integer)
    if is_integer and is_traced(x):
        return jnp.asarray(x).astype(jnp.int32)
    return np.asarray(min(count(name, x, least=0), MAX_INDEX), np.int32)


def refuse_if(found: jax.Array | bool, about: object, message: str) -> None:
    """Raise `message` if `found` is true, unless it or the inputs that it is `about` are traced."""
    if not is_traced(found, about) and to_numpy(found):
        raise ValueError(message)


def flag(name: str, x: object) -> bool:
    if not isinstance(x, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (static under jit), but is {x!r}.")
    return bool(x)


def vector(name: str, x: object, domain: tuple[int, ...]) -> AnyArray:
    """One number for each point of `domain`, flat or in its shape. A last axis of 1 is dropped."""
    array, shapes = real_array(name, x), dict.fromkeys([(math.prod(domain),), domain])
    fixed_sizes(name, *array.shape)
    if array.shape not in shapes:
        if array.shape[-1:] != (1,) or array.shape[:-1] not in shapes:
            needs = f"have shape {' or '.join(map(str, shapes))} for this cost"
            raise bad_shape(name, array, needs, *shapes, *((*shape, 1) for shape in shapes))
        with jax.ensure_compile_time_eval():
            array = array.reshape(array.shape[:-1])
    finite_once_narrowed(name, x, array)
    return array


def finite_once_narrowed(name: str, x: object, narrowed: AnyArray) -> None:
    host = on_host(narrowed)
    if host is not None and not np.isfinite(host).all():
        finite(name, as_array(name, x))
        raise ValueError(f"{name} has numbers too large for {host.dtype}. {_rescale(name, host)}")


def _rescale(name: str, array: np.ndarray) -> str:
    if array.dtype == np.float64:
        return f"Rescale {name}."
    return f"Rescale {name}, or use float64{'' if has_x64() else ' with jax_enable_x64'}."


def finite(name: str, array: AnyArray) -> None:
    host = on_host(array)
    if host is not None and not np.isfinite(host).all():
        raise ValueError(f"{name} contains NaN or inf. Pass finite numbers.")


def weights(
    name: str, x: object, domain: tuple[int, ...], *, may_be_empty: bool = False
) -> AnyArray:
    array = vector(name, x, domain)
    host = on_host(array)
    if host is None:
        return array
    if host.min() < 0:
        raise ValueError(f"{name} has a negative weight, {host.min()}. Clip it, or use a softmax.")
    if not may_be_empty and host.max() < np.finfo(host.dtype).tiny:
        if to_numpy(as_array(name, x)).max() > 0:
            raise ValueError(
                f"{name} is all zeros in {host.dtype}: it underflows. {_rescale(name, host)}"
            )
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
    return max(MASS_TOLERANCE, sum_rounding(*given))


def sum_rounding(*given: AnyArray | None) -> float:
    """How far the rounding of these weights may have moved their totals, as a share."""
    # NumPy's finfo does not know bfloat16.
    infos = [jnp.finfo(x.dtype) for x in given if x is not None]  # type: ignore[no-untyped-call]
    return max((2 * float(info.eps) for info in infos), default=0.0)


def within_budget(
    what: str, size: float, max_entries: object, remedy: str, *, listed: bool = True
) -> None:
    """Refuse to allocate more than `max_entries` entries, or more than int32 can index."""
    if not (isinstance(max_entries, numbers.Real) and float(max_entries) >= 0):
        raise TypeError(f"max_entries must be a non-negative number, but is {max_entries!r}.")
    budget = float(max_entries)
    if size > budget:
        raise ValueError(
            f"{what} {size:,.0f} entries, more than max_entries={budget:,.0f}. "
            f"{remedy}, or raise max_entries."
        )
    if listed and size > MAX_INDEX:
        raise ValueError(f"{what} {size:,.0f} entries, more than int32 can index. {remedy}.")


def length(name: str, x: object) -> float:
    """A concrete positive number that decides a pattern."""
    if is_traced(x):
        raise TypeError(f"{name} decides the stored pairs, so it cannot be traced. Make it static.")
    positive(name, x, default_float())
    return float(to_numpy(as_array(name, x)))
