"""A multiple of a full cost, which has the same kind of matrix as the cost itself."""

import math
from dataclasses import replace
from typing import Self

import jax
import numpy as np

from jaxot._base import checks
from jaxot._base.arrays import Flag, Pair
from jaxot._base.records import record
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.energy import multiplied
from jaxot._operators.grid.separable import SeparableMatrix
from jaxot._operators.matrix import CostMatrix
from jaxot.costs._factor import DIGITS_ERROR, Factor
from jaxot.costs._geometry import Geometry
from jaxot.costs._source import Source, Usable
from jaxot.costs._statistics import Summary


@record
class FromScaled(Source):
    source: Source
    factor: Factor

    @property
    def is_distance(self) -> bool:
        return self.source.is_distance

    @property
    def is_computed(self) -> bool:
        return self.source.is_computed

    @property
    def dtype(self) -> np.dtype | None:
        return self.source.dtype

    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        matrix, invalid = self.source.matrix(pairs, dtype, usable, counted)
        assert isinstance(matrix, BlockMatrix | SeparableMatrix)
        factor, factor_is_invalid = self.factor.value(dtype)
        return matrix.scaled(factor, self.factor.error(dtype)), invalid | factor_is_invalid

    def mean(self, pairs: AllPairs, usable: Usable, counted: Pair) -> tuple[jax.Array, jax.Array]:
        if not self.is_distance:  # a cost that forbids its pair must not be scaled
            return self.mean_of_counted(pairs, usable, counted)
        mean, invalid = self.source.mean(pairs, usable, counted)
        factor, factor_is_invalid = self.factor.value(mean.dtype)
        return multiplied(mean, factor), invalid | factor_is_invalid

    def summarised(
        self, summary: Summary, pairs: AllPairs, usable: Usable, counted: Pair
    ) -> tuple[jax.Array, jax.Array]:
        factor, factor_is_invalid = self.factor.value(self.dtype or checks.default_float())

        def of_scaled(costs: jax.Array, shares: jax.Array) -> jax.Array:
            return summary(multiplied(costs, factor.astype(costs.dtype)), shares)

        found, invalid = self.source.summarised(of_scaled, pairs, usable, counted)
        return found, invalid | factor_is_invalid

    def geometry(self, usable: Usable, most_dimensions: int) -> Geometry | None:
        """`s * |x - y| ** p` is the cost between the same points, stretched by `s ** (1 / p)`."""
        found, factor = self.source.geometry(usable, most_dimensions), self.factor.on_host()
        if found is None or factor is None or found.p < 1:
            return None
        stretch, origin = factor ** (1 / found.p), found.y[:1]
        x, y = stretch * (found.x - origin), stretch * (found.y - origin)
        # The stretch's error moves each point, and each whole period that a gap wraps by. Rounding
        # `1 / p` adds to that error in proportion to the factor's logarithm.
        extent = math.hypot(*np.abs(np.vstack([x, y])).max(0))
        error = DIGITS_ERROR * (4 + abs(math.log(factor)) / 32) * extent
        has_merged = np.array_equal(x, y) and not np.array_equal(found.x, found.y)
        return found._replace(
            x=x,
            y=y,
            period=stretch * found.period,
            position_error=1.01 * (stretch * found.position_error + error),
            equal_means_equal=found.equal_means_equal and not has_merged,
            pixel=found.pixel and stretch * found.pixel,
        )

    def within(self) -> tuple[Self, Self] | None:
        sources = self.source.within()
        return sources and (replace(self, source=sources[0]), replace(self, source=sources[1]))

    def padded(self, size: int) -> Self | None:
        source = self.source.padded(size)
        return None if source is None else replace(self, source=source)

    def only(self, kept: Usable) -> Self:
        return replace(self, source=self.source.only(kept))

    def for_certificate(self) -> Self:
        return replace(self, source=self.source.for_certificate())

    def zeros_are_exact(self, counted: jax.Array) -> Flag:
        return self.source.zeros_are_exact(counted)

    def has_two_clouds(self, counted: jax.Array) -> Flag:
        return self.source.has_two_clouds(counted)

    @property
    def unscaled(self) -> Source:
        return self.source.unscaled

    def has_one_cloud(self) -> bool:
        return self.source.has_one_cloud()
