"""Starting a full grid from a coarser one, where the slow, smooth part of the work is cheap."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._iteration.annealing import FIRST_SHARPNESS, extrapolated, no_history, potentials
from jaxot._iteration.control import Stage, State
from jaxot._iteration.problem import Options, Problem
from jaxot._kernel.separable import tile_strain

_FEWEST_POINTS, _MOST_COARSE_POINTS = 2**12, 2**14


def _interpolation(side: int, coarse: int, wraps: bool) -> tuple[np.ndarray, float]:
    """The matrix that interpolates linearly onto `side` points, and the coarse points' distance."""
    stride = side / coarse if wraps else max(side - 1, 1) / max(coarse - 1, 1)
    gaps = np.abs(np.arange(side)[:, None] / stride - np.arange(coarse))
    return np.maximum(1 - (np.minimum(gaps, coarse - gaps) if wraps else gaps), 0), stride


def _axes(problem: Problem, sides: tuple[int, ...]) -> Any:
    return zip(
        *map(_interpolation, problem.pattern.grid, sides, problem.pattern.wraps), strict=True
    )


def _along_axes(matrices: Any, x: jax.Array) -> jax.Array:
    for matrix in matrices:
        x = jnp.matmul(x.reshape(len(matrix), -1).T, matrix.astype(x.dtype), precision="highest")
    return x.ravel()


def pooled(problem: Problem) -> Problem | None:
    """The problem on a coarser grid, with each mass's centre kept. None if it is small already."""
    pattern, n = problem.pattern, len(problem.a)
    if n <= _FEWEST_POINTS:
        return None
    factor = max(2, (n / _MOST_COARSE_POINTS) ** (1 / sum(side > 1 for side in pattern.grid)))
    sides = tuple(max(round(side / factor), min(side, 4)) for side in pattern.grid)
    matrices, strides = _axes(problem, sides)
    scales = problem.costs.scales * np.square(strides).astype(problem.reg.dtype)
    a, b = (_along_axes(matrices, x) for x in (problem.a, problem.b))
    pattern = replace(pattern, shape=(math.prod(sides),) * 2, grid=sides)
    # A plan sharper than the coarse spacing would only fit the pooling.
    reg = jnp.maximum(problem.reg, jnp.maximum(scales.max(), tile_strain(pattern, 1.5 * scales)))
    costs = replace(problem.costs, scales=scales, mild=True)
    return problem._replace(pattern=pattern, costs=costs, reg=reg, a=a, b=b)


def finer(problem: Problem, coarse: Problem, state: State) -> Any:
    """A start for `problem`, from the `coarse` one's last state."""
    matrices = [matrix.T for matrix in next(_axes(problem, coarse.pattern.grid))]
    f, g = (_along_axes(matrices, x) for x in potentials(state.rows, state.cols, coarse.reg))
    return f, g, jnp.ones_like(problem.reg)


def cooling(problem: Problem, options: Options, first: Any = None, start: Any = None) -> Any:
    """The schedule that halves its way down to reg, from a `first` one or from the cost's scale."""
    reg, span, no = problem.reg, problem.extent.span, jnp.array(False)

    def stage_at(stage_reg: jax.Array, spent: Any, needed: jax.Array, start: Any) -> Stage:
        warming, left = stage_reg > 1.4 * reg, options.max_iter - spent
        tol = jnp.maximum(options.tol, jnp.where(warming, stage_reg / span, 0))
        max_iter = jnp.where(warming, left >> 2, left)
        return Stage(jnp.where(warming, stage_reg, reg), tol, max_iter, no, needed, start, warming)

    def following(state: State, last: Stage, before: Any) -> tuple[Stage, Any]:
        stage = stage_at(last.reg / 2, state.control.total, last.needed & (last.reg > reg), None)
        start, before = extrapolated(state, last.reg, before, stage.reg)
        return stage._replace(start=start), before

    if first is None:
        first = reg if options.symmetric else span / FIRST_SHARPNESS
    return stage_at(first, 0, ~no, start), following, no_history(problem)
