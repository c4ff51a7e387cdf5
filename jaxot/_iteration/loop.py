"""Sinkhorn's iteration: one step, and the two loops round it.

The inner loop takes steps with a fixed kernel. The outer one does all that is rare: it absorbs the
scalings into the frames, builds the kernel anew, and goes on to the next reg.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base import progress
from jaxot._base.batching import batch_max, branch, loop, unless_resting, when
from jaxot._iteration import frames
from jaxot._iteration.annealing import Annealing, ordinary_span
from jaxot._iteration.coarse import cooling, finer, pooled
from jaxot._iteration.control import Stage, State
from jaxot._iteration.problem import Options, Problem, everywhere, solving
from jaxot._iteration.sampling import sampled_step
from jaxot._iteration.sides import CAPPED_BITS
from jaxot._iteration.solution import Solution, conclude
from jaxot._kernel.kernel import Products
from jaxot._kernel.separable import Separable

Schedule = Callable[[State, Stage, Any], tuple[Stage, Any]]
"""From a finished stage and the schedule's own notes, the next stage and new notes."""


def step(problem: Problem, options: Options, stage: Stage, K: Products, state: State) -> Any:
    """`v = b / (K.T @ u)`, then `u = a / (K @ v)`, each over-relaxed by omega.

    Returns the new state, and the products that it took.
    """
    (rows, cols, control, guard), reg = state, stage.reg
    omega, update = control.omega, functools.partial(unless_resting, control.running)
    if options.symmetric:
        new = problem.tilted(0, rows.halfway(omega), reg)
        products = [K.times(new.vector)]
        new = new.measured(products[0].positive(K.exact))
        rows = cols = update(new.lightened((new.weights * new.ratio).sum()), rows)
    else:
        cols = update(problem.updated(1, cols, omega, reg), cols)
        products = [K.times(cols.vector)]
        new = problem.measured(0, rows, products[0].positive(K.exact))
        rows = update(problem.updated(0, new, omega, reg), rows)
        products.append(K.transposed_times(rows.vector))
        cols = update(problem.measured(1, cols, products[1].positive(K.exact)), cols)

    drifted = cancels = jnp.array(False)
    for side, product in zip((rows, cols), products, strict=False):
        if K.flat is not True:
            drifted |= ~K.flat & (
                side.has_drifted() if guard is None else side.has_drifted(CAPPED_BITS)
            )
        if product.rank_one is not None:
            cancels |= ~everywhere(side.cut_off | product.is_safe(margin=K.exact))
    advanced = control.advanced(stage, options, cols, (drifted, cancels), K.exact, problem.is_full)
    control = update(advanced, control)
    if options.progress:
        progress.tick(control.n_iter, control.error, stage.reg)
    return State(rows, cols, control, guard), products


@solving
def solve(problem: Problem, options: Options) -> Solution:
    kernels, ordinary = problem.kernels(), ordinary_span(problem, problem.reg)
    schedule = Annealing(problem, options, ordinary).schedule()
    if isinstance(problem.costs, Separable) and options.accelerate and options.init is None:
        schedule = _coarse_first(problem, options)
    state, _ = iterate(problem, options, kernels, *schedule)
    return conclude(problem, options, kernels, state, ordinary)


def _coarse_first(problem: Problem, options: Options) -> Any:
    """A grid's schedule, which starts from the solution on a coarser one."""
    coarse = None if options.symmetric else pooled(problem)
    if coarse is None:
        return cooling(problem, options)
    quiet = dataclasses.replace(options, tol=options.tol / 4, progress=False)
    state, _ = iterate(coarse, quiet, coarse.kernels(), *cooling(coarse, quiet))
    return cooling(problem, options, coarse.reg, finer(problem, coarse, state))


def iterate(
    problem: Problem,
    options: Options,
    kernels: tuple[Any, Any],
    first: Stage,
    schedule: Schedule,
    notes: Any,
    always_framed: bool = False,
) -> tuple[State, Any]:
    """Run the stages of a `schedule`. Where a large reg is rare, make it `always_framed`."""

    def is_flat(stage: Stage) -> Any:
        return np.False_ if always_framed or problem.is_full else problem.extent.is_flat(stage.reg)

    def outer(carry: tuple[State, Stage, Any]) -> tuple[State, Stage, Any]:
        state, stage, notes = carry
        reframe = functools.partial(frames.renewed, problem, options, stage, kernels, state)
        state = when(state.control.drifted, reframe, state)

        def inner(K: Products) -> State:
            def may_go_on(state: State) -> jax.Array:
                control = state.control
                suits = ~batch_max(control.drifted) & (batch_max(control.cancels) == K.exact)
                return batch_max(control.running) & suits

            if state.guard is not None:
                leap = functools.partial(sampled_step, step, problem, options, stage, K)
                return loop(may_go_on, leap, state)
            return loop(may_go_on, lambda state: step(problem, options, stage, K, state)[0], state)

        def next_stage() -> tuple[State, Stage, Any]:
            following, new_notes = schedule(state, stage, notes)
            begin = functools.partial(frames.begun, problem, options, following, is_flat(following))
            begun = when(following.needed, lambda: begin(state.control.total), state)
            return begun, following._replace(start=None), new_notes

        (rows, cols, control, _), scale = state, problem.scale(stage.reg)
        sides = (rows.frame, cols.frame), (rows.weights, cols.weights)
        forms = is_flat(stage), control.cancels, options.shared
        state = kernels[0].with_products(inner, kernels[1], scale, *sides, *forms)
        return branch(batch_max(state.control.running), lambda: (state, stage, notes), next_stage)

    carry = frames.begun(problem, options, first, is_flat(first), 0), first._replace(start=None)
    return loop(lambda carry: batch_max(carry[1].needed), outer, (*carry, notes))[::2]
