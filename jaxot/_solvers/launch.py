"""Calling a compiled solver from the host, and passing on what it found.

Small concrete problems are rounded up to a few sizes, so that a loop over them compiles once.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base import checks
from jaxot._base.status import Status, report, status_if
from jaxot._iteration.problem import Options, Problem
from jaxot._layouts.chunks import of_any_degrees
from jaxot._layouts.pattern import EntryPattern
from jaxot._solvers.inputs import Inputs
from jaxot.costs._cost import Cost
from jaxot.costs._full import FullCost

# Beyond these, the padding would slow a solve that is repeated at one size.
_POINTS, _WIDTH = (64, 128, 256), 64


def launch(
    name: str, program: Any, static: Any, throw: Any, inputs: Inputs, options: Options, *costs: Cost
) -> Any:
    """The result of `program(static, inputs, options, *costs)`, after any error or warning.

    The program also returns, by message, what it found that a concrete cost is refused for.
    """
    throw, given = checks.flag("throw", throw), (inputs, options, *costs)
    result, refusals = _call_rounded_up(program, static, *given)
    for message, found in refusals.items():
        refuse_if(found, (inputs.cost, costs), message)
    return deliver(name, result, throw, inputs, options, *costs)


def deliver(name: str, result: Any, throw: bool, inputs: Inputs, *others: Any) -> Any:
    """Warn or raise about a result, and give its plan the cost."""
    report(name, result, (inputs, *others), throw)
    if hasattr(result, "plan"):
        return replace(result, plan=replace(result.plan, _cost=inputs.cost))
    return result


def refuse_if(found: Any, cost: Any, message: str) -> None:
    if not checks.is_traced(found, cost) and found:
        raise ValueError(message)


def final_status(problem: Problem, status: jax.Array, spoilt: jax.Array) -> jax.Array:
    status = status_if((status == Status.CONVERGED) & spoilt, Status.PRECISION_LIMIT, status)
    return jnp.where(problem.invalid, problem.fault, status)


def _call_rounded_up(program: Any, static: Any, inputs: Any, options: Any, *more_costs: Any) -> Any:
    costs = [cost._proven() for cost in (inputs.cost, *more_costs)]
    arguments = replace(inputs, cost=costs[0]), options, *costs[1:]
    points = next((x for x in _POINTS if x >= max(inputs.cost.shape)), None)
    # An array that its owner placed on a device keeps the solve there.
    placed = checks.is_traced(arguments)
    placed = placed or any(getattr(x, "committed", False) for x in jax.tree.leaves(arguments))
    # The paper's schedule takes its parameters from the sizes.
    if not points or placed or static == "paper" or not all(map(_can_grow, costs)):
        return program(static, *arguments)

    def padded(x: Any) -> Any:
        return jax.tree.map(lambda x: _padded(np.asarray(x).ravel(), points, 0), x)

    cost, *others = (_padded_cost(cost, points) for cost in costs)
    sizes, (a, b) = np.array(inputs.cost.shape, np.int32), padded((inputs.a, inputs.b))
    larger = replace(inputs, cost=cost, a=a, b=b, sizes=sizes)
    options = replace(options, init=padded(options.init))
    result, *rest = program(static, larger, options, *others)
    return _cropped(result, *inputs.cost.shape), *rest


def _padded(x: np.ndarray, size: int, fill: Any) -> np.ndarray:
    return np.concatenate([x, np.full(size - len(x), fill, x.dtype)])


def _stored(cost: Cost) -> tuple[np.ndarray, ...]:
    rows, cols, values = map(np.asarray, (*cost._pattern.pairs(), cost._values))
    return tuple(x[rows < cost.shape[0]] for x in (rows, cols, values))


def _can_grow(cost: Cost) -> bool:
    if isinstance(cost, FullCost):
        return not cost._pattern.grid and cost._pattern.sharding is None
    if cost._pattern.is_stencil:
        return False
    return max(np.bincount(x, minlength=1).max() for x in _stored(cost)[:2]) <= _WIDTH


def _padded_full_cost(cost: FullCost, points: int) -> Cost:
    """Repeating the last row and column leaves the range of the costs as it is."""
    formula = cost._values

    def longer(x: Any, axes: int) -> np.ndarray:
        edges = [(0, points - size if axis < axes else 0) for axis, size in enumerate(x.shape)]
        return np.pad(np.asarray(x), edges, "edge")

    x, y = jax.tree.map(lambda x: longer(x, 1 + (formula.y is None)), (formula.x, formula.y))
    pattern = replace(cost._pattern, shape=(points, points))
    return cost._replace(_values=replace(formula, x=x, y=y), _pattern=pattern)


def _padded_cost(cost: Cost, points: int) -> Cost:
    if isinstance(cost, FullCost):
        return _padded_full_cost(cost, points)
    (rows, cols, values), background = _stored(cost), np.asarray(cost.background)
    if len(values) == cost.shape[0] * cost.shape[1] and background > -np.inf:
        background = values.max().astype(background.dtype)  # as if it had stayed unused
    shape, size = (points, points), points * _WIDTH
    rows, cols, values = map(_padded, (rows, cols, values), [size] * 3, (points, points, 0))
    by_row, by_col = (of_any_degrees(*pair, shape, _WIDTH) for pair in ((rows, cols), (cols, rows)))
    pattern = EntryPattern(rows, cols, by_row, by_col, shape, size, True, cost._pattern.is_cheap)
    return cost._replace(_pattern=pattern, _values=values, background=background, _needed=None)


def _cropped(result: Any, n: int, m: int) -> Any:
    def crop(x: jax.Array, size: int) -> Any:
        # Slicing on the device would compile for each size.
        return x[:size] if checks.is_traced(x) else jax.device_put(np.asarray(x)[:size])

    changes = {"f": crop(result.f, n), "g": crop(result.g, m)}
    if hasattr(result, "plan"):
        factors = result.plan._factors.by_side(lambda x: crop(x, n), lambda x: crop(x, m))
        changes["plan"] = replace(result.plan, _factors=factors)
    return replace(result, **changes)
