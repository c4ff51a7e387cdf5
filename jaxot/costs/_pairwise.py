"""A full cost from any function of two points."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.records import record, static
from jaxot._layouts.blocks import Formula
from jaxot.costs._full import FullCost, full_cost
from jaxot.costs._rules import Rule

# Where each has no derivative, as a distance has none between equal points, and a safe argument.
_CUSPS: dict[str, tuple[Callable[..., Any], float]] = {
    "sqrt": (lambda x: x == 0, 1),
    "cbrt": (lambda x: x == 0, 1),
    "pow": (lambda x, exponent: (x == 0) & (exponent < 1), 1),
    "acos": (lambda x: abs(x) == 1, 0),
    "asin": (lambda x: abs(x) == 1, 0),
    "acosh": (lambda x: x == 1, 2),
}


def pairwise(function: Callable[[Any, Any], Any], x: ArrayLike, y: ArrayLike) -> FullCost:
    """The cost `function(x[i], y[j])`, differentiable in the points and in what it closes over.

    Where a root or an inverse cosine has no derivative, as between equal points, it gets 0.

    Args:
        function: From two points to a scalar, in JAX. A result of `inf` forbids the pair. New
            arrays in its closure compile nothing; new Python numbers do.
        x: The row points, along the first axis. A point may have any shape, and be integers.
        y: The column points.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.pairwise(lambda x, y: abs(x - y), [0.0, 1.0], [3.0]).todense())
        [[3.]
         [2.]]
    """
    if not callable(function):
        raise TypeError(f"function must be callable, but is a {type(function).__name__}.")
    x, y = map(_read, "xy", (x, y))
    points = (jax.ShapeDtypeStruct(z.shape[1:], z.dtype) for z in (x, y))
    traced, result = jax.make_jaxpr(lambda x, y: function(x, y), return_shape=True)(*points)
    if getattr(result, "shape", None) != () or jnp.issubdtype(result.dtype, jnp.complexfloating):
        found = jax.tree.map(lambda z: f"{z.dtype}{list(z.shape)}", result)
        raise ValueError(
            f"function must return a real scalar for a pair of points, but returns {found}. "
            "Sum over the coordinates."
        )
    name = getattr(function, "__code__", type(function))
    program = _Program(traced.jaxpr, (name, str(traced.jaxpr), *_embedded(traced.jaxpr)))
    rule = Traced(tuple(traced.consts), program, checks.working_dtype(result))
    return full_cost(Formula(x, y, rule), (len(x), len(y)))


def _read(name: str, given: Any) -> Any:
    points = checks.as_array(name, given)
    if not (points.ndim and points.size):
        raise ValueError(f"{name} has shape {points.shape}, but must hold points along axis 0.")
    dtype = jax.dtypes.canonicalize_dtype(points.dtype)
    narrowed = checks.cast(
        points, checks.working_dtype(points) if checks.is_float(points) else dtype
    )
    if isinstance(points, np.ndarray) and dtype.kind in "iu" and (narrowed != points).any():
        raise ValueError(f"{name} has integers beyond {dtype}. Subtract an origin from x and y.")
    checks.finite(name, narrowed)
    return narrowed


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _embedded(jaxpr: Any) -> Iterator[bytes]:
    """The numbers inside a program, some of which its text leaves out."""
    for equation in _equations(jaxpr):
        literals = [x.val for x in equation.invars if isinstance(x, core.Literal)]
        inner = jax.tree.leaves(list(equation.params.values()))
        for x in literals + [c for p in inner for c in getattr(p, "consts", ())]:
            is_key = jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(x) if is_key else x).tobytes()


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function that equals another of the same code, and so shares its compiled solver."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    key: tuple[Any, ...] = dataclasses.field(repr=False)

    def __reduce__(self) -> Any:
        raise TypeError("A pairwise cost holds a function, so it cannot be pickled. Store x and y.")


def _evaluate(jaxpr: Any, constants: Any, *arguments: Any) -> list[Any]:
    """Run a program, with a derivative of 0 at each of the `_CUSPS`."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variables: Any) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else known[x] for x in variables]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
        outputs: Any
        if primitive.name == "jit":
            inner = equation.params["jaxpr"]
            outputs = _evaluate(inner.jaxpr, inner.consts, *inputs)
        else:
            parameters = primitive.get_bind_params(equation.params)
            outputs = primitive.bind(*inputs, **parameters)
            if primitive.name in _CUSPS:
                is_cusp, safe = _CUSPS[primitive.name]
                cusp = is_cusp(*inputs)
                smooth = primitive.bind(jnp.where(cusp, safe, inputs[0]), *inputs[1:], **parameters)
                held = primitive.bind(*lax.stop_gradient(inputs), **parameters)
                outputs = jnp.where(cusp, held, smooth)
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


@record
class Traced(Rule):
    constants: tuple[Any, ...]
    program: _Program = static()
    dtype: np.dtype = static()
    swapped: bool = static(default=False)

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        def pair(*points: jax.Array) -> jax.Array:
            ordered = points[::-1] if self.swapped else points
            [cost] = _evaluate(self.program.jaxpr, self.constants, *ordered)
            return jnp.asarray(cost).astype(self.dtype)

        return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(x, y)

    @property
    def T(self) -> "Traced":
        return dataclasses.replace(self, swapped=not self.swapped)

    @property
    def width(self) -> int:
        """The largest array that depends on both points."""
        jaxpr, widest = self.program.jaxpr, 1
        sources = {point: {point} for point in jaxpr.invars}
        for equation in jaxpr.eqns:
            variables = [x for x in equation.invars if not isinstance(x, core.Literal)]
            reached = set().union(*(sources.get(x, ()) for x in variables))
            sources.update(dict.fromkeys(equation.outvars, reached))
            if len(reached) == 2:
                inside = _equations(jaxpr.replace(eqns=[equation]))
                widest = max(widest, *(math.prod(x.aval.shape) for e in inside for x in e.outvars))
        return widest

    def prepared(self, x: Any, y: Any, dtype: np.dtype) -> Formula:
        return Formula(x, y, dataclasses.replace(self, dtype=dtype))
