"""From the loop's last state to a solution: its error, its potentials and its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Pair, epsilon, select
from jaxot._base.status import Status, status_if
from jaxot._marginals.marginal import Solved
from jaxot._marginals.side import Side
from jaxot._operators.energy import bits_per_unit
from jaxot._operators.kernel import Kernel
from jaxot._sinkhorn.options import Options
from jaxot._sinkhorn.precision import is_imprecise
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.refining import refined
from jaxot._sinkhorn.state import State
from jaxot._sinkhorn.steps import Step
from jaxot._sinkhorn.stopping import approximation_error, omitted_error

_ROW_NOISE_ULPS = 4  # the error that a plain update of the rows leaves


class Solution(NamedTuple):
    """The solution of a `Problem`, whose plan has mass 1."""

    rows: Solved
    cols: Solved
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array
    omega: jax.Array  # the factor of over-relaxation that it ended with

    @classmethod
    def blank(cls, problem: Problem) -> "Solution":
        """One of the right type, for a loop to start with."""
        number, count = jnp.zeros_like(problem.reg), jnp.zeros((), np.int32)
        rows, cols = (
            Solved(Side.start(side.weights, side.masked), side.weights, number)
            for side in problem.marginals.sides
        )
        return cls(rows, cols, number, count, count, number)

    @property
    def potentials(self) -> Pair:
        return self.rows.potential, self.cols.potential


def potentials_of(rows: Side, cols: Side, reg: jax.Array) -> Pair:
    """The potentials in cost units. They add up to the cost less its reference."""
    return rows.bits / bits_per_unit(reg), cols.bits / bits_per_unit(reg)


def concluded(problem: Problem, options: Options, kernel: Kernel, state: State) -> Solution:
    """The solution at the loop's last state. Its status rests on the error of that very plan."""
    control, reg, (row_marginal, col_marginal) = state.control, problem.reg, problem.marginals.sides
    took_no_step = control.n_iter == 0
    # A plain row update leaves a mass of 1; without one, the mass is set here.
    mass = jnp.where(took_no_step, state.cols.marginal.sum(), 1)
    state = state._replace(rows=state.rows.divided(mass), cols=state.cols.divided(mass))
    error = options.step.dispatch(lambda step: _final_error(problem, step, kernel, state))
    is_within_tol = error <= options.tol

    # The points without mass get their exact potentials. The plan does not change.
    rows, cols = (
        x.rescaled(jnp.where(x.target == 0, 1 / x.ratio, 1)) for x in (state.rows, state.cols)
    )
    if kernel.largest_omitted:
        # Readers judge from the frames which entries they may omit. The other points' frames must
        # stay as the loop had them, because a sum of two large ones is rounded.
        rows, cols = (select(x.target == 0, x.absorbed(), x) for x in (rows, cols))
    f, g = potentials_of(rows, cols, reg)
    if options.serves_value:
        f, g = refined(problem, kernel, rows, cols, (f, g), is_within_tol & ~took_no_step)
    by_row = Solved(rows, f, row_marginal.level(rows, f, reg))
    by_col = Solved(cols, g, col_marginal.level(cols, g, reg))

    # The loop stops on one side's error. After a symmetric step, or none, that of both may be more.
    unconfirmed = status_if(took_no_step, Status.MAX_ITER, Status.PRECISION_LIMIT)
    failure = jnp.where(control.status == Status.CONVERGED, unconfirmed, control.status)
    is_spoilt = options.serves_value and is_imprecise(problem, options, by_row, by_col)
    success = status_if(is_spoilt, Status.PRECISION_LIMIT, Status.CONVERGED)
    status = jnp.where(is_within_tol, success, failure)
    status = status_if(control.out_of_range, Status.PRECISION_LIMIT, status)
    is_stranded = row_marginal.is_stranded(rows, reg) | col_marginal.is_stranded(cols, reg)
    status = status_if(is_stranded, Status.INFEASIBLE, status)
    return Solution(by_row, by_col, error, control.total_iter, status, control.omega)


def _final_error(problem: Problem, step: Step, kernel: Kernel, state: State) -> jax.Array:
    """The L1 error of the rows plus that of the columns, from the last step's own products."""
    rows, cols, control, eps = state.rows, state.cols, state.control, epsilon(problem.reg)
    if step.is_symmetric and not problem.facts.is_self_distance:
        # The step measured only the rows. The cost may be symmetric only up to rounding, which a
        # small reg magnifies, so the columns take a product of their own.
        frames = rows.frame, rows.frame
        cols = rows.measured(problem.matrix.T.gibbs_times(problem.scale, frames, rows.vector))
    error = jnp.maximum(rows.error + cols.error, eps / 4)
    if kernel.largest_omitted:
        error += omitted_error(kernel.largest_omitted, rows, cols)
        error += approximation_error(control.product_error, error)
    if not step.is_symmetric:
        # A plain update meets the rows up to a few ulps, which are not counted against tol.
        rows_are_met = (control.n_iter > 0) & (rows.error < _ROW_NOISE_ULPS * eps)
        error = jnp.where(rows_are_met, control.error, error)
    # A solve that has proved that there is no plan stops without measuring one.
    return jnp.where(control.error == np.inf, np.inf, error)
