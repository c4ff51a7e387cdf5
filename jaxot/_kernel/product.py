"""The kernel product as a JAX primitive, differentiable to any order.

Autodiff through the product's own code would transpose its gathers into scatters, keep a residual
for each entry, and reuse a ranking that suits only the forward vector. Here the transpose of a
product is another product, as accurate and as lean as the first.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxot._base.powers import gibbs
from jaxot._kernel.kernel import Frames, Kernel
from jaxot._kernel.values import Values
from jaxot._layouts.layout import Operands
from jaxot._layouts.pattern import Pattern

# Operands: x, factors (2), energies (2), frames (2), then the pattern's leaves. Each has `depth`
# leading batch axes, which broadcast.
_product_p = Primitive("jaxot_kernel_product")


def product(
    pattern: Pattern, energies: Values, frames: Frames, x: jax.Array, factors: Values | None = None
) -> jax.Array:
    """`(factors * 2 ** (F + G - energies)) @ x`, differentiable in all but the frames."""
    return _bind(x, factors, energies, frames, pattern, depth=0)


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


def _bind(
    x: jax.Array, factors: Values | None, energies: Values, frames: Frames, pattern: Any, depth: int
) -> jax.Array:
    leaves, structure = jax.tree.flatten(pattern)
    return _product_p.bind(
        x, *(factors or energies), *energies, *frames, *leaves,
        structure=structure, depth=depth, weighted=factors is not None,
    )  # fmt: skip


def _unpack(operands: tuple[Any, ...], structure: Any, weighted: bool) -> tuple[Any, ...]:
    factors = Values(*operands[1:3]) if weighted else None
    return (
        operands[0],
        factors,
        Values(*operands[3:5]),
        operands[5:7],
        structure.unflatten(operands[7:]),
    )


def _over_batch(function: Callable[..., Any], depth: int, *arguments: Any) -> Any:
    """Map `function` over `depth` leading axes, leaving those of size 1 unbatched."""
    if not depth:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    axes = [None if len(x) == 1 else 0 for x in leaves]
    leaves = [x[0] if len(x) == 1 else x for x in leaves]

    def inner(*flat: jax.Array) -> Any:
        return _over_batch(function, depth - 1, *jax.tree.unflatten(structure, flat))

    return jax.vmap(inner, axes, axis_size=None if 0 in axes else 1)(*leaves)


def _evaluate(
    x: jax.Array, factors: Values | None, energies: Values, frames: Frames, pattern: Pattern
) -> jax.Array:
    return Kernel.of(pattern, energies).exact(frames, x, factors).value


@jax.jit(static_argnames=("structure", "depth", "weighted"))
def _implementation(*operands: jax.Array, structure: Any, depth: int, weighted: bool) -> jax.Array:
    return _over_batch(_evaluate, depth, *_unpack(operands, structure, weighted))


def _abstract(*operands: Any, structure: Any, depth: int, weighted: bool) -> Any:
    def like(*arrays: jax.Array) -> jax.Array:
        # Adding lets JAX work out the batch's shape and sharding.
        firsts = (x.sum(range(depth, x.ndim)).astype(arrays[0].dtype)[..., None] for x in arrays)
        return functools.reduce(jnp.add, firsts, arrays[5].astype(arrays[0].dtype))

    if not depth and not jax.sharding.get_abstract_mesh().manual_axes:
        return operands[5].update(dtype=operands[0].dtype)
    return jax.make_jaxpr(like)(*operands).out_avals[0]


def _jvp(primals: Any, tangents: Any, *, structure: Any, depth: int, weighted: bool) -> Any:
    x, factors, energies, frames, pattern = _unpack(tuple(primals), structure, weighted)
    result = _bind(x, factors, energies, frames, pattern, depth)

    def changed(parts: Any) -> Values | None:
        if all(isinstance(part, ad.Zero) for part in parts):
            return None
        return Values(*map(ad.instantiate_zeros, parts))

    d_factors, d_energies = changed(tangents[1:3]) if weighted else None, changed(tangents[3:5])
    if d_energies is not None:
        through = d_energies.map(lambda d: -jnp.log(2).astype(d.dtype) * d)
        if factors is not None:
            through = jax.tree.map(jnp.multiply, through, factors)
        d_factors = through if d_factors is None else jax.tree.map(jnp.add, through, d_factors)
    terms = []
    if not isinstance(tangents[0], ad.Zero):
        terms.append(_bind(tangents[0], factors, energies, frames, pattern, depth))
    if d_factors is not None:
        terms.append(_bind(x, d_factors, energies, frames, pattern, depth))
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


def _factor_cotangents(
    left: jax.Array, x: jax.Array, energies: Values, frames: Frames, pattern: Pattern
) -> Values:
    stored = pattern.per_value(entry, energies.stored, Operands((frames[0], left), (frames[1], x)))
    only_background = Values(jnp.zeros_like(energies.stored), jnp.ones_like(energies.background))
    return Values(stored, (left * product(pattern, energies, frames, x, only_background)).sum())


def _transpose(
    cotangent: Any, *operands: Any, structure: Any, depth: int, weighted: bool
) -> list[Any]:
    results: list[Any] = [None] * len(operands)
    if isinstance(cotangent, ad.Zero):
        return results
    x, factors, energies, frames, pattern = _unpack(operands, structure, weighted)
    if ad.is_undefined_primal(x):
        results[0] = _bind(cotangent, factors, energies, frames[::-1], pattern.T, depth)
    else:
        results[1:3] = _over_batch(
            _factor_cotangents, depth, cotangent, x, energies, frames, pattern
        )

    def unbroadcast(result: Any, operand: Any) -> Any:
        if not ad.is_undefined_primal(operand):
            return None
        return result.sum([k for k in range(depth) if operand.aval.shape[k] == 1], keepdims=True)

    return list(map(unbroadcast, results, operands))


def _batch(_: Any, operands: Any, axes: Any, *, depth: int, **parameters: Any) -> tuple[Any, Any]:
    if all(k is None for k in axes):
        return _product_p.bind(*operands, depth=depth, **parameters), None
    leading = [
        x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(operands, axes, strict=True)
    ]
    return _product_p.bind(*leading, depth=depth + 1, **parameters), 0


_product_p.def_impl(_implementation)
_product_p.def_abstract_eval(_abstract)
mlir.register_lowering(_product_p, mlir.lower_fun(_implementation, multiple_results=False))
ad.primitive_jvps[_product_p] = _jvp
ad.primitive_transposes[_product_p] = _transpose
batching.fancy_primitive_batchers[_product_p] = _batch
