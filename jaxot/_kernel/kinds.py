"""The three kinds of cost values, and the kernel that serves each."""

import math
from typing import Any

import jax

from jaxot._kernel.full import MOST_STORED, FullKernel, Pairs, is_stored
from jaxot._kernel.kernel import Kernel
from jaxot._kernel.separable import GridKernel, Separable
from jaxot._kernel.values import Values
from jaxot._layouts.blocks import block_numbers

_KERNELS: dict[type, Any] = {Values: Kernel, Pairs: FullKernel, Separable: GridKernel}


def kernels_for(pattern: Any, costs: Any, top: jax.Array) -> tuple[Any, Any]:
    """A kernel for each direction. No cost is above `top`."""
    return _KERNELS[type(costs)].both_ways(pattern, costs, top)


def may_forbid(pattern: Any, costs: Any) -> bool:
    if isinstance(costs, Values):
        return not pattern.is_stencil
    return isinstance(costs, Pairs) and not costs.formula.rule.is_bounded


def is_sampled(pattern: Any, costs: Any) -> bool:
    return isinstance(costs, Pairs) and not is_stored(pattern)


def batch_room(pattern: Any, costs: Any) -> int | None:
    """How many problems of a batch to solve at once, if each holds a kernel or a block of one."""
    if not isinstance(costs, Pairs):
        return None
    pairs = math.prod(pattern.shape) if is_stored(pattern) else block_numbers()
    return max(min(block_numbers(), MOST_STORED) // pairs, 1) * jax.device_count()
