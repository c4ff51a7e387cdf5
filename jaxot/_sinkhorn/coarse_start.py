"""Starting from the solution of a coarser problem.

The slow part of Sinkhorn's work is the smooth part of the potentials, and that is cheap to find
between fewer points.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxot._base.arrays import Pair, select
from jaxot._jax.batching import when
from jaxot._marginals.marginal import Marginal
from jaxot._operators.kernel import Coarse, Kernel, Pooling
from jaxot._sinkhorn.options import Options, Start
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.schedule import is_easy, run_stages
from jaxot._sinkhorn.solution import potentials_of
from jaxot._sinkhorn.steps import ALTERNATING

_COARSE_TOL = 1 / 4  # of the fine problem's
_MOST_INT32 = 2**31 - 1


def coarse_start(
    problem: Problem, options: Options, kernel: Kernel, start: Start
) -> tuple[Start, jax.Array | None]:
    """A start for the fine problem, and the reg that it suits.

    A warm start is kept. If the kernel has no coarser one, so is a cold start, and the reg is None.
    """
    may_help = options.accelerate and start.may_be_cold
    pooling = kernel.coarser(problem.marginals.weights) if may_help else None
    easy = is_easy(problem, options)
    if pooling is None or (easy is True and not pooling.helps_easy_problems):
        return start, None
    is_wanted = start.is_cold
    if easy is not False and not pooling.helps_easy_problems:
        # Of a divergence's terms, only the cross term then comes this way.
        is_wanted, options, easy = (
            is_wanted & jnp.logical_not(easy),
            replace(options, step=ALTERNATING),
            False,
        )
    coarse_reg = jnp.maximum(problem.reg, pooling.least_reg)

    def solved() -> tuple[jax.Array, Pair]:
        potentials = _solve_coarse(problem, options, pooling, coarse_reg)
        if easy is False:
            return coarse_reg, potentials
        at_own_reg = _rescaled(problem, potentials, coarse_reg)
        return select(easy, (problem.reg, at_own_reg), (coarse_reg, potentials))

    reg, potentials = when(jnp.asarray(is_wanted), solved, (problem.reg, start.potentials))
    is_cold = start.is_cold & jnp.logical_not(is_wanted)
    return Start(potentials, start.omega, is_cold), reg


def _solve_coarse(problem: Problem, options: Options, pooling: Pooling, reg: jax.Array) -> Pair:
    """The coarse problem's potentials at `reg`, extended to the fine points."""

    def pooled(marginal: Marginal, weights: jax.Array) -> Marginal:
        return replace(marginal, weights=weights, masked=jnp.zeros_like(weights, bool))

    rows, cols = map(pooled, problem.marginals.sides, pooling.weights)
    # The loop reads the cost only through its kernel, so the fine matrix can stay.
    coarse = replace(problem, reg=reg, marginals=problem.marginals.between(rows, cols))
    max_iter = jnp.minimum(options.max_iter, _MOST_INT32 // pooling.cheapness) * pooling.cheapness
    own = replace(options, tol=_COARSE_TOL * options.tol, max_iter=max_iter)
    own = replace(own, progress=False, resolves_links=False)
    end = run_stages(coarse, own, pooling.kernel, Start.cold(pooling.weights))
    f, g = potentials_of(end.rows, end.cols, reg)
    f, g = pooling.extended(Coarse(f, end.rows.target), Coarse(g, end.cols.target), reg)
    return problem.marginals.rows.safe_start(f, reg), problem.marginals.cols.safe_start(g, reg)


def _rescaled(problem: Problem, potentials: Pair, found_at: jax.Array) -> Pair:
    """An easy problem's potentials at its own reg: they are about reg times a log density.

    The plan's diagonal limits them, `a * exp(2 f / reg) <= 1`, which a lone point would overshoot.
    """
    weights, _ = problem.marginals.weights
    limit = -problem.reg / 2 * jnp.log(weights)
    f, g = (jnp.minimum(x * (problem.reg / found_at), limit) for x in potentials)
    return f, g
