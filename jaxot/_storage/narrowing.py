"""Loading float64 with x64 off. A cost is narrowed to float32, and its error bounds grow to match.

A plan is refused: its scalings may be out of float32's range, and its kernel is right only for the
costs that its solver saw. So is a result, whose status and bounds are claims about its digits.
"""

import jax
import numpy as np

from jaxot._base import checks
from jaxot._base.arrays import Tree
from jaxot._storage.plain import Record, array, is_gradient, items, part
from jaxot.costs._clouds import split_digits
from jaxot.costs._cost import Cost
from jaxot.costs._entry_checks import unit_roundoff

_SINGLE = np.dtype(np.float32)
_TINY = float(np.finfo(_SINGLE).tiny)
_SPARE = 1.01  # covers the second-order terms of a bound, and the rounding of the bound itself

# An attribute of narrowed clouds: the same cost with its numbers merely `cast`.
CAST_COST = "_cast_cost"


def _is_double(x: object) -> bool:
    return isinstance(x, np.ndarray | jax.Array) and x.dtype == np.float64


def is_too_wide(tree: object) -> bool:
    """Whether x64 is off and it holds float64, apart from any in the cost of a plan."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Cost))
    return checks.default_float() == _SINGLE and any(map(_is_double, leaves))


def cast(tree: Tree) -> Tree:
    """With x64 off, each float64 array as float32, which is how JAX would read it."""

    def one(x: object) -> object:
        if not _is_double(x):
            return x
        single = checks.cast(checks.to_numpy(x), _SINGLE)
        return checks.to_device(single) if isinstance(x, jax.Array) else single

    return jax.tree.map(one, tree) if checks.default_float() == _SINGLE else tree


def for_plan(cost: object) -> Cost:
    """A float32 plan may be on a float64 cost. Its solver then saw none of the extra digits."""
    if not isinstance(cost, Cost):
        raise ValueError("This pickle is damaged: it has a plan without a cost.")
    seen: Cost = vars(cost).get(CAST_COST, cost)
    return seen


def needs_x64(what: str) -> ValueError:
    return ValueError(
        f"This pickle holds {what} in float64, which would be wrong in float32. Call "
        "jax.config.update('jax_enable_x64', True) before opening it."
    )


@np.errstate(over="ignore", invalid="ignore")  # costs and padding may be huge, inf or NaN
def narrowed(cost: Record) -> Record:
    """The record of a cost, in float32."""
    if not is_gradient(cost["fault"]):
        cost = _full(cost) if cost["kind"] == "full cost" else _of_entries(cost)
    return cast(cost)


def _underflows(x: np.ndarray) -> np.ndarray:
    return np.asarray((x != 0) & (np.abs(x) < _TINY))


def _of_entries(cost: Record) -> Record:
    values, background = array(cost, "values"), array(cost, "background")
    if cost["kind"] == "grid cost" and _underflows(background).any():
        raise needs_x64("a grid with very small costs")
    rounding = part(cost, "rounding")
    relative, absolute = array(rounding, "relative"), array(rounding, "absolute")
    has_absolute = (absolute > 0) | _underflows(values).any(-1) | _underflows(background)
    bounds = {
        "relative": np.asarray(_SPARE * (relative + unit_roundoff(_SINGLE))),
        "absolute": np.where(has_absolute, _SPARE * (absolute + (1 + relative) * _TINY), 0),
    }
    return cost | {"rounding": rounding | bounds}


def _full(cost: Record) -> Record:
    source, has_lost_digits = _source(part(cost, "source"))
    hides_difference = np.asarray(array(cost, "hides_difference") | has_lost_digits)
    return cost | {"source": source, "hides_difference": hides_difference}


def _source(source: Record) -> tuple[Record, np.ndarray | bool]:
    """The source in float32, and whether its points have lost digits.

    A matrix is left as it is: its enclosure allows for narrowing its entries. A sum's other term is
    a cost, which has been narrowed as it opened.
    """
    match source["kind"]:
        case "clouds":
            return _clouds(source)
        case "grid":
            return source | {"spacing": _in_two_parts(array(source, "spacing"), -2)}, False
        case "sum":
            inner, has_lost_digits = _source(part(source, "clouds"))
            return source | {"clouds": inner}, has_lost_digits
        case "scaled":
            (inner, has_lost_digits), factor = (
                _source(part(source, "source")),
                part(source, "factor"),
            )
            factor = factor | {"digits": _in_two_parts(array(factor, "digits"), -1)}
            return source | {"source": inner, "factor": factor}, has_lost_digits
    return source, False


def _in_two_parts(parts: np.ndarray, axis: int) -> np.ndarray:
    """Leading digits that float32 holds and the rest, from two such parts in float64."""
    whole = parts.sum(axis)
    leading = whole.astype(_SINGLE)
    return np.stack([leading, whole - leading], axis)


def _clouds(source: Record) -> tuple[Record, np.ndarray]:
    x, x_lost = _in_parts(items(source, "x"))
    y, y_lost = (None, x_lost) if source["y"] is None else _in_parts(items(source, "y"))
    lost = np.maximum(*(np.hypot.reduce(z, -1, initial=0).max(-1) for z in (x_lost, y_lost)))
    error = array(source, "position_error") + lost
    clouds = {
        "x": x,
        "y": y,
        "period": source["period"] and _in_parts(items(source, "period"))[0],
        "position_error": np.where(error > 0, _SPARE * error + _TINY, 0),
    }
    return source | clouds, np.asarray(lost > 0)


def _in_parts(wide: tuple[object, ...]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """A sum of float64 arrays as a sum of float32 ones, and what those have no room for."""
    high, *low = map(checks.to_numpy, wide)
    leading = high.astype(_SINGLE)
    is_finite = np.isfinite(leading)
    high, *low = (np.where(is_finite, x, 0) for x in (high, *low))
    # Only large integers have low digits. A long double holds them, on machines that have one.
    total = sum(low, high.astype(np.longdouble)) if low else high
    parts = [np.where(_underflows(x), 0, x) for x in split_digits(total, _SINGLE)]
    for x in parts:
        high = high - x
    return (np.where(is_finite, parts[0], leading), *parts[1:]), np.abs(sum(low, high))
