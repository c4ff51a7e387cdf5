"""The decorators under which solvers, and the readers of plans and costs, are compiled."""

import math

import jax

from jaxot._jax.jit import jit_with_limit
from jaxot._jax.x64 import keeping_x64, keeping_x64_in_reverse_mode
from jaxot._platforms.choice import platform

# On a CPU a compiled solver holds several hundred memory mappings, of the 65,530 that Linux allows.
# A plan's programs are smaller.
_SOLVERS_KEPT = 32
_PLAN_PROGRAMS_KEPT = 48
_LAYERS_KEPT = 16


def _largest_size(arguments: object) -> int:
    """The most entries, stored or not, of any cost, plan or array among the arguments."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda x: hasattr(x, "shape"))
    return max((math.prod(getattr(x, "shape", ())) for x in parts), default=1)


def _is_small_to_solve(arguments: object) -> bool:
    return _largest_size(arguments) <= platform().most_unoptimised_pairs


def _needs_optimiser(node: object) -> bool:
    """Whether this part of a cost rounds as it should only in optimised code."""
    return getattr(node, "needs_optimiser", False)


def _is_small_to_read(arguments: object) -> bool:
    if any(map(_needs_optimiser, jax.tree.leaves(arguments, is_leaf=_needs_optimiser))):
        return False
    return _largest_size(arguments) <= platform().most_unoptimised_read_pairs


solver_jit = keeping_x64_in_reverse_mode(jit_with_limit(_SOLVERS_KEPT, _is_small_to_solve))
layer_jit = keeping_x64(jit_with_limit(_LAYERS_KEPT, _is_small_to_solve))  # it has forward mode too
plan_jit = keeping_x64(jit_with_limit(_PLAN_PROGRAMS_KEPT, _is_small_to_read))
