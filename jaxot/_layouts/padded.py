"""The layout of any concrete pattern: rows grouped by length and padded. It only gathers."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO

from jaxot._base.batching import with_batch_last
from jaxot._layouts.layout import (
    Fold,
    Operands,
    Term,
    as_vectors,
    fill_slots,
    layer,
    map_layers,
    static,
    take,
    worth_a_loop,
)

# More gathers to a pass are slower once the vector outgrows the cache.
_UNROLL, _BATCH_UNROLL = 2, 9
_WIDTH_CANDIDATES = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Block:
    """Rows padded to one width. Layer k holds the k-th entry of each."""

    rows: Any  # (count,), or None when the block is every row in order
    indices: Any  # (width, count, 1, 1): the columns, as BCOO holds them. XLA would copy a reshape.
    source: Any  # (width, count): the index into the cost's values, or -1 for padding

    @classmethod
    def of(cls, rows: Any, cols: Any, source: Any) -> "Block":
        return cls(rows, cols[..., None, None], source)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaddedRows:
    """Its slots are one BCOO for each block: a stack of layers with one entry in each row."""

    blocks: tuple[Block, ...]
    position: Any  # of each row among the blocks' rows; empty rows point one past the end
    shape: tuple[int, int] = static()

    @property
    def width(self) -> int:
        return max((block.source.shape[-2] for block in self.blocks), default=0)

    @property
    def longest_row(self) -> int:
        return self.width

    def _stack(self, block: Block, data_of: Term, *layers: jax.Array) -> BCOO:
        """The BCOO whose layer k is `data_of` the k-th of each of `layers`."""
        data = map_layers(lambda *each: data_of(*each)[:, None], *layers)
        return BCOO((data, block.indices), shape=(*block.source.shape, self.shape[1]))

    def arrange(self, values: jax.Array, fill: jax.Array) -> tuple[BCOO, ...]:
        data_of = functools.partial(fill_slots, values, fill)
        return tuple(self._stack(block, data_of, block.source) for block in self.blocks)

    def transform(
        self, term: Term, slots: tuple[tuple[BCOO, ...], ...], operands: Operands
    ) -> tuple[BCOO, ...]:
        def apply(block: Block, *stacks: BCOO) -> BCOO:
            data_of = functools.partial(_layer_terms, term, _restrict(operands, block))
            return self._stack(block, data_of, block.indices, *(x.data for x in stacks))

        return tuple(map(apply, self.blocks, *slots))

    def reduce(
        self, fold: Fold, slots: tuple[tuple[BCOO, ...], ...], operands: Operands
    ) -> jax.Array:
        reduce_block = with_batch_last(functools.partial(_fold_block, fold))
        parts = [
            reduce_block(
                stacks[0].indices,
                tuple(stack.data for stack in stacks),
                as_vectors(_restrict(operands, block)),
            )
            for block, *stacks in zip(self.blocks, *slots, strict=True)
        ]
        if self.position is None:
            return parts[0]
        empty_row = jnp.full(1, fold.identity, parts[0].dtype)
        return take(jnp.concatenate([*parts, empty_row]), self.position)


def _restrict(operands: Operands, block: Block) -> Operands:
    if block.rows is None:
        return operands
    return operands._replace(row=tuple(take(x, block.rows) for x in operands.row))


def _layer_terms(term: Term, operands: Operands, indices: jax.Array, *data: jax.Array) -> jax.Array:
    gathered = [take(x, indices[:, 0, 0]) for x in operands.col]
    return term(*(x[:, 0] for x in data), *operands.row, *gathered, *operands.scalars)


def _fold_block(
    fold: Fold, indices: jax.Array, data: tuple[jax.Array, ...], operands: Operands
) -> jax.Array:
    terms_of = functools.partial(_layer_terms, fold.term, operands)

    def at_once() -> jax.Array:
        terms = jax.vmap(terms_of)(indices, *data)
        return terms.sum(0, dtype=terms.dtype) if fold.reduction == "sum" else terms.min(0)

    def in_layers() -> jax.Array:
        unroll = _UNROLL if operands.col[0].ndim == 1 else _BATCH_UNROLL
        return fold.over_layers(
            lambda k: terms_of(*(layer(x, k) for x in (indices, *data))), len(indices), unroll
        )

    if not worth_a_loop(indices):
        return at_once()
    # XLA's CPU backend buffers the terms of a reduction; the accelerator backends fuse them.
    return lax.platform_dependent(cpu=in_layers, default=at_once)


def choose_widths(degrees: np.ndarray) -> np.ndarray:
    """The rising block widths with the fewest slots, each block being charged for its overhead."""
    widths, counts = np.unique(degrees[degrees > 0], return_counts=True)
    covered = np.cumsum(counts)
    if len(widths) > _WIDTH_CANDIDATES:
        marks = np.geomspace(widths[0], widths[-1], _WIDTH_CANDIDATES).round()
        keep = np.unique(np.searchsorted(widths, marks))
        widths, covered = widths[keep], covered[keep]
    covered = np.concatenate([[0], covered])
    overhead = 0.12 * degrees.sum() + 20_000
    price, previous = np.zeros(len(covered)), np.zeros(len(covered), int)
    for end, width in enumerate(widths, 1):
        options = price[:end] + overhead + width * (covered[end] - covered[:end])
        price[end], previous[end] = options.min(), options.argmin()
    chosen, end = [], len(widths)
    while end:
        chosen.append(widths[end - 1])
        end = previous[end]
    return np.array(chosen[::-1] or [1])


def pad_rows(
    parts: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> list[PaddedRows]:
    """Lay out each `(rows, cols)` part on the host, all with the same array shapes."""
    degrees = [np.bincount(rows, minlength=shape[0]) for rows, _ in parts]
    widths = choose_widths(np.concatenate(degrees))
    if len(widths) == 1 and all(np.count_nonzero(d) >= 0.9 * shape[0] for d in degrees):
        members = [[np.arange(shape[0])] for _ in parts]
    else:
        bounds = list(zip([0, *widths], widths, strict=False))
        members = [[np.flatnonzero((lo < d) & (d <= hi)) for lo, hi in bounds] for d in degrees]
    counts = [max(1, *map(len, groups)) for groups in zip(*members, strict=True)]
    in_order = all(len(groups[0]) == shape[0] for groups in members)

    def lay_out(rows: np.ndarray, cols: np.ndarray, degree: np.ndarray, groups: list) -> PaddedRows:
        order = np.argsort(rows, kind="stable").astype(np.int32)
        start = (np.cumsum(degree) - degree).astype(np.int32)
        position, blocks = np.full(shape[0], sum(counts), np.int32), []
        for index, (width, count, group) in enumerate(zip(widths, counts, groups, strict=True)):
            position[group] = sum(counts[:index]) + np.arange(len(group))
            source, block_cols = (
                np.full((width, count), -1, np.int32),
                np.zeros((width, count), np.int32),
            )
            layers = np.arange(width, dtype=np.int32)[:, None]
            used = layers < degree[group]
            entries = order[(start[group] + layers)[used]]
            source[:, : len(group)][used] = entries
            block_cols[:, : len(group)][used] = cols[entries]
            block_rows = np.pad(group, (0, count - len(group))).astype(np.int32)
            blocks.append(Block.of(None if in_order else block_rows, block_cols, source))
        return PaddedRows(tuple(blocks), None if in_order else position, shape)

    return [lay_out(*part, d, g) for part, d, g in zip(parts, degrees, members, strict=True)]
