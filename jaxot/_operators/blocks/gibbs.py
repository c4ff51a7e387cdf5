"""From a block of costs to a block of the Gibbs kernel, entry by entry.

These functions clamp their results. Autodiff would give each clamp an array of its own, and those
would take most of a gradient's time. So the functions have derivative rules that ignore the clamps.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxot._base.arrays import Pair, matmul, total
from jaxot._base.powers import clamp, saturating_exp2
from jaxot._operators import energy

_Energy = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]

_LARGEST_EXPONENT = 30  # in `expm1_entries`. Only a point without weight can exceed it.


def kernel_entries(energies: jax.Array, row_frame: jax.Array, col_frame: jax.Array) -> jax.Array:
    """`2 ** (F + G - energies)`, for integer frames F and G that broadcast against the block."""
    return exp2((row_frame + col_frame).astype(energies.dtype) - energies)


@jax.custom_jvp
def scaled_block(left: jax.Array, block: jax.Array, right: jax.Array) -> jax.Array:
    """`diag(left) @ block @ diag(right)`."""
    return left[:, None] * (block * right[None])


# As outer products, the two vectors' gradients are products with one block, and need no others.
scaled_block.defjvps(
    lambda change, _, left, block, right: block * matmul(change[:, None], right[None]),
    lambda change, _, left, block, right: left[:, None] * (change * right[None]),
    lambda change, _, left, block, right: block * matmul(left[:, None], change[None]),
)


def priced_times(kernel: jax.Array, prices: jax.Array, x: jax.Array) -> jax.Array:
    """`(kernel * prices) @ x`, for two blocks.

    Between two points without weight, the kernel may be huge. Its product with a price must not
    overflow there, since `inf * 0` is NaN.
    """
    largest, priced = float(np.finfo(kernel.dtype).max), kernel * prices
    return matmul(jnp.where(x[None] == 0, clamp(priced, -largest, largest), priced), x)


def expm1_entries(costs: jax.Array, reference: jax.Array, inverse_reg: jax.Array) -> jax.Array:
    """`exp((reference - costs) / reg) - 1`."""
    return jnp.expm1(jnp.minimum((reference - costs) * inverse_reg, _LARGEST_EXPONENT))


@jax.custom_jvp
def exp2(bits: jax.Array) -> jax.Array:
    return saturating_exp2(bits)


exp2.defjvps(lambda change, power, _: power * (math.log(2) * change))


def _linear_in_derivative(
    function: _Energy, height: Callable[[jax.Array, jax.Array], jax.Array]
) -> _Energy:
    """`function(cost, reference, bits)`, differentiated as `height(cost, reference) * bits`."""
    custom = jax.custom_jvp(function)

    def jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Pair:
        (cost, reference, bits), (d_cost, _, d_bits) = primals, tangents
        terms = [] if isinstance(d_cost, SymbolicZero) else [d_cost * bits]
        terms += [] if isinstance(d_bits, SymbolicZero) else [height(cost, reference) * d_bits]
        return custom(cost, reference, bits), total(terms or [jnp.zeros_like(cost)])

    # Inside a `shard_map`, JAX cannot make a zero tangent for an array that was closed over.
    custom.defjvp(jvp, symbolic_zeros=True)
    return custom


energies = _linear_in_derivative(energy.energy, energy.finite)
allowed_energies = _linear_in_derivative(energy.allowed_energy, jnp.subtract)
