"""The sparse kernel's product as a JAX primitive, differentiable to any order.

Autodiff through the product's own code would transpose its gathers into scatters, and keep a
residual for each entry. It would also reuse the ranking of columns in `dear.py`, which prevents
cancellation only for the forward vector. Here the transpose of a product is another product, with
the same accuracy and memory as the first.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from jaxot._base.arrays import Pair
from jaxot._base.powers import gibbs
from jaxot._base.records import record, static
from jaxot._jax.primitive import batched_primitive
from jaxot._operators.sparse.layout import Operands
from jaxot._operators.sparse.pattern import Pattern
from jaxot._operators.sparse.rows import SparseRows, Values

Bind = Callable[..., jax.Array]


class _ProductArguments(NamedTuple):
    """The primitive's operands are the leaves of this."""

    frames: Pair
    x: jax.Array
    energies: Values
    multiplier: Values | None
    pattern: Pattern
    form: "_ProductForm"


@record
class _ProductForm:
    assumes_dear: bool = static()  # as in `SparseRows`


def product(
    pattern: Pattern,
    energies: Values,
    frames: Pair,
    x: jax.Array,
    multiplier: Values | None = None,
    *,
    assumes_dear: bool = False,
) -> jax.Array:
    """`(multiplier * 2 ** (F + G - energies)) @ x`, differentiable in all but the frames."""
    form = _ProductForm(assumes_dear)
    return _call(_bind, _ProductArguments(frames, x, energies, multiplier, pattern, form))


def entry(
    energy: jax.Array, row_frame: jax.Array, left: jax.Array, col_frame: jax.Array, right: jax.Array
) -> jax.Array:
    """One entry of `diag(left) @ kernel @ diag(right)`."""
    return left * (gibbs(row_frame + col_frame, energy) * right)


def _call(bind: Bind, arguments: _ProductArguments) -> jax.Array:
    # The primitive takes its dtype from the first operand, and its shape from the second.
    leaves, structure = jax.tree.flatten(arguments)
    return bind(arguments.energies.background, *leaves, structure=structure)


def _named(operands: Sequence[object], structure: PyTreeDef) -> _ProductArguments:
    arguments: _ProductArguments = jax.tree.unflatten(structure, operands[1:])
    return arguments


def _evaluate(*operands: jax.Array, structure: PyTreeDef) -> jax.Array:
    frames, x, energies, multiplier, pattern, form = _named(operands, structure)
    rows = SparseRows.of(pattern, energies, assumes_dear=form.assumes_dear)
    return rows.exact(frames, x, multiplier).value


def _change(primal: Values, tangent: Values) -> Values | None:
    """The tangent, with zeros for a part that does not move, or None if neither does."""
    if all(part is None for part in tangent):
        return None
    pairs = zip(primal, tangent, strict=True)
    return Values(*(jnp.zeros_like(x) if dx is None else dx for x, dx in pairs))


def _jvp(
    bind: Bind, primals: Sequence[object], tangents: Sequence[object], *, structure: PyTreeDef
) -> list[jax.Array]:
    """`d(K x) = K dx + ((d multiplier - log 2 * multiplier * d energies) * K) x`."""
    at, moved = _named(primals, structure), _named(tangents, structure)
    changes = []
    if (
        at.multiplier
        and moved.multiplier
        and (d_multiplier := _change(at.multiplier, moved.multiplier))
    ):
        changes.append(d_multiplier)
    if d_energies := _change(at.energies, moved.energies):
        through = d_energies.map(lambda change: -math.log(2) * change)
        changes.append(
            Values(*map(jnp.multiply, through, at.multiplier)) if at.multiplier else through
        )
    terms = [] if moved.x is None else [_call(bind, at._replace(x=moved.x))]
    if changes:
        total = functools.reduce(lambda one, other: Values(*map(jnp.add, one, other)), changes)
        terms.append(_call(bind, at._replace(multiplier=total)))
    return terms


def _multiplier_cotangents(left: jax.Array, at: _ProductArguments) -> Values:
    frames, x, energies, _, pattern, _ = at
    stored = pattern.per_value(entry, energies.stored, Operands((frames[0], left), (frames[1], x)))
    only_background = Values(jnp.zeros_like(energies.stored), jnp.ones_like(energies.background))
    return Values(stored, (left * _call(_bind, at._replace(multiplier=only_background))).sum())


def _transpose(
    bind: Bind,
    over_batch: Callable[..., Any],
    cotangent: jax.Array,
    operands: Sequence[object],
    *,
    structure: PyTreeDef,
) -> dict[int, jax.Array]:
    """The product is transposed in `x` or in the `multiplier`: whichever of them is None."""
    at, places = _named(operands, structure), jax.tree.unflatten(structure, range(1, len(operands)))
    if at.x is None:
        back = at._replace(frames=at.frames[::-1], x=cotangent, pattern=at.pattern.T)
        return {places.x: _call(bind, back)}
    found = over_batch(_multiplier_cotangents, cotangent, at._replace(multiplier=None))
    return dict(zip(places.multiplier, found, strict=True))


_bind = batched_primitive("jaxot_kernel_product", _evaluate, _jvp, _transpose, like=1)
