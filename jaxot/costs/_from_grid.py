"""The untruncated distance between the points of a regular grid."""

import math
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import checks
from jaxot._base.arrays import Pair
from jaxot._base.records import record, static
from jaxot._jax.xla import opaque
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.blocks.rule import Formula
from jaxot._operators.choice import full_matrix
from jaxot._operators.matrix import CostMatrix
from jaxot.costs._distance import Axes, Distance
from jaxot.costs._entry_checks import check_full_powers
from jaxot.costs._full import FullCost, full_cost
from jaxot.costs._geometry import Geometry
from jaxot.costs._source import Source, Usable
from jaxot.costs._statistics import Summary

_SPACING_ERROR = 2.0**-46  # relative: of the spacing in two float32 parts, times an index


@record
class FromGrid(Source):
    spacing: jax.Array  # (2, axes): its leading digits, and the rest
    sides: tuple[int, ...] = static()
    wraps: tuple[bool, ...] = static()
    p: float = static()

    is_distance: ClassVar[bool] = True

    @property
    def dtype(self) -> None:
        return None

    @property
    def _period(self) -> np.ndarray:
        return np.where(self.wraps, self.sides, np.inf)

    def _coordinates(self, dtype: np.dtype) -> list[jax.Array]:
        axes = range(len(self.sides))
        coordinates = [lax.broadcasted_iota(dtype, self.sides, axis).ravel() for axis in axes]
        # XLA would otherwise recompute a point's coordinates for every pair.
        return opaque(coordinates)

    def _formula(self, spacing: jax.Array) -> Formula[Axes]:
        period = jnp.asarray(self._period, spacing.dtype) if any(self.wraps) else None
        no_error = jnp.zeros((), spacing.dtype)
        rule = Distance(period, spacing, None, no_error, no_error, self.p)
        coordinates = tuple((axis,) for axis in self._coordinates(spacing.dtype))
        return rule.in_range(coordinates, coordinates)

    def matrix(
        self, pairs: AllPairs, dtype: np.dtype, usable: Usable, counted: Pair
    ) -> tuple[CostMatrix, jax.Array]:
        spacing = lax.stop_gradient(self.spacing).astype(dtype).sum(0)
        axis_scales = spacing**2 if self.p == 2 else None
        pairs = replace(pairs, grid=self.sides, wraps=self.wraps)  # a sum's may be another grid's
        return full_matrix(pairs, self._formula(spacing), axis_scales), jnp.array(False)

    def geometry(self, usable: Usable, most_dimensions: int) -> Geometry | None:
        if len(self.sides) > most_dimensions or (parts := checks.known(self.spacing)) is None:
            return None
        spacing = parts.sum(0, dtype=np.float64)
        coordinates = np.indices(self.sides).reshape(len(self.sides), -1).T * spacing
        error = _SPACING_ERROR * math.hypot(*(spacing * self.sides))
        return Geometry(
            coordinates, coordinates, self.p, self._period * spacing, error, True, spacing.min()
        )

    def mean(self, pairs: AllPairs, usable: Usable, counted: Pair) -> tuple[jax.Array, jax.Array]:
        return self.mean_of_counted(pairs, usable, counted)

    def summarised(
        self, summary: Summary, pairs: AllPairs, usable: Usable, counted: Pair
    ) -> tuple[jax.Array, jax.Array]:
        """The first row of C has each offset once, and so stands for all pairs."""
        spacing = lax.stop_gradient(self.spacing).sum(0)
        first_row = BlockMatrix(pairs, self._formula(spacing)).block_at(jnp.zeros(1, np.int32))
        shares = jnp.ones_like(first_row[0])
        for offsets, side in zip(self._coordinates(spacing.dtype), self.sides, strict=True):
            shares *= jnp.where(offsets > 0, 2 * (side - offsets), side) / float(side) ** 2
        return summary(first_row, shares[None]), jnp.array(False)


def untruncated(
    sides: tuple[int, ...], steps: tuple[float, ...], wraps: tuple[bool, ...], p: float
) -> FullCost:
    n, dtype = math.prod(sides), checks.default_float()
    checks.within_budget("A vector on this grid has", n, math.inf, "Use a coarser grid")
    farthest = np.where(wraps, np.array(sides) // 2, np.array(sides) - 1)
    check_full_powers(p, math.hypot(*farthest * steps), dtype)
    leading = np.array(steps, dtype)
    spacing = checks.to_device(np.array([leading, np.array(steps) - leading], dtype))
    pairs = AllPairs((n, n), grid=sides, symmetric=True, wraps=wraps)
    return full_cost(FromGrid(spacing, sides, wraps, p), pairs)
