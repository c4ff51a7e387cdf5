"""Halving reg stage by stage, on a kernel with nothing to build, after solving a coarser problem.

The slow part of Sinkhorn's work is the smooth part of the potentials, and that is cheap to find
between fewer points.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxot._base.arrays import Flag, select
from jaxot._iteration.loop import Next, iterate
from jaxot._iteration.options import Options, Start
from jaxot._iteration.problem import Problem
from jaxot._iteration.solution import potentials_of
from jaxot._iteration.state import Stage, State
from jaxot._kernel.kernel import Kernel, Pooling
from jaxot._marginals.marginal import Marginal
from jaxot._schedules.extrapolation import Reached, extrapolated

_FIRST_SHARPNESS = 16  # the costs' span over reg, at which a cold start converges in a few steps
_NEAR = 1.4  # within this factor of the final reg, a stage of its own does not pay
_COARSE_TOL = 1 / 4  # of the fine one


class Halving(NamedTuple):
    problem: Problem
    options: Options
    first_reg: jax.Array
    start: Start | None

    def first(self) -> Next[Reached]:
        stage = self._stage(self.first_reg, self.options.max_iter, True)
        return Next(stage, self.start, Reached.nothing(self.problem.marginals.weights))

    def following(self, ended: Stage, state: State, memory: Reached) -> Next[Reached]:
        is_needed = ended.is_needed & (ended.reg > self.problem.reg)
        iterations_left = self.options.max_iter - state.control.total_iter
        stage = self._stage(ended.reg / 2, iterations_left, is_needed)
        last = Reached(potentials_of(state.rows, state.cols, ended.reg), ended.reg)
        return Next(stage, *extrapolated(memory, last, state.control.factor, stage.reg))

    def _stage(self, reg: jax.Array, iterations_left: jax.Array, is_needed: Flag) -> Stage:
        is_last = ~(reg > _NEAR * self.problem.reg)
        return Stage(
            reg=jnp.where(is_last, self.problem.reg, reg),
            tol=jnp.maximum(
                self.options.tol, jnp.where(is_last, 0, reg / self.problem.extent.span)
            ),
            max_iter=jnp.where(is_last, iterations_left, iterations_left // 4),
            is_needed=is_needed,
            is_rough=~is_last,
        )


def coarse_first(
    problem: Problem, options: Options, kernel: Kernel, start: Start | None
) -> Halving:
    """The schedule, for which any coarser problem has been solved."""
    first_reg, own_start = problem.extent.span / _FIRST_SHARPNESS, None
    is_cold = start is None or start.is_cold
    if pooling := kernel.coarser():
        coarse_options = replace(options, max_iter=jnp.where(is_cold, options.max_iter, 0))
        first_reg, own_start = _from_coarse(problem, coarse_options, pooling)
    if start is not None:
        first_reg = jnp.where(is_cold, first_reg, problem.reg)
        if own_start is not None:
            potentials = select(is_cold, own_start.potentials, start.potentials)
            start = Start(potentials, start.omega)
    return Halving(problem, options, first_reg, own_start if start is None else start)


def _from_coarse(problem: Problem, options: Options, pooling: Pooling) -> tuple[jax.Array, Start]:
    """The reg that the coarse problem was solved at, and its potentials on the fine points."""

    def pooled(marginal: Marginal) -> Marginal:
        weights = pooling.pooled(marginal.weights)
        return replace(marginal, weights=weights, masked=jnp.zeros_like(weights, bool))

    rows, cols = map(pooled, problem.marginals.sides)
    reg = jnp.maximum(problem.reg, pooling.least_reg)
    # The loop reads the cost only through its kernel, so the fine matrix can stay.
    coarse = replace(problem, reg=reg, marginals=problem.marginals.between(rows, cols))
    options = replace(options, tol=_COARSE_TOL * options.tol, progress=False)
    schedule = Halving(coarse, options, problem.extent.span / _FIRST_SHARPNESS, None)
    end = iterate(coarse, options, pooling.kernel, schedule)
    return reg, Start.warm(*map(pooling.interpolated, potentials_of(end.rows, end.cols, reg)))
