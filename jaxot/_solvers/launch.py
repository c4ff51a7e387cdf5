"""Calling a compiled solver from the host, and passing on what it found.

Concrete problems are padded to one of a few sizes, so that a loop over them seldom compiles.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base import checks
from jaxot._base.arrays import Flag
from jaxot._base.status import Outcome, Status, report, status_if
from jaxot._jax.jit import transfers_are_guarded
from jaxot._plans.coupling import KernelCoupling
from jaxot._plans.plan import Plan
from jaxot._platforms.choice import platform
from jaxot._sinkhorn.problem import Problem
from jaxot._solvers.inputs import Inputs
from jaxot._solvers.remedies import inapplicable_remedies
from jaxot.costs._cost import Cost
from jaxot.costs._full import FullCost

Result = TypeVar("Result", bound=Outcome)

Refusals = dict[str, Flag]
"""For each error message, whether the program found that error. Concrete inputs then raise it."""


def launch(
    name: str,
    program: Callable[..., tuple[Result, Refusals]],
    inputs: Inputs,
    settings: object,
    *more_costs: Cost,
    throw: object,
    may_pad: bool = True,
) -> Result:
    """The result of `program(inputs, settings, *more_costs)`, after any error or warning."""
    throws, costs = checks.flag("throw", throw), [x._proven() for x in (inputs.cost, *more_costs)]
    padded = padded_costs(costs, (inputs, settings)) if may_pad else None
    if padded is None:
        result, refusals = program(replace(inputs, cost=costs[0]), settings, *costs[1:])
    else:
        result, refusals = program(inputs.padded(padded[0]), settings, *padded[1:])
        result = _cropped(result, *inputs.cost.shape)
    refuse(refusals, costs)
    return delivered(name, result, inputs, (settings, more_costs), throws)


def refuse(refusals: Refusals, about: object) -> None:
    for message, found in refusals.items():
        checks.refuse_if(found, about, message)


def delivered(name: str, result: Result, inputs: Inputs, others: object, throws: bool) -> Result:
    """Warn or raise about a result, and give its plan the cost. `others` are the other inputs."""
    report(name, result, (inputs, others), throws, inapplicable_remedies(name, inputs))
    if isinstance(plan := getattr(result, "plan", None), Plan):
        return replace(result, plan=plan._attached(inputs.cost))  # type: ignore[type-var]
    return result


def final_status(problem: Problem, status: jax.Array, is_imprecise: jax.Array) -> jax.Array:
    """The loop's status, unless the input is invalid or a converged result is imprecise."""
    status = status_if((status == Status.CONVERGED) & is_imprecise, Status.PRECISION_LIMIT, status)
    return jnp.where(problem.invalid, problem.input_status, status)


def padded_costs(costs: list[Cost], others: object) -> list[Cost] | None:
    """The costs with masked points added, all to one square shape. None if they are not padded.

    Padding is done on the host, so it is not for arrays that the caller has put on a device.
    """
    size = _padded_size(costs[0])
    if size is None or checks.is_traced(costs, others) or transfers_are_guarded():
        return None
    if any(getattr(x, "committed", False) for x in jax.tree.leaves((costs, others))):
        return None
    padded = [larger for cost in costs if (larger := cost._padded(size)) is not None]
    return padded if len(padded) == len(costs) else None


def _padded_size(cost: Cost) -> int | None:
    """The next of the shared sizes, or None if padding to it would slow the solve too much."""
    (n, m), limits = cost.shape, platform()
    if isinstance(cost, FullCost):
        largest = math.isqrt(2 * n * m + limits.spare_padded_pairs)
    else:
        largest = limits.most_padded_sparse_points
    return next((size for size in limits.padded_sizes if max(n, m) <= size <= largest), None)


def first_entries(x: jax.Array, size: int) -> jax.Array:
    # Slicing on the device would compile for each size.
    return x[:size] if checks.is_traced(x) else jax.device_put(np.asarray(x)[:size])


def _cropped(result: Result, n: int, m: int) -> Result:
    """A padded problem's result, cut back to n rows and m columns."""
    rows, cols, fields = (
        partial(first_entries, size=n),
        partial(first_entries, size=m),
        vars(result),
    )
    changes: dict[str, object] = {"f": rows(fields["f"]), "g": cols(fields["g"])}
    if isinstance(plan := fields.get("plan"), Plan):
        assert isinstance(plan._coupling, KernelCoupling)
        view, coupling = plan._view.by_side(rows, cols), plan._coupling.by_side(rows, cols)
        changes["plan"] = replace(plan, _view=view, _coupling=coupling)
    return replace(result, **changes)  # type: ignore[type-var]
