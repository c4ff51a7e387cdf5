"""The inner solve, which every solver and every outer loop calls."""

from jaxot._iteration.forward import forward_only
from jaxot._iteration.loop import iterate
from jaxot._iteration.options import Options, Start
from jaxot._iteration.problem import Problem
from jaxot._iteration.solution import Solution, concluded
from jaxot._schedules.annealed import Annealed
from jaxot._schedules.coarse_first import coarse_first
from jaxot._schedules.direct import Direct


@forward_only
def solve(problem: Problem, options: Options, start: Start | None) -> Solution:
    """The potentials and a status, from a warm `start` or from None.

    It checks nothing on the host, so it can stand in a `lax.while_loop`. It has no derivative:
    `_derivatives.implicit` gives its potentials one.
    """
    kernel = problem.matrix.kernel(problem.extent)
    is_warm = start is not None and not start.may_be_cold
    # A distance's plan from a measure to itself is nearly diagonal, and so easy at any reg.
    is_easy = options.step.is_symmetric and problem.matrix.is_symmetric
    if is_warm or is_easy or not options.accelerate:
        state = iterate(problem, options, kernel, Direct(problem.reg, options, start))
    elif kernel.pace is None:
        state = iterate(problem, options, kernel, coarse_first(problem, options, kernel, start))
    else:
        state = iterate(problem, options, kernel, Annealed(problem, options, kernel.pace, start))
    return concluded(problem, options, kernel, state)
