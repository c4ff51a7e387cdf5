"""Sinkhorn as a layer: a fixed number of steps."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import AnyArray
from jaxot._base.programs import layer_jit
from jaxot._base.records import Stored, record
from jaxot._base.status import Status, described
from jaxot._base.tangents import nan_if, substitute
from jaxot._jax.xla import everywhere
from jaxot._plans.coupling import KernelCoupling
from jaxot._plans.plan import Plan
from jaxot._solvers.inputs import ZERO_REG, Inputs
from jaxot._solvers.launch import Refusals, refuse
from jaxot._solvers.relaxing import EqualTotals, without_free_side
from jaxot._unrolled.iteration import steps_per_kernel
from jaxot._unrolled.outputs import unrolled
from jaxot.costs._cost import Cost

_STRANDED = (
    "cost forbids every partner (inf, or 1e30 and more) to a point that must move its weight. Give "
    "that point zero weight, or pass unbalanced=rho."
)
_OUT_OF_RANGE = (
    "A point with weight has only costs of over 20 million times reg, or rho if unbalanced. If a "
    "huge cost is meant to ban all its pairs, give it zero weight. Otherwise raise reg or rho."
)


@record
class StepsResult(Stored):
    """Where a fixed number of Sinkhorn steps end. All but `error` are differentiable.

    Attributes:
        value: The dual objective at `f` and `g`, which is `a @ f + b @ g` for balanced weights of
            total 1. With more steps it rises to the `value` of `sinkhorn`.
        transport_cost: `<P, C>`.
        f: The row potentials: `P[i, j] = a[i] * b[j] * exp((f[i] + g[j] - C[i, j]) / reg)`.
        g: The column potentials, as the steps leave them: no constant is moved to or from `f`.
        plan: `P`. Up to rounding, its rows sum to `a`, or if unbalanced to `a * exp(-f / rho)`.
        error: The L1 distance from the plan's column sums to `b`, or if unbalanced to
            `b * exp(-g / rho)`, over the plan's mass.
    """

    value: jax.Array
    transport_cost: jax.Array
    f: jax.Array
    g: jax.Array
    plan: Plan
    error: jax.Array

    def __repr__(self) -> str:
        return described(self)


def sinkhorn_steps(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    reg: ArrayLike,
    steps: int,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    unbalanced: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    normalize: bool = False,
) -> StepsResult:
    """Take exactly `steps` plain Sinkhorn iterations, as a layer of a model.

    From `f = 0`, each step meets the columns and then the rows:

        g[j] = -reg * log(sum_i a[i] * exp((f[i] - C[i, j]) / reg))
        f[i] = -reg * log(sum_j b[j] * exp((g[j] - C[i, j]) / reg))

    Every derivative is that of these steps, in either mode and to any order. A gradient keeps a few
    vectors for each step. Nothing branches on a number, so a GPU's host never waits. The result
    claims no convergence, and has no status: `error` says how far off the columns are.

    Args:
        cost: An n x m cost C. For scores to maximise, pass `costs.dense(-scores)`.
        a: The n row weights, or None for uniform weights of total 1.
        b: The m column weights. Unless unbalanced, they are rescaled to the total of `a`, from
            which theirs may differ by a relative 1e-4. Balanced steps are faster if `a` and `b` are
            each None, or concrete and positive.
        reg: The entropic weight, in cost units.
        steps: How many iterations to take: a Python integer, at least 1.
        init: Potentials `(f, g)`, of which `f` replaces the start from 0. It has a gradient.
        unbalanced: A penalty rho > 0, or one for each side, as in `sinkhorn`. It multiplies that
            side's update by `rho / (rho + reg)`.
        normalize: Divide `a` and `b` by their totals, differentiably.

    Returns:
        A `StepsResult`, with the `plan` and its potentials `f` and `g`. Invalid traced input makes
        it NaN.

    Examples:
        >>> import jaxot, numpy as np
        >>> scores = np.array([[2.0, 0.0], [1.0, 0.0], [1.0, 1.0]])
        >>> sol = jaxot.sinkhorn_steps(jaxot.costs.dense(-scores), reg=0.5, steps=3)
        >>> print((3 * sol.plan.todense()).round(2))
        [[0.88 0.12]
         [0.5  0.5 ]
         [0.12 0.88]]
    """
    inputs = Inputs.check(
        cost, a, b, reg=reg, unbalanced=unbalanced, normalize=normalize, init=init
    )
    remedy = "A free side needs no steps: its plan is a softmax, which sinkhorn gives."
    inputs = replace(inputs, relaxation=without_free_side(inputs.relaxation, remedy))
    least_weight = min(map(_least_share, (inputs.a, inputs.b), cost.shape))
    is_balanced = isinstance(inputs.relaxation, EqualTotals)
    counts = _Counts(
        steps=checks.count("steps", steps, least=1),
        per_kernel=steps_per_kernel(least_weight) if is_balanced else 0,
    )
    result, refusals = _steps(counts, replace(inputs, cost=cost._proven()))
    refuse(refusals, inputs)
    return replace(result, plan=result.plan._attached(cost))


def _least_share(weights: AnyArray | None, n: int) -> float:
    """A lower bound on each weight's share of the total: 0 if the weights are traced."""
    if weights is None:
        return 1 / n
    known = checks.on_host(weights)
    return 0.0 if known is None or not known.any() else float(known.min() / known.sum(dtype=float))


class _Counts(NamedTuple):
    steps: int
    per_kernel: int


@layer_jit
def _steps(counts: _Counts, inputs: Inputs) -> tuple[StepsResult, Refusals]:
    scaled = inputs.in_units()
    unit, is_valid = scaled.view.unit, scaled.is_valid
    start = jnp.zeros(inputs.cost.shape[0], inputs.dtype)
    if inputs.init is not None:
        start = jnp.asarray(inputs.init[0]).astype(inputs.dtype).ravel() / unit
        is_valid &= everywhere(jnp.isfinite(start))
        start = substitute(start, ~is_valid, 0)
    found = unrolled(scaled.cost, scaled.reg, scaled.marginals, start, *counts)

    status = scaled.cost.input_status
    invalid = ~is_valid | (status != 0) | found.is_stranded | found.is_out_of_range
    coupling = KernelCoupling(found.kernel, ()).with_scalings(lambda x: nan_if(x, invalid))
    result = StepsResult(
        value=nan_if(unit * found.value, invalid),
        transport_cost=nan_if(unit * found.transport_cost, invalid),
        f=nan_if(unit * found.f, invalid),
        g=nan_if(unit * found.g, invalid),
        plan=Plan._detached(replace(scaled.view, offsets=found.offsets), coupling, False),
        error=jnp.where(invalid, np.nan, found.error),
    )
    return result, {
        ZERO_REG: scaled.has_zero_reg,
        Status.TOO_FEW_NEIGHBORS.advice: status == Status.TOO_FEW_NEIGHBORS,
        Status.INVALID_INPUT.advice: ~is_valid | (status != 0),
        _STRANDED: found.is_stranded,
        _OUT_OF_RANGE: found.is_out_of_range,
    }
