"""A map over blocks of rows, in which every derivative holds one block at a time.

Reverse mode through `lax.map` keeps every block's intermediate values: n * m numbers for a full
cost. `jax.checkpoint` prevents that once, but not inside `scan` or in a second derivative. So the
map is a primitive. Its derivative, its transpose and its batch are each the same primitive with
another body, and all that a derivative keeps of it is its operands.

                stacked                         not stacked
    an operand  block k reads its k-th slice    every block reads all of it
    an output   block k gives its k-th slice    it is the sum over the blocks

Transposing swaps the operands with the outputs, and each stays in its column of this table.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import AbstractValue, ShapedArray, eval_jaxpr
from jax.extend import core
from jax.interpreters import ad, batching
from jax.interpreters import partial_eval as pe
from jax.typing import ArrayLike

from jaxot._jax.dtypes import x64_for
from jaxot._jax.primitive import register_lowering
from jaxot._jax.tracers import has_tangent, is_batched

_Rows = TypeVar("_Rows")
_Result = TypeVar("_Result")
_Item = TypeVar("_Item")
_Other = TypeVar("_Other")

_Arrays = Sequence[jax.Array]


def count_rows(rows: object) -> int:
    """The length of the first axis, which all arrays in the pytree `rows` share."""
    return len(jax.tree.leaves(rows)[0])


def lengthened(rows: _Rows, size: int) -> _Rows:
    """Each array with its last row repeated, up to `size` rows."""

    def pad(x: jax.Array) -> jax.Array:
        return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (size - len(x), *x.shape[1:]))])

    longer: _Rows = jax.tree.map(lambda x: x if len(x) == size else pad(x), rows)
    return longer


def map_blocks(
    function: Callable[[_Rows], _Result], rows: _Rows, most: int, needed: jax.Array | None = None
) -> _Result:
    """Apply `function` to blocks of at most `most` rows, and join the rows that it returns.

    Both are pytrees. The result is differentiable in `rows` and in what `function` closes over.
    If only the first few blocks are `needed`, the others must give zeros, and may be skipped.
    """
    n = count_rows(rows)
    if n <= most:
        return function(rows)
    blocks = -(-n // max(most, 1))
    height = -(-n // blocks)
    padded = lengthened(rows, blocks * height)
    stacked = jax.tree.map(lambda x: x.reshape(blocks, height, *x.shape[1:]), padded)
    results = stack_blocks(function, stacked, needed)
    joined: _Result = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:n], results)
    return joined


def stack_blocks(
    function: Callable[[_Rows], _Result], stacked: _Rows, needed: jax.Array | None = None
) -> _Result:
    """`lax.map`: `map_blocks` for blocks that are the slices of a first axis."""
    return _over_blocks(function, stacked, needed, stacks_results=True)


def sum_blocks(
    function: Callable[[_Rows], _Result], stacked: _Rows, needed: jax.Array | None = None
) -> _Result:
    """The sum of the results of `stack_blocks`, without holding them."""
    return _over_blocks(function, stacked, needed, stacks_results=False)


def _over_blocks(
    function: Callable[[_Rows], _Result],
    stacked: _Rows,
    needed: jax.Array | None,
    *,
    stacks_results: bool,
) -> _Result:
    (operands, structure), blocks = jax.tree.flatten(stacked), count_rows(stacked)
    result_structure = structure  # until `function` has been traced

    def on_block(block: _Arrays) -> _Arrays:
        nonlocal result_structure
        outputs, result_structure = jax.tree.flatten(function(jax.tree.unflatten(structure, block)))
        return outputs

    body = _trace(on_block, operands, [True] * len(operands))
    stacking = _Stacking(blocks, needed is not None, (), ())
    count = np.int32(blocks) if needed is None else needed
    outputs = _bind(count, body, stacking, [stacks_results] * len(body.jaxpr.outvars))
    result: _Result = jax.tree.unflatten(result_structure, outputs)
    return result


class _BlockProgram(NamedTuple):
    """A program for one block, and the whole operands that it is to be mapped over."""

    jaxpr: core.Jaxpr
    operands: _Arrays
    stacked: tuple[bool, ...]


class _Stacking(NamedTuple):
    """Which operands and outputs have a first axis that runs over the blocks."""

    blocks: int
    skips: bool  # whether fewer may be needed. Their count comes before the operands.
    operands: tuple[bool, ...]
    outputs: tuple[bool, ...]


def _block_type(whole: ShapedArray, stacked: bool) -> AbstractValue:
    return core.mapped_aval(whole.shape[0], 0, whole) if stacked else whole


def _trace(
    function: Callable[[_Arrays], _Arrays], operands: _Arrays, stacked: Sequence[bool]
) -> _BlockProgram:
    """Trace `function` on one block. What it closes over become operands that all blocks read."""
    types = [_block_type(jax.typeof(x), flag) for x, flag in zip(operands, stacked, strict=True)]
    closed = jax.make_jaxpr(function)(types)
    jaxpr = closed.jaxpr.replace(
        constvars=[],
        invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars],
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )
    operands, stacked = [*closed.consts, *operands], [*[False] * len(closed.consts), *stacked]
    # A derivative's body repeats steps of the function that it does not need.
    jaxpr, is_read = pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return _BlockProgram(
        jaxpr, list(compress(operands, is_read)), tuple(compress(stacked, is_read))
    )


def _bind(
    needed: ArrayLike, body: _BlockProgram, like: _Stacking, outputs_stacked: Iterable[bool]
) -> _Arrays:
    stacking = like._replace(operands=body.stacked, outputs=tuple(outputs_stacked))
    if not stacking.outputs:
        return []
    outputs: _Arrays = _primitive.bind(needed, *body.operands, jaxpr=body.jaxpr, stacking=stacking)
    return outputs


def _partition(items: Sequence[_Item], flags: Sequence[bool]) -> tuple[list[_Item], list[_Item]]:
    """The items whose flag is set, and the others."""
    return list(compress(items, flags)), list(compress(items, [not flag for flag in flags]))


def _merge(flags: Sequence[bool], flagged: Iterable[_Item], others: Iterable[_Item]) -> list[_Item]:
    """The inverse of `_partition`."""
    flagged, others = iter(flagged), iter(others)
    return [next(flagged if flag else others) for flag in flags]


def _overlay(
    flags: Sequence[bool], flagged: Iterable[_Item], defaults: Sequence[_Other]
) -> list[_Item | _Other]:
    """`defaults`, with the items of `flagged` in the places whose flag is set."""
    flagged = iter(flagged)
    return [next(flagged) if flag else x for flag, x in zip(flags, defaults, strict=True)]


def _evaluate(
    needed: jax.Array, *operands: jax.Array, jaxpr: core.Jaxpr, stacking: _Stacking
) -> _Arrays:
    stacked, shared = _partition(operands, stacking.operands)

    def zeros() -> list[jax.Array]:
        return [ad.zeros_like_aval(x.aval) for x in jaxpr.outvars]

    def step(
        totals: _Arrays, numbered: tuple[jax.Array | None, _Arrays]
    ) -> tuple[_Arrays, _Arrays]:
        number, block = numbered
        evaluate = partial(eval_jaxpr, jaxpr, [], *_merge(stacking.operands, block, shared))
        outputs = evaluate() if number is None else lax.cond(number < needed, evaluate, zeros)
        slices, terms = _partition(outputs, stacking.outputs)
        return [lax.add(total, term) for total, term in zip(totals, terms, strict=True)], slices

    start: _Arrays = _partition(zeros(), stacking.outputs)[1]
    if stacking.skips and not any(stacking.outputs):  # then a skipped block need not be visited

        def add_block(number: jax.Array, totals: _Arrays) -> _Arrays:
            block = [lax.dynamic_index_in_dim(x, number, keepdims=False) for x in stacked]
            return step(totals, (None, block))[0]

        sums: _Arrays = lax.fori_loop(np.int32(0), needed, add_block, start)
        return sums
    numbers = lax.iota(np.int32, stacking.blocks) if stacking.skips else None
    totals, slices = lax.scan(step, start, (numbers, stacked), length=stacking.blocks)
    return _merge(stacking.outputs, slices, totals)


def _output_types(
    *_: ShapedArray, jaxpr: core.Jaxpr, stacking: _Stacking
) -> tuple[list[AbstractValue], core.Effects]:
    types = [
        core.unmapped_aval(stacking.blocks, 0, x.aval) if stacked else x.aval
        for x, stacked in zip(jaxpr.outvars, stacking.outputs, strict=True)
    ]
    return types, jaxpr.effects


def _jvp(
    primals: _Arrays,
    tangents: Sequence[jax.Array | ad.Zero],
    *,
    jaxpr: core.Jaxpr,
    stacking: _Stacking,
) -> tuple[_Arrays, Sequence[jax.Array | ad.Zero]]:
    """The tangents come from a second map, which computes each block again."""
    (needed, *primals), tangents = primals, tangents[1:]
    moves = [not isinstance(x, ad.Zero) for x in tangents]
    output_moves: list[bool] = []

    def on_block(block: _Arrays) -> _Arrays:
        point, direction = block[: len(primals)], block[len(primals) :]

        def moving_outputs(*moving: jax.Array) -> _Arrays:
            outputs = eval_jaxpr(jaxpr, [], *_overlay(moves, moving, point))
            output_moves[:] = map(has_tangent, outputs)
            return list(compress(outputs, output_moves))

        changes: _Arrays = jax.jvp(moving_outputs, list(compress(point, moves)), direction)[1]
        return changes

    operands = [*primals, *(x for x in tangents if not isinstance(x, ad.Zero))]
    body = _trace(on_block, operands, [*stacking.operands, *compress(stacking.operands, moves)])
    outputs = _primitive.bind(needed, *primals, jaxpr=jaxpr, stacking=stacking)
    changes = _bind(needed, body, stacking, compress(stacking.outputs, output_moves))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, _overlay(output_moves, changes, zeros)


def _transpose(
    cotangents: Sequence[jax.Array | ad.Zero],
    needed: jax.Array,
    *operands: jax.Array | ad.UndefinedPrimal,
    jaxpr: core.Jaxpr,
    stacking: _Stacking,
) -> list[jax.Array | None]:
    """Map the transpose of the body, which is linear in the operands that are undefined."""
    is_linear = [isinstance(x, ad.UndefinedPrimal) for x in operands]
    is_used = [not isinstance(x, ad.Zero) for x in cotangents]
    if not any(is_used):
        return [None] * (1 + len(operands))
    known = [x for x in operands if not isinstance(x, ad.UndefinedPrimal)]
    linear_stacked, known_stacked = _partition(stacking.operands, is_linear)
    linear_types = [
        _block_type(x.aval, stacked)
        for x, stacked in zip(operands, stacking.operands, strict=True)
        if isinstance(x, ad.UndefinedPrimal)
    ]

    def on_block(block: _Arrays) -> _Arrays:
        point, cotangent = block[: len(known)], block[len(known) :]

        def used_outputs(*linear: jax.Array) -> _Arrays:
            outputs = eval_jaxpr(jaxpr, [], *_merge(is_linear, linear, point))
            return list(compress(outputs, is_used))

        pulled_back: _Arrays = jax.linear_transpose(used_outputs, *linear_types)(cotangent)
        return pulled_back

    used = [x for x in cotangents if not isinstance(x, ad.Zero)]
    stacked = [*known_stacked, *compress(stacking.outputs, is_used)]
    with x64_for([*linear_types, *used]):
        body = _trace(on_block, [*known, *used], stacked)
        pulled_back = _bind(needed, body, stacking, linear_stacked)
    return [None, *_overlay(is_linear, pulled_back, [None] * len(operands))]


def _batch(
    batch: Any,  # JAX's AxisData, which has no public name
    operands: _Arrays,
    axes: Sequence[int | None],
    *,
    jaxpr: core.Jaxpr,
    stacking: _Stacking,
) -> tuple[_Arrays, list[int | None]]:
    """Map the batched body. A batch axis comes first in a block, so second in a stacked array."""
    (needed, *operands), (needed_axis, *axes) = operands, axes
    needed = needed if needed_axis is None else needed.max(initial=0)
    if all(axis is None for axis in axes):
        outputs = _primitive.bind(needed, *operands, jaxpr=jaxpr, stacking=stacking)
        return outputs, [None] * len(outputs)
    are_batched: list[bool] = []

    def on_element(*block: jax.Array) -> tuple[_Arrays, _Arrays]:
        outputs = eval_jaxpr(jaxpr, [], *block)
        are_batched[:] = map(is_batched, outputs)
        return _partition(outputs, are_batched)

    def on_block(block: _Arrays) -> _Arrays:
        in_axes = [None if axis is None else 0 for axis in axes]
        mapped = jax.vmap(on_element, in_axes, (0, None), batch.name, batch.size, batch.spmd_name)
        batched, unbatched = mapped(*block)
        return _merge(are_batched, batched, unbatched)

    operands = [
        x if axis is None else jnp.moveaxis(x, axis, 1 if stacked else 0)
        for x, axis, stacked in zip(operands, axes, stacking.operands, strict=True)
    ]
    body = _trace(on_block, operands, stacking.operands)
    out_axes = [
        (1 if stacked else 0) if batched else None
        for batched, stacked in zip(are_batched, stacking.outputs, strict=True)
    ]
    return _bind(needed, body, stacking, stacking.outputs), out_axes


_primitive = core.Primitive("jaxot_map_blocks")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(_output_types)
register_lowering(_primitive, _evaluate)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
