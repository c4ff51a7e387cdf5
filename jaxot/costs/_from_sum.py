"""A full cost plus any other cost."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Flag, Pair
from jaxot._base.records import record
from jaxot._operators.blocks.arithmetic import Scaled, Sum
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.choice import full_matrix
from jaxot._operators.matrix import CostMatrix
from jaxot.costs._cost import Cost
from jaxot.costs._source import Source, Usable


@record
class FromSum(Source):
    """`source + weight * other`. Only fused Gromov-Wasserstein has a weight."""

    source: Source
    other: Cost
    weight: jax.Array | None = None

    @property
    def is_distance(self) -> bool:
        return self.source.is_distance and self.other._is_distance

    @property
    def is_computed(self) -> bool:
        return self.source.is_computed and self.other._is_computed

    @property
    def dtype(self) -> np.dtype | None:
        own = (x for x in (self.source.dtype, self.other._own_dtype) if x is not None)
        return max(own, key=lambda dtype: dtype.itemsize, default=None)

    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        kept = self.only(usable)  # one term may hold anything where only the other is masked
        matrix, first_is_invalid = kept.source.matrix(pairs, dtype, usable, counted)
        first = matrix.by_pair()
        assert isinstance(first, BlockMatrix)
        second, second_is_invalid = kept.other._formula(dtype, counted)
        if self.weight is not None:
            second = Scaled.of(second, self.weight.astype(dtype), jnp.zeros((), dtype))
        formula = Sum.of(first.formula, second)
        return full_matrix(pairs, formula), first_is_invalid | second_is_invalid

    def mean(self, pairs: AllPairs, usable: Usable, counted: Pair) -> tuple[jax.Array, jax.Array]:
        mean = Source.mean if self.is_distance else Source.mean_of_counted
        return mean(self, pairs, usable, counted)

    def has_two_clouds(self, counted: jax.Array) -> Flag:
        return self.source.has_two_clouds(counted) | self.other._has_two_clouds(counted)

    def within(self) -> tuple[Self, Self] | None:
        sources, others = self.source.within(), self.other._self_costs()
        if sources is None or others is None:
            return None
        rows, cols = (
            replace(self, source=x, other=y) for x, y in zip(sources, others, strict=True)
        )
        return rows, cols

    def padded(self, size: int) -> Self | None:
        source, other = self.source.padded(size), self.other._padded(size)
        return (
            None if source is None or other is None else replace(self, source=source, other=other)
        )

    def only(self, kept: Usable) -> Self:
        return replace(self, source=self.source.only(kept), other=self.other._masked(*kept))

    def for_certificate(self) -> Self:
        source, other = self.source.for_certificate(), self.other._for_certificate()
        return replace(self, source=source, other=other)

    def zeros_are_exact(self, counted: jax.Array) -> Flag:
        """Terms of both signs may cancel to a 0 that is only rounding."""
        if not self.is_distance:
            return False
        return self.source.zeros_are_exact(counted) & self.other._zeros_are_exact(counted)
