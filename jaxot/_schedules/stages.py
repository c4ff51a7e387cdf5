"""Choosing the stages for a kernel that has no coarser one to start from."""

import jax.numpy as jnp

from jaxot._iteration.loop import iterate
from jaxot._iteration.options import Options, Start
from jaxot._iteration.problem import Problem
from jaxot._iteration.state import State
from jaxot._kernel.kernel import Kernel
from jaxot._schedules.annealed import Annealed
from jaxot._schedules.direct import Direct
from jaxot._schedules.lowering import EASY_SHARPNESS, Lowering


def is_warm_or_plain(options: Options, start: Start | None) -> bool:
    return not options.accelerate or (start is not None and not start.may_be_cold)


def is_easy(problem: Problem, options: Options) -> bool:
    """A distance's plan from a measure to itself is nearly diagonal, and so easy at any reg."""
    return options.step.is_symmetric and problem.matrix.is_symmetric


def run_stages(problem: Problem, options: Options, kernel: Kernel, start: Start | None) -> State:
    if is_warm_or_plain(options, start) or is_easy(problem, options):
        return iterate(problem, options, kernel, Direct(problem.reg, options, start))
    if kernel.pace is not None:
        return iterate(problem, options, kernel, Annealed(problem, options, kernel.pace, start))
    is_cold = start is None or start.is_cold
    first_reg = jnp.where(is_cold, problem.extent.span / EASY_SHARPNESS, problem.reg)
    return iterate(problem, options, kernel, Lowering(problem, options, None, first_reg, start))
