"""How each primitive passes errors on, and what rounding it adds.

Each rule gives the radius of an equation's `result`, from the balls of its operands. A prime marks
a computed number, and `u` is the unit roundoff.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxot._jax.dtypes import is_float
from jaxot._jax.jaxprs.balls import (
    RADIUS_ERROR,
    Ball,
    holds_integers,
    rounded,
    roundoff,
    sum_error,
    times,
    tiny,
)
from jaxot._jax.jaxprs.interpreter import COMPARISONS, bind
from jaxot._platforms.choice import extra_error

# Errors in units of u, of which an ulp is at most 2. `with_extra_error` adds to them.
_DIVISION_ERROR = 4
# Of exp, sin and the like, on a CPU or a GPU. JAX's page on accuracy and the tests bear it out.
_FUNCTION_ERROR = 16
# On CPU, the float64 log1p of JAX 0.10 is off by up to 240 u near -0.41. atanh is built on it.
_LOG1P_ERROR = 512
# A product below full precision may round both factors to the 8 bits of bfloat16, or truncate them.
_LOW_PRECISION_ERROR = 2.0**-6


def _add(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    inherited = a.radius + b.radius
    cancels = (abs(a.centre) == abs(b.centre)) & (result == 0) & (inherited == 0)
    infinite = (a.is_infinite | b.is_infinite) & (inherited < np.inf)
    exact = (a.is_whole & b.is_whole & holds_integers(result)) | cancels | infinite
    return jnp.where(exact, 0, rounded(result, inherited))


def _multiply(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    # |a' b' - a b| <= |a' - a| |b'| + |a| |b' - b|
    inherited = times(a.radius, b.largest) + times(b.radius, a.largest)
    infinite = (a.is_infinite & (b.smallest > 0)) | (b.is_infinite & (a.smallest > 0))
    zero = (a.is_zero | b.is_zero) & (a.radius + b.radius < np.inf)
    is_normal = (abs(result.astype(inherited.dtype)) > tiny(result)) & jnp.isfinite(result)
    shifted = (a.is_power_of_two | b.is_power_of_two) & (a.radius + b.radius == 0) & is_normal
    exact = (a.is_whole & b.is_whole & holds_integers(result)) | shifted | zero | infinite
    return jnp.where(exact, 0, rounded(result, inherited))


def _divide(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    if not is_float(result):
        return jnp.where(a.radius + b.radius == 0, 0, jnp.full_like(a.radius, np.inf))
    # |a' / b' - a / b| <= (|a' - a| + |a / b| |b' - b|) / |b'|
    inherited = (a.radius + times(b.radius, a.largest / b.smallest)) / b.smallest
    exact = ((a.is_zero | a.is_infinite) & (b.smallest > 0)) | (b.is_zero & (a.smallest > 0))
    return jnp.where(exact, 0, rounded(result, inherited, _DIVISION_ERROR))


def _remainder(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    # a - trunc(a / b) b is computed exactly, and jumps by b where the quotient changes.
    inherited = a.radius + times(b.radius, jnp.floor(a.largest / b.smallest) + 1)
    left = abs(result.astype(inherited.dtype))
    may_jump = ((left <= 2 * inherited) & (a.largest >= b.smallest)) | (
        left + 2 * inherited >= b.smallest
    )
    radius = rounded(result, jnp.where(may_jump, 2 * b.largest, inherited))
    return jnp.where(inherited == 0, 0, radius)


def _power(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball | None = None) -> jax.Array:
    """a ** b, where `square` and `integer_pow` have the exponent as a parameter."""
    units: float = _FUNCTION_ERROR
    if b is None:
        n = 2 if equation.primitive.name == "square" else equation.params["y"]
        units = abs(n) + (_DIVISION_ERROR if n < 0 else 0)
        sizes = [x**n for x in (a.smallest, a.largest)]
        slope = abs(n) * jnp.maximum(a.smallest ** (n - 1), a.largest ** (n - 1))
        inherited = times(a.radius, slope)
        exact = a.is_whole & holds_integers(result) & (n >= 0)
    else:
        ends, exponents = (a.smallest, a.largest), (b.centre - b.reach, b.centre + b.reach)
        sizes = [x**n for x in ends for n in exponents]
        # d(x ** n) = x ** n (n dx / x + log(x) dn)
        relative = times(a.radius, b.largest / a.smallest)
        relative += times(b.radius, jnp.maximum(*(abs(jnp.log(x)) for x in ends)))
        inherited = times(relative, reduce(jnp.maximum, sizes))
        exact = jnp.zeros(result.shape, bool)
    inherited = jnp.fmin(inherited, 2 * reduce(jnp.maximum, sizes))  # near 0 the slope is no use
    exact |= (a.is_zero | a.is_infinite) & (b is None or b.smallest > 0)
    return jnp.where(exact, 0, rounded(result, inherited, units))


class _Monotone(NamedTuple):
    """A function that is monotone in x or in |x|, whose |slope| peaks at 0 or at an end."""

    slope: Callable[[jax.Array], jax.Array]
    lowest: float = -np.inf  # of its domain
    highest: float = np.inf
    error: float = _FUNCTION_ERROR
    rounds_argument: bool = False  # as exp2(x) = exp(x log(2)) does
    float64_error: float = 0  # if that is larger


_MONOTONE = {
    "sqrt": _Monotone(lambda x: 0.5 / jnp.sqrt(x), 0, error=_DIVISION_ERROR),
    "rsqrt": _Monotone(lambda x: 0.5 / jnp.sqrt(x) / x, 0),
    "cbrt": _Monotone(lambda x: 1 / (3 * jnp.cbrt(x) ** 2), rounds_argument=True),
    "exp": _Monotone(jnp.exp),
    "exp2": _Monotone(jnp.exp2, rounds_argument=True),
    "expm1": _Monotone(jnp.exp),
    "log": _Monotone(lambda x: 1 / x, 0),
    "log2": _Monotone(lambda x: 1 / (x * math.log(2)), 0),
    "log1p": _Monotone(lambda x: 1 / (1 + x), -1, float64_error=_LOG1P_ERROR),
    "tanh": _Monotone(lambda x: 1 / jnp.cosh(x) ** 2),
    "logistic": _Monotone(lambda x: 0.25 / jnp.cosh(x / 2) ** 2),
    "erf": _Monotone(lambda x: 2 / math.sqrt(math.pi) * jnp.exp(-x * x)),
    "erfc": _Monotone(lambda x: 2 / math.sqrt(math.pi) * jnp.exp(-x * x), rounds_argument=True),
    "atan": _Monotone(lambda x: 1 / (1 + x * x)),
    "asin": _Monotone(lambda x: lax.rsqrt((1 - x) * (1 + x)), -1, 1),
    "acos": _Monotone(lambda x: lax.rsqrt((1 - x) * (1 + x)), -1, 1),
    "sinh": _Monotone(jnp.cosh, rounds_argument=True),
    "cosh": _Monotone(jnp.sinh, rounds_argument=True),
    "asinh": _Monotone(lambda x: 1 / jnp.hypot(1.0, x)),
    "acosh": _Monotone(lambda x: lax.rsqrt(x - 1) * lax.rsqrt(x + 1), 1),
    "atanh": _Monotone(lambda x: 1 / ((1 - x) * (1 + x)), -1, 1, float64_error=_LOG1P_ERROR),
}


def _monotone(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    function = _MONOTONE[equation.primitive.name]
    exact = (a.is_zero | a.is_infinite) & ((result == 0) | jnp.isinf(result))
    units = max(function.error, function.float64_error if result.dtype == np.float64 else 0)
    if function.rounds_argument:
        a = Ball(a.value, rounded(a.value, a.radius, _DIVISION_ERROR))
    low = jnp.maximum(a.centre - a.reach, function.lowest)
    high = jnp.minimum(a.centre + a.reach, function.highest)
    extremes = jnp.stack([low, jnp.clip(0, low, high), high])
    # The slope bounds the change, and so does the range, which is finite even at a cusp.
    by_slope = times(a.radius, abs(function.slope(extremes)).max(0))
    [values] = bind(equation, [extremes])
    by_range = jnp.ptp(values, 0) + 2 * units * roundoff(result) * abs(values).max(0)
    return jnp.where(exact, 0, rounded(result, jnp.fmin(by_slope, by_range), units))


def _wave(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    """sin and cos. The slope of each is the other, which itself has a slope of at most 1."""
    other = jnp.cos if equation.primitive.name == "sin" else jnp.sin
    slope = jnp.fmin(abs(other(a.centre)) + a.reach, 1)
    return rounded(result, jnp.minimum(a.radius * slope, 2), _FUNCTION_ERROR)


def _tangent(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    least_cosine = jnp.maximum(abs(jnp.cos(a.centre)) - 2 * a.reach, 0)
    return rounded(result, times(a.radius, 1 / least_cosine**2), _FUNCTION_ERROR)


def _angle(equation: core.JaxprEqn, result: jax.Array, y: Ball, x: Ball) -> jax.Array:
    # d atan2(y, x) = (x dy - y dx) / (x ** 2 + y ** 2), and it jumps across the negative x axis.
    length = jnp.hypot(x.smallest, y.smallest)
    turn = (times(y.radius, x.largest / length) + times(x.radius, y.largest / length)) / length
    may_jump = (x.centre <= x.reach) & (y.smallest == 0) & (y.radius > 0)
    turn = jnp.where(may_jump, 2 * np.pi, jnp.fmin(turn, 2 * np.pi))
    return rounded(result, jnp.where(x.radius + y.radius == 0, 0, turn), _FUNCTION_ERROR)


def _step(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    """A monotone function that is computed exactly, such as `floor`."""
    [low], [high] = (bind(equation, [a.centre + way * a.reach]) for way in (-1, 1))
    return jnp.where(a.radius == 0, 0, high - low)


def _convert(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    if result.dtype == bool:
        return ((a.radius > 0) & (a.smallest == 0)).astype(a.radius.dtype)
    if not is_float(result):
        steps = jnp.trunc(a.centre + a.reach) - jnp.trunc(a.centre - a.reach)
        return jnp.where(a.radius == 0, 0, steps)
    if is_float(a.value) and result.dtype.itemsize > a.value.dtype.itemsize:
        return a.radius
    if result.dtype == a.value.dtype:
        return a.radius
    exact = (a.is_whole & holds_integers(result)) | a.is_infinite
    return jnp.where(exact, 0, rounded(result, a.radius))


def _apart(a: Ball, b: Ball) -> jax.Array:
    """Whether the order of a and b is the same in every evaluation as in exact arithmetic."""
    return (abs(a.centre - b.centre) > a.reach + b.reach) | (a.radius + b.radius == 0)


def _compare(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    if equation.invars[0] is equation.invars[1]:  # `isnan` is x != x
        return _is_finite(equation, result, a)
    return (~_apart(a, b)).astype(a.radius.dtype)


def _extreme(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    winner = jnp.where(result == a.value, a.radius, b.radius)
    return jnp.where(_apart(a, b), winner, jnp.maximum(a.radius, b.radius))


def _logic(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    """`and` and `or`, which one sure operand can decide."""
    radius = jnp.maximum(a.radius, b.radius)
    if result.dtype != bool:
        return times(radius, jnp.full_like(radius, np.inf))
    decisive = equation.primitive.name == "or"
    decided = [(x.value == decisive) & (x.radius == 0) for x in (a, b)]
    return jnp.where(decided[0] | decided[1], 0, radius)


def _is_finite(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    return jnp.isinf(a.radius).astype(a.radius.dtype)


def _same(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    return a.radius


def _widest(equation: core.JaxprEqn, result: jax.Array, *operands: Ball) -> jax.Array:
    """Order statistics move no further than the operand that moves furthest."""
    name, radius = equation.primitive.name, reduce(jnp.maximum, [x.radius for x in operands])
    if name == "clamp":
        return radius
    if name in ("reduce_max", "reduce_min"):
        return radius.max(equation.params["axes"], initial=0)
    axis = equation.params["dimension" if name == "sort" else "axis"]
    return radius.max(axis, keepdims=True, initial=0)


def _argument(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    """`argmax` and `argmin` are sure if the winner is apart from all the others."""
    [axis] = equation.params["axes"]
    place = jnp.expand_dims(result, axis)
    winner = Ball(*(jnp.take_along_axis(x, place, axis) for x in a))
    is_sure = (~_apart(a, winner)).sum(axis) <= (winner.radius > 0).sum(axis)
    return jnp.where(is_sure, 0, a.value.shape[axis]).astype(a.radius.dtype)


def _sum(equation: core.JaxprEqn, result: jax.Array, *operands: Ball) -> jax.Array:
    """A sum of n terms errs by their radii, and by n - 1 roundings of the sum of their sizes."""
    name, options, shape = equation.primitive.name, equation.params, operands[0].value.shape

    def total(part: Callable[[Ball], jax.Array]) -> jax.Array:
        terms = [part(x).astype(x.radius.dtype) for x in operands]
        if name != "scatter-add":
            return bind(equation, terms[:1])[0]
        layout, mode = options["dimension_numbers"], options["mode"]
        return lax.scatter_add(terms[0], operands[1].value, terms[2], layout, mode=mode)

    if name == "scatter-add":
        n = operands[2].value.size + 1
    else:
        n = math.prod(
            shape[k] for k in ([options["axis"]] if name == "cumsum" else options["axes"])
        )
    inherited, size = total(lambda x: x.radius), total(lambda x: x.largest)
    error = sum_error(max(n - 1, 0), result)
    radius = (inherited + error * size + n * tiny(result)) * (1 + sum_error(n + 4, size))
    whole = (total(lambda x: ~x.is_whole) == 0) & holds_integers(result, size)
    infinite = (total(lambda x: x.is_infinite) > 0) & (inherited < np.inf)
    radius = jnp.where(whole | infinite, 0, radius)
    return jnp.where(operands[1].radius.any(), np.inf, radius) if name == "scatter-add" else radius


def _product(equation: core.JaxprEqn, result: jax.Array, a: Ball) -> jax.Array:
    # |prod(x') - prod(x)| <= prod(largest) * sum(radius / largest)
    axes = equation.params["axes"]
    size, n = a.largest.prod(axes), math.prod(a.value.shape[k] for k in axes)
    relative = times(a.radius, 1 / a.largest).sum(axes) + sum_error(n, result)
    return rounded(result, size * relative * (1 + sum_error(2 * n, size)))


def _bilinear(equation: core.JaxprEqn, result: jax.Array, a: Ball, b: Ball) -> jax.Array:
    """A matrix product or a convolution: sums of n products."""
    layout, highest = equation.params["dimension_numbers"], (lax.Precision.HIGHEST,) * 2
    if equation.primitive.name == "dot_general":
        n = math.prod(a.value.shape[k] for k in layout[0][0])
    else:
        n = math.prod(b.value.shape[k] for k in layout.rhs_spec[1:])
    error = sum_error(n, result)
    precision = equation.params["precision"]
    if precision != highest and is_float(result):
        # A named algorithm, in place of a pair of precisions, may work in as few as 8 bits.
        error += _LOW_PRECISION_ERROR if isinstance(precision, tuple | None) else np.inf

    def product(x: jax.Array, y: jax.Array) -> jax.Array:
        return bind(equation, [x, y], precision=highest, preferred_element_type=None)[0]

    radius = product(a.radius + error * a.largest, b.largest) + product(a.largest, b.radius)
    return (radius + n * tiny(result)) * (1 + sum_error(n + RADIUS_ERROR, radius))


def with_extra_error(equation: core.JaxprEqn, result: jax.Array, radius: jax.Array) -> jax.Array:
    """A rule's `radius`, widened if the platform computes this primitive less accurately."""
    name = equation.primitive.name
    if name == "integer_pow" and equation.params["y"] < 0:
        name = "div"
    if not is_float(result) or name not in (*_MONOTONE, "div", "pow", "tan", "atan2"):
        return radius
    # The rules compute their slopes with the same functions, and none is less accurate than `pow`.
    radius *= 1 + 2 * extra_error("pow", radius.dtype)
    # The result has the error once, and a range of values has it at both ends.
    size = abs(result.astype(radius.dtype)) + radius
    error = jnp.asarray(3 * extra_error(name, result.dtype), radius.dtype)
    return jnp.where(radius == 0, 0, radius + times(error, size))


RULES: dict[str, Callable[..., jax.Array]] = {
    **dict.fromkeys(("add", "add_any", "sub"), _add),
    **dict.fromkeys(("square", "integer_pow", "pow"), _power),
    **dict.fromkeys(_MONOTONE, _monotone),
    **dict.fromkeys(("sin", "cos"), _wave),
    **dict.fromkeys(("floor", "ceil", "round", "sign"), _step),
    **dict.fromkeys(COMPARISONS, _compare),
    **dict.fromkeys(("max", "min"), _extreme),
    **dict.fromkeys(("and", "or"), _logic),
    **dict.fromkeys(("neg", "abs", "not"), _same),
    **dict.fromkeys(("reduce_max", "reduce_min", "cummax", "cummin", "clamp", "sort"), _widest),
    **dict.fromkeys(("argmax", "argmin"), _argument),
    **dict.fromkeys(("reduce_sum", "cumsum", "scatter-add"), _sum),
    **dict.fromkeys(("dot_general", "conv_general_dilated"), _bilinear),
    "mul": _multiply,
    "div": _divide,
    "rem": _remainder,
    "tan": _tangent,
    "atan2": _angle,
    "convert_element_type": _convert,
    "is_finite": _is_finite,
    "reduce_prod": _product,
}
