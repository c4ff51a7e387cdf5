"""The layout of a traced pattern, whose row lengths are unknown. It sums by scattering."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

from jaxot._layouts.layout import Fold, Operands, Term, static, take


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scattered:
    """Its slots are one BCOO in the order of the cost's values."""

    indices: jax.Array  # (entries, 2), in range even for padding
    stored: jax.Array  # false for padding
    longest_row: jax.Array
    shape: tuple[int, int] = static()

    @classmethod
    def build(cls, rows: jax.Array, cols: jax.Array, shape: tuple[int, int]) -> "Scattered":
        stored = (rows < shape[0]) & (cols < shape[1])
        indices = jnp.where(stored[:, None], jnp.stack([rows, cols], axis=1), 0)
        degrees = jax.ops.segment_sum(stored.astype(jnp.int32), indices[:, 0], shape[0])
        return cls(indices, stored, degrees.max(), shape)

    @property
    def width(self) -> int:
        return min(self.shape[1], self.stored.shape[-1])

    def arrange(self, values: jax.Array, fill: jax.Array) -> BCOO:
        return BCOO((jnp.where(self.stored, values, fill), self.indices), shape=self.shape)

    def _terms(self, term: Term, slots: tuple[BCOO, ...], operands: Operands) -> jax.Array:
        rows, cols = slots[0].indices.T
        row = [take(x, rows) for x in operands.row]
        col = [take(x, cols) for x in operands.col]
        return term(*(matrix.data for matrix in slots), *row, *col, *operands.scalars)

    def transform(self, term: Term, slots: tuple[BCOO, ...], operands: Operands) -> BCOO:
        return BCOO((self._terms(term, slots, operands), self.indices), shape=self.shape)

    def reduce(self, fold: Fold, slots: tuple[BCOO, ...], operands: Operands) -> jax.Array:
        segments = jax.ops.segment_sum if fold.reduction == "sum" else jax.ops.segment_min
        return segments(self._terms(fold.term, slots, operands), self.indices[:, 0], self.shape[0])
