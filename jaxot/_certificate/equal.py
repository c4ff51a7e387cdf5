"""The exact answer for two equal measures, whose optimum is 0.

An entropic plan always costs more than 0, so no driver could meet a relative accuracy there.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.arrays import Flag, select
from jaxot._certificate.bounds import zero_potentials
from jaxot._certificate.goal import Bracket, Goal
from jaxot._jax.xla import everywhere
from jaxot._plans.coupling import KernelCoupling
from jaxot._plans.terms import Diagonal
from jaxot._sinkhorn.options import Options
from jaxot._sinkhorn.problem import Problem

Driver = Callable[[Problem, Options, Goal], Bracket]

# The plan's kernel then holds no mass. `Plan.extend` still reads it, so it is made this sharp: the
# span of the costs, in bits.
_SHARPNESS = 2**16


def unless_equal(
    driver: Driver, problem: Problem, options: Options, goal: Goal, may_be_equal: Flag
) -> Bracket:
    """The bracket [0, 0] and the plan `diag(a)` if they are exact, and otherwise the `driver`'s.

    They are exact if `a == b`, `C[i, i] == 0` and no cost is negative. The numbers here have been
    narrowed to the dtype, so `may_be_equal` must say that the caller's own weights are equal, and
    that the zeros are exact.
    """
    held: Problem = lax.stop_gradient(problem)
    a, b = held.marginals.weights
    stays_free = (held.matrix.diagonal() == 0) | (a == 0)
    is_equal = may_be_equal & everywhere(stays_free & (a == b)) & (held.cost_range.lowest == 0)
    # The test may be traced, so the driver runs either way, and then takes no iterations.
    max_iter = jnp.where(is_equal, 0, options.max_iter)
    found = driver(problem, replace(options, max_iter=max_iter), goal)
    # Zeros give the bounds, an empty kernel, and the status CONVERGED, which is 0.
    found = jax.tree.map(lambda x: jnp.where(is_equal, jnp.zeros_like(x), x), found)
    floor, _ = held.matrix.enclosure()
    f, g = select(is_equal, zero_potentials(held, floor), (found.lower.f, found.lower.g))

    coupling = found.upper.coupling.plus(Diagonal(jnp.where(is_equal, a, 0)))
    assert isinstance(coupling, KernelCoupling)
    kernel, span = coupling.kernel, jnp.where(held.cost_range.span > 0, held.cost_range.span, 1)
    scale = kernel.scale._replace(bits=jnp.where(is_equal, _SHARPNESS / span, kernel.scale.bits))
    kernel = replace(kernel, scale=scale, right=jnp.where(is_equal, b, kernel.right))
    upper = found.upper._replace(coupling=replace(coupling, kernel=kernel))
    return Bracket(upper, found.lower._replace(f=f, g=g), found.reg, found.n_iter, found.status)
