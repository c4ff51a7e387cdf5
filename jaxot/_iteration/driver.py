"""The epsilon driver: lower reg until a rounded plan and a feasible dual meet."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.batching import batch_max, select, while_any
from jaxot._base.status import Status, status_if
from jaxot._iteration.annealing import FIRST_SHARPNESS, Path, potentials, solve_from
from jaxot._iteration.iteration import Iterate, Options, Setting, iterate
from jaxot._iteration.stopping import RUNNING, Budget
from jaxot._kernel.coupling import Coupling, Factors
from jaxot._kernel.kernel import Rows
from jaxot._kernel.values import bits_per_unit

_SMALLEST_REG = 1e-4  # of the accuracy: far below what exact arithmetic could need


class Upper(NamedTuple):
    value: jax.Array
    factors: Factors


class Lower(NamedTuple):
    value: jax.Array
    f: jax.Array
    g: jax.Array


class Bracket(NamedTuple):
    """Bounds on the optimum for weights of mass 1."""

    upper: Upper
    lower: Lower
    reg: jax.Array
    n_iter: jax.Array
    status: jax.Array


def _upper_bound(
    setting: Setting,
    state: Iterate,
    reg: jax.Array,
    symmetric: bool,
) -> Upper:
    rows, cols = state.rows, state.cols
    factors = Factors(
        (rows.frame, cols.frame),
        setting.extent.reference,
        bits_per_unit(reg),
        rows.vector,
        cols.vector,
    )
    plan = Coupling(setting.pattern, setting.costs, factors).rounded(
        setting.a, setting.b, symmetric=symmetric
    )
    # The cost of the plan's rank-one parts is a difference, which a huge background leaves coarse.
    # Allow for that, so that it stays an upper bound.
    ((p, q),), span = plan.factors.extra, setting.extent.span
    allowance = 16 * jnp.finfo(reg.dtype).eps * span * (p.sum() * q.sum() + jnp.exp(-span / reg))
    return Upper(plan.transport_cost() + allowance, plan.factors)


def _lower_bound(setting: Setting, state: Iterate, reg: jax.Array, symmetric: bool) -> Lower:
    a, b = setting.a, setting.b
    by_row, by_col = Rows.both_ways(setting.pattern, setting.costs)
    g = potentials(state, reg)[1] + reg * jnp.log(jnp.where(b > 0, state.cols.weights, 1))
    f = by_row.c_transform(jnp.where(b > 0, g - (b * g).sum(), -jnp.inf))
    g = by_col.c_transform(f)
    if symmetric:
        # The mean is feasible if the cost is exactly symmetric; the minimum makes sure.
        mean = (f + g) / 2
        f = g = jnp.minimum(mean, by_row.c_transform(mean))
    # A step down outweighs the rounding above, so f + g <= C holds in exact arithmetic too.
    f, g = (x - 2 * jnp.finfo(x.dtype).eps * jnp.abs(x) for x in (f, g))
    return Lower((a * f).sum() + (b * g).sum(), f, g)


def _verdict(
    setting: Setting, upper: Upper, lower: Lower, accuracy: jax.Array, otherwise: jax.Array
) -> jax.Array:
    """CONVERGED, or PRECISION_LIMIT if rounding would drown a certificate, or `otherwise`."""
    size = (
        (setting.a * jnp.abs(lower.f)).sum()
        + (setting.b * jnp.abs(lower.g)).sum()
        + jnp.abs(upper.value)
    )
    noise, gap = 4 * jnp.finfo(size.dtype).eps * size, upper.value - lower.value
    # Without a certificate to reach, stop at a bracket that is still quick to get.
    hopeless = (accuracy < noise) & (gap <= jnp.maximum(1e-3 * size, noise))
    return status_if(
        (gap <= accuracy) & (accuracy >= noise),
        Status.CONVERGED,
        status_if(hopeless, Status.PRECISION_LIMIT, otherwise),
    )


def adaptive(
    setting: Setting,
    accuracy: jax.Array,
    max_iter: jax.Array,
    options: Options,
) -> Bracket:
    """Lower reg in stages, certify the later ones, and keep the best bound of either kind."""
    span = jnp.where(setting.extent.span > 0, setting.extent.span, 1)

    def stage(carry: Any) -> Any:
        reg, path, best = carry
        running = best.status == RUNNING
        # Rounding moves about half the error, each unit at a price of up to the span.
        tol = jnp.maximum(2 * reg, accuracy) / span
        budget = Budget(tol, jnp.where(running, max_iter - best.n_iter, 0))
        state = iterate(setting, path.predict(reg), reg, budget, path.omega, options)
        n_iter = best.n_iter + state.n_iter
        exhausted = (state.status == Status.PRECISION_LIMIT) | (reg < _SMALLEST_REG * accuracy)
        status = status_if(
            exhausted,
            Status.PRECISION_LIMIT,
            status_if(n_iter >= max_iter, Status.MAX_ITER, RUNNING),
        )

        def certified() -> Bracket:
            upper = _upper_bound(setting, state, reg, options.symmetric)
            lower = _lower_bound(setting, state, reg, options.symmetric)
            upper = select(upper.value < best.upper.value, upper, best.upper)
            lower = select(lower.value > best.lower.value, lower, best.lower)
            return Bracket(
                upper, lower, reg, n_iter, _verdict(setting, upper, lower, accuracy, status)
            )

        # A certificate costs as much as dozens of iterations, and the gap is rarely below reg.
        due = running & ((status != RUNNING) | (reg <= jnp.maximum(accuracy, 1e-3 * span)))
        best = select(
            running, lax.cond(batch_max(due), certified, lambda: best._replace(n_iter=n_iter)), best
        )
        # The gap falls about as fast as reg. One reg for a whole batch lets it share one kernel.
        wanted = jnp.where(
            best.status == RUNNING, (best.upper.value - best.lower.value) / (0.8 * accuracy), 0
        )
        return reg / jnp.clip(batch_max(wanted), 1.2, 1.7), path.extended(state, reg), best

    path = Path.start(setting)
    (f, g), zero = path.at, path.reg
    factors = Factors((f.astype(jnp.int32), g.astype(jnp.int32)), zero, zero, f, g, ((f, g),))
    nothing = Upper(zero + jnp.inf, factors), Lower(zero - jnp.inf, f, g)
    carry = span / FIRST_SHARPNESS, path, Bracket(*nothing, zero, jnp.int32(0), jnp.int32(RUNNING))
    return while_any(lambda carry: carry[2].status == RUNNING, stage, carry)[2]


def paper(
    setting: Setting,
    accuracy: jax.Array,
    max_iter: jax.Array,
    options: Options,
) -> Bracket:
    """The paper's Algorithms 3 and 6: one solve, with parameters fixed by its analysis."""
    reg = accuracy / (2 * math.log(max(math.prod(setting.pattern.shape), 2)))
    largest = jnp.maximum(jnp.abs(setting.extent.lowest), jnp.abs(setting.extent.highest))
    slack = jnp.minimum(accuracy / (8 * largest), 1)
    a, b = ((1 - slack / 8) * x + slack / (8 * len(x)) for x in (setting.a, setting.b))
    budget = Budget(slack / 2, max_iter)
    state = solve_from(setting._replace(a=a, b=b), None, setting.extent.span, reg, budget, options)
    upper = _upper_bound(setting, state, reg, options.symmetric)
    lower = _lower_bound(setting, state, reg, options.symmetric)
    short = status_if(state.status == Status.MAX_ITER, Status.MAX_ITER, Status.PRECISION_LIMIT)
    return Bracket(
        upper, lower, reg, state.n_iter, _verdict(setting, upper, lower, accuracy, short)
    )


SCHEDULES = {"adaptive": adaptive, "paper": paper}
