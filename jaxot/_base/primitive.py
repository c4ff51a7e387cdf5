"""Products as JAX primitives, whose derivatives and transposes are again such products."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _over_batch(depth: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Map `function` over `depth` leading axes, leaving those of size 1 unbatched."""
    if not depth:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    axes = [None if len(x) == 1 else 0 for x in leaves]
    leaves = [x[0] if len(x) == 1 else x for x in leaves]

    def inner(*flat: jax.Array) -> Any:
        return _over_batch(depth - 1, function, *jax.tree.unflatten(structure, flat))

    return jax.vmap(inner, axes, axis_size=None if 0 in axes else 1)(*leaves)


def batched_primitive(name: str, evaluate: Any, jvp: Any, transpose: Any, like: int) -> Any:
    """A function that binds a new primitive. Its result is shaped as operand `like`.

    Under `vmap` each operand gets leading axes, which broadcast, and the rules see those too.

    Args:
        evaluate: `(*operands, **parameters)`, for one element. Operand 0 gives the dtype.
        jvp: `(bind, primals, tangents, **parameters)`, giving terms to add. A zero is None.
        transpose: `(bind, over_batch, cotangent, operands, **parameters)`, giving cotangents by
            their place. The linear operands are None.
    """
    primitive = Primitive(name)

    @jax.jit(static_argnames=("depth", "fixed"))
    def implementation(*operands: jax.Array, depth: int, fixed: Any) -> jax.Array:
        return _over_batch(depth, functools.partial(evaluate, **dict(fixed)), *operands)

    def bind(depth: int, *operands: Any, **parameters: Any) -> jax.Array:
        return primitive.bind(*operands, depth=depth, fixed=tuple(parameters.items()))

    def abstract(*operands: Any, depth: int, fixed: Any) -> Any:
        def result(*arrays: jax.Array) -> jax.Array:
            # Adding lets JAX work out the batch's shape and sharding.
            dtype = arrays[0].dtype
            firsts = (x.sum(range(depth, x.ndim)).astype(dtype)[..., None] for x in arrays)
            return functools.reduce(jnp.add, firsts, arrays[like].astype(dtype))

        if not depth and not jax.sharding.get_abstract_mesh().manual_axes:
            return operands[like].update(dtype=operands[0].dtype)
        return jax.make_jaxpr(result)(*operands).out_avals[0]

    def jvp_rule(primals: Any, tangents: Any, *, depth: int, fixed: Any) -> Any:
        result = primitive.bind(*primals, depth=depth, fixed=fixed)
        tangents = [None if isinstance(x, ad.Zero) else x for x in tangents]
        terms = jvp(functools.partial(bind, depth), primals, tangents, **dict(fixed))
        return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)

    def transpose_rule(cotangent: Any, *operands: Any, depth: int, fixed: Any) -> list[Any]:
        results: list[Any] = [None] * len(operands)
        if isinstance(cotangent, ad.Zero):
            return results
        known = [None if ad.is_undefined_primal(x) else x for x in operands]
        tools = functools.partial(bind, depth), functools.partial(_over_batch, depth)
        for place, found in transpose(*tools, cotangent, known, **dict(fixed)).items():
            if known[place] is None:
                shared = [k for k in range(depth) if operands[place].aval.shape[k] == 1]
                results[place] = found.sum(shared, keepdims=True)
        return results

    def batch_rule(_: Any, operands: Any, axes: Any, *, depth: int, fixed: Any) -> tuple[Any, Any]:
        if all(k is None for k in axes):
            return primitive.bind(*operands, depth=depth, fixed=fixed), None
        pairs = zip(operands, axes, strict=True)
        leading = [x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs]
        return primitive.bind(*leading, depth=depth + 1, fixed=fixed), 0

    primitive.def_impl(implementation)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(implementation, multiple_results=False))
    ad.primitive_jvps[primitive] = jvp_rule
    ad.primitive_transposes[primitive] = transpose_rule
    batching.fancy_primitive_batchers[primitive] = batch_rule
    return functools.partial(bind, 0)
