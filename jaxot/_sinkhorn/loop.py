"""The two loops of a stage, at one reg.

The inner loop iterates with a fixed kernel. The outer loop does what is rare: it absorbs the
scalings into the frames, and builds the kernel again.

Under `jax.vmap` the loops run while any element does, which is what `batch_max` asks. An element
that has stopped is carried along unchanged.
"""

import jax
import jax.numpy as jnp

from jaxot._jax.batching import aligned, batch_max, light_loop, loop, when
from jaxot._operators.kernel import DrawingProducts, Kernel, Products, Request
from jaxot._sinkhorn import frames, links, sampling
from jaxot._sinkhorn.options import Options
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.state import State
from jaxot._sinkhorn.steps import Step
from jaxot._sinkhorn.stopping import Method, iteration

# On a kernel that is recomputed in each pass, `links.py` may spend one more product only after this
# many iterations. It then adds under 5% to the time.
_ITERATIONS_FOR_A_SPARE_PASS = 10
# For a kernel that approximates its entries. Its relative error counts twice in a solve's `error`.
_ACCURACY_OVER_TOL = 1 / 32


def iterate(
    problem: Problem, options: Options, kernel: Kernel, reg: jax.Array, first: State
) -> State:
    """Iterate from the `first` state of a stage at this `reg`, until its control says to stop."""

    def inner_loop(step: Step, K: Products, state: State) -> State:
        method = Method(
            step=step,
            relaxes=options.accelerate,
            tries_plain_steps=kernel.annealing.costly_products and not step.is_symmetric,
            largest_omitted=kernel.largest_omitted,
            shows_progress=options.progress,
        )

        def goes_on(state: State) -> jax.Array:
            control = state.control
            suits_kernel = ~batch_max(control.drifted) & (batch_max(control.cancels) == K.exact)
            return batch_max(control.is_running) & suits_kernel

        def body(state: State) -> State:
            is_sampled = state.checkpoint is not None and not step.is_symmetric
            if is_sampled and isinstance(K, DrawingProducts):
                return sampling.sampled_iteration(method, problem.marginals, reg, K, state)
            state, _ = iteration(method, problem.marginals, reg, K, state)
            return sampling.without_long_step(state)

        is_light = kernel.is_light and not options.progress  # a discarded turn would be shown
        with jax.named_scope("iterations"):  # for profiles
            end = (light_loop if is_light else loop)(goes_on, body, state)
        if not options.resolves_links:
            return end
        may_resume = state.control.is_running & (reg <= problem.reg)
        if kernel.draws_pairs():
            may_resume &= end.control.total_iter >= _ITERATIONS_FOR_A_SPARE_PASS
        return links.resumed(K, end, may_resume)

    def outer_step(old: State) -> State:
        state = when(
            old.control.drifted, lambda: frames.stabilised(problem, options, kernel, reg, old), old
        )
        request = Request(
            scale=problem.cost_range.scale(reg),
            frames=(state.rows.frame, state.cols.frame),
            typical=(state.rows.target, state.cols.target),
            flat=frames.is_flat(options, kernel, reg),
            cancels=state.control.cancels,
            shared=options.shares_kernel,
            accuracy=_ACCURACY_OVER_TOL * jnp.minimum(options.tol, state.control.goal),
        )
        return kernel.with_products(
            lambda K: options.step.dispatch(lambda step: inner_loop(step, K, state)), request
        )

    return loop(
        lambda state: batch_max(state.control.is_running), outer_step, aligned(first, problem)
    )
