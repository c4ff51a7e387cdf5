"""What makes two bounds a certificate, in fixed shapes and from coarse to fine alike.

These formulas serve JAX arrays on the device and NumPy's on the host. `eps` is that of the result's
dtype, and all values are for weights of total 1.
"""

from typing import TypeVar

import jax
import numpy as np

Number = TypeVar("Number", float, jax.Array)
Numbers = TypeVar("Numbers", np.ndarray, jax.Array)

# An allowance moves each bound outwards, and the test of the width keeps one more in hand. With
# the step down of the potentials, that makes four before any real gap.
_ALLOWANCES_IN_A_BRACKET = 4


def stepped_down(potential: Numbers, eps: float) -> Numbers:
    """Lowered by more than its own rounding, so that `f + g <= C` holds in exact arithmetic."""
    lowered: Numbers = potential - 2 * eps * abs(potential)
    return lowered


def is_certified(gap: Number, allowance: Number, width: Number) -> bool | jax.Array:
    """Whether bounds this far apart are still within `width` after their last rounding."""
    return gap + allowance <= width


def narrowest_width(allowance: Number) -> Number:
    """About the narrowest that can be certified, given what rounding could change a bound by."""
    return _ALLOWANCES_IN_A_BRACKET * allowance
