"""The sparse kernel's product as a JAX primitive, differentiable to any order.

Autodiff through the product's own code would transpose its gathers into scatters, keep a residual
for each entry, and reuse a ranking that suits only the forward vector. Here the transpose of a
product is another product, as accurate and as lean as the first.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxot._base.powers import gibbs
from jaxot._base.primitive import batched_primitive
from jaxot._kernel.kernel import Frames, Kernel
from jaxot._kernel.values import Values
from jaxot._layouts.layout import Operands
from jaxot._layouts.pattern import Pattern


def product(
    pattern: Pattern, energies: Values, frames: Frames, x: jax.Array, factors: Values | None = None
) -> jax.Array:
    """`(factors * 2 ** (F + G - energies)) @ x`, differentiable in all but the frames."""
    return _call(_bind, x, factors, energies, frames, pattern)


def cost_product(pattern: Pattern, values: Values, x: jax.Array) -> jax.Array:
    """`C @ x` for the matrix with these finite values."""
    n, m = pattern.shape
    frames = jnp.zeros(n, jnp.int32), jnp.zeros(m, jnp.int32)
    return product(pattern, values.map(jnp.zeros_like), frames, x, values)


def entry(
    energy: jax.Array, row_frame: jax.Array, left: jax.Array, col_frame: jax.Array, right: jax.Array
) -> jax.Array:
    """One entry of `diag(left) @ kernel @ diag(right)`."""
    return left * (gibbs(row_frame + col_frame, energy) * right)


def _call(
    bind: Any, x: jax.Array, factors: Values | None, energies: Values, frames: Frames, pattern: Any
) -> jax.Array:
    leaves, structure = jax.tree.flatten(pattern)
    operands = x, *(factors or energies), *energies, *frames, *leaves
    return bind(*operands, structure=structure, weighted=factors is not None)


def _unpack(operands: Any, structure: Any, weighted: bool) -> tuple[Any, ...]:
    factors, energies = Values(*operands[1:3]) if weighted else None, Values(*operands[3:5])
    return operands[0], factors, energies, tuple(operands[5:7]), structure.unflatten(operands[7:])


def _evaluate(*operands: jax.Array, **parameters: Any) -> jax.Array:
    x, factors, energies, frames, pattern = _unpack(operands, **parameters)
    return Kernel.of(pattern, energies).exact(frames, x, factors).value


def _jvp(bind: Any, primals: Any, tangents: Any, **parameters: Any) -> list[jax.Array]:
    x, factors, *fixed = _unpack(primals, **parameters)

    def changed(*places: int) -> Values | None:
        if all(tangents[k] is None for k in places):
            return None
        return Values(
            *(jnp.zeros_like(primals[k]) if tangents[k] is None else tangents[k] for k in places)
        )

    d_factors, d_energies = factors and changed(1, 2), changed(3, 4)
    if d_energies is not None:
        through = d_energies.map(lambda d: -jnp.log(2).astype(d.dtype) * d)
        if factors is not None:
            through = jax.tree.map(jnp.multiply, through, factors)
        d_factors = through if d_factors is None else jax.tree.map(jnp.add, through, d_factors)
    terms = [] if tangents[0] is None else [_call(bind, tangents[0], factors, *fixed)]
    return terms if d_factors is None else [*terms, _call(bind, x, d_factors, *fixed)]


def _factor_cotangents(
    left: jax.Array, x: jax.Array, energies: Values, frames: Frames, pattern: Pattern
) -> Values:
    stored = pattern.per_value(entry, energies.stored, Operands((frames[0], left), (frames[1], x)))
    only_background = Values(jnp.zeros_like(energies.stored), jnp.ones_like(energies.background))
    return Values(stored, (left * product(pattern, energies, frames, x, only_background)).sum())


def _transpose(bind: Any, over_batch: Any, y: Any, operands: Any, **parameters: Any) -> Any:
    x, factors, energies, frames, pattern = _unpack(operands, **parameters)
    if x is None:
        return {0: _call(bind, y, factors, energies, frames[::-1], pattern.T)}
    return dict(enumerate(over_batch(_factor_cotangents, y, x, energies, frames, pattern), 1))


_bind = batched_primitive("jaxot_kernel_product", _evaluate, _jvp, _transpose, like=5)
