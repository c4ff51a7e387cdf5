"""A bound on the error of a traced function, by running it on balls in place of numbers.

The function is taken to be defined at the exact points. A primitive that has no rule, such as a
callback or a factorisation, has an unbounded error, unless it makes integers from exact inputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxot._jax.dtypes import default_float, is_float
from jaxot._jax.jaxprs.balls import Ball, roundoff, tiny
from jaxot._jax.jaxprs.evaluation import CONTROL_FLOW, control_flow
from jaxot._jax.jaxprs.interpreter import (
    CUSTOM_DERIVATIVES,
    MOVES,
    Atom,
    Interpreter,
    JaxprBody,
    WhileLoop,
    bind,
    type_of,
)
from jaxot._jax.jaxprs.radii import RULES, with_extra_error
from jaxot._jax.meshes import varying, varying_axes


def exact(value: jax.Array) -> Ball:
    return Ball(value, jnp.zeros(value.shape, default_float()))


def narrowed(value: jax.Array, is_exact: ArrayLike) -> Ball:
    """A constant that may have been rounded from float64. Zeros and infinities are as written."""
    if not is_float(value) or value.dtype == np.float64:
        return exact(value)
    size = abs(value).astype(default_float())
    radius = jnp.maximum(roundoff(value) * size, tiny(value))
    return _ball(value, jnp.where((size == 0) | jnp.isinf(size) | is_exact, 0, radius))


def error_bound(function: Callable[..., jax.Array], arguments: Sequence[Ball]) -> Ball:
    """The ball around `function` of arguments that lie in these balls."""
    values = [x.value for x in arguments]
    types = list(map(jax.ShapeDtypeStruct, (x.shape for x in values), (x.dtype for x in values)))
    jaxpr, axes = jax.make_jaxpr(function)(*types), varying_axes(arguments)
    if getattr(jaxpr, "is_high", False):  # it has compound primitives, as `searchsorted` may be
        jaxpr = jax.jit(function).trace(*types).lojax.jaxpr
    [result] = _Enclosure(axes).run(JaxprBody.of(jaxpr), varying(arguments, axes))
    return result


@dataclass(frozen=True)
class _Enclosure(Interpreter[Ball]):
    axes: frozenset[str]  # as in `Evaluation`

    def constant(self, atom: Atom, value: ArrayLike) -> Ball:
        array = jnp.asarray(value, type_of(atom).dtype)
        return varying(narrowed(array, isinstance(value, jax.Array)), self.axes)

    def apply(self, equation: core.JaxprEqn, inputs: list[Ball]) -> list[Ball]:
        return varying(self._apply(equation, inputs), self.axes)

    def _apply(self, equation: core.JaxprEqn, inputs: list[Ball]) -> list[Ball]:
        name = equation.primitive.name
        if name in CUSTOM_DERIVATIVES:
            return self.run(JaxprBody.of(equation.params["call_jaxpr"]), inputs)
        if name == "while":
            return self._while(equation, inputs)
        if name == "cond" and equation.params.get("branches_platforms") is None:
            index, *operands = inputs
            branches = [self.run(JaxprBody.of(x), operands) for x in equation.params["branches"]]
            return [_selected(index, cases) for cases in zip(*branches, strict=True)]
        if name in CONTROL_FLOW:
            return control_flow(self, equation, inputs, lambda x: x.value)
        if name == "polynomial":  # which `polyval` and `sinc` use from JAX 0.12 on
            return [error_bound(_horner, inputs)]

        results = bind(equation, [x.value for x in inputs])
        if not all(map(_is_real, [*results, *(x.value for x in inputs)])):
            return _without_rule(inputs, results)
        if name == "select_n":
            return [_selected(inputs[0], inputs[1:])]
        if name in MOVES:
            return list(map(_ball, results, _moved(equation, inputs)))
        if name in RULES and len(results) == 1:
            radius = RULES[name](equation, results[0], *inputs)
            return [_ball(results[0], with_extra_error(equation, results[0], radius))]
        if name == "top_k":  # order statistics move no further than the entry that moves furthest
            radius = inputs[0].radius.max(equation.params["axis"], keepdims=True)
            values = _ball(results[0], jnp.broadcast_to(radius, results[0].shape))
            return [values, *_without_rule(inputs, results[1:])]
        if name == "iota" and results[0].size * roundoff(results[0]) < 1:
            return [exact(results[0])]
        return _without_rule(inputs, results)

    def _while(self, equation: core.JaxprEqn, inputs: list[Ball]) -> list[Ball]:
        """If any test may flip, the number of steps is unknown, and so are the results."""
        loop = WhileLoop(self, equation, inputs)

        def step(state: tuple[list[Ball], Ball]) -> tuple[list[Ball], Ball]:
            carry, earlier = state
            carry = loop.step(carry)
            test = loop.test(carry)
            return carry, Ball(test.value, jnp.maximum(test.radius, earlier.radius))

        start = (loop.start, loop.test(loop.start))
        results, test = lax.while_loop(lambda state: state[1].value, step, start)
        return [Ball(x.value, jnp.where(test.radius > 0, np.inf, x.radius)) for x in results]


def _horner(x: jax.Array, *coefficients: jax.Array) -> jax.Array:
    """`c[0] + x * (c[1] + x * ...)`, which is how JAX evaluates a `polynomial`."""
    return reduce(lambda total, c: total * x + c, reversed(coefficients))


def _is_real(x: jax.Array) -> bool:
    return any(jnp.issubdtype(x.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _ball(value: jax.Array, radius: jax.Array) -> Ball:
    """Nothing is known of a NaN, or where the bound itself is one. A boolean errs by at most 1."""
    radius = jnp.where(jnp.isnan(radius) | jnp.isnan(value), np.inf, radius)
    return Ball(value, jnp.minimum(radius, 1) if value.dtype == bool else radius)


def _without_rule(inputs: list[Ball], results: list[jax.Array]) -> list[Ball]:
    in_doubt = reduce(jnp.logical_or, [x.radius.any() for x in inputs], jnp.zeros((), bool))

    def enclosed(x: jax.Array) -> Ball:
        is_unknown = in_doubt | jnp.issubdtype(x.dtype, jnp.inexact)
        return Ball(x, jnp.where(is_unknown, 1 if x.dtype == bool else np.inf, exact(x).radius))

    return [enclosed(x) for x in results]


def _any_of(centres: jax.Array, radii: jax.Array) -> jax.Array:
    """The radius of a choice along axis 0, where an evaluation may choose wrongly.

    It errs by its own radius, plus the gap between two exact values, each near its centre.
    """
    low, high = centres.min(0), centres.max(0)
    gap = jnp.where(low == high, 0, high - low)
    return (gap + 3 * radii.max(0)) * (1 + 8 * roundoff(radii))


def _selected(index: Ball, cases: Sequence[Ball]) -> Ball:
    value = lax.select_n(index.value, *(x.value for x in cases))
    if not _is_real(value):
        return _without_rule([index, *cases], [value])[0]
    radii = [x.radius for x in cases]
    either = _any_of(jnp.stack([x.centre for x in cases]), jnp.stack(radii))
    return _ball(value, jnp.where(index.radius > 0, either, lax.select_n(index.value, *radii)))


def _moved(equation: core.JaxprEqn, inputs: list[Ball]) -> list[jax.Array]:
    """Radii move with their values. If an index is in doubt, any entry may have been taken."""
    moved = range(len(inputs))[MOVES[equation.primitive.name]]
    operands = [x.radius if k in moved else x.value for k, x in enumerate(inputs)]
    changes = {"fill_value": 0} if "fill_value" in equation.params else {}
    radii = bind(equation, operands, **changes)
    doubts = [x.radius.any() for k, x in enumerate(inputs) if k not in moved]
    if not doubts:
        return radii
    any_entry = _any_of(
        jnp.concatenate([inputs[k].centre.ravel() for k in moved]),
        jnp.concatenate([inputs[k].radius.ravel() for k in moved]),
    )
    return [jnp.where(reduce(jnp.logical_or, doubts), any_entry, x) for x in radii]
