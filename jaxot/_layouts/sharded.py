"""Layouts spread over a mesh axis. Each device reduces its own entries; only vectors travel."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxot._base.checks import is_traced
from jaxot._base.records import record, static
from jaxot._layouts.chunks import fitted
from jaxot._layouts.layout import Fold, Operands, Slots, Term
from jaxot._layouts.pattern import EntryPattern, GridPattern, Pattern
from jaxot._layouts.shifted import Diagonals


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)


def _stacked(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[None], tree)


def _on_devices(
    sharding: NamedSharding, local: Callable[..., Any], split: Any, whole: Any, out: P
) -> Any:
    """Run `local(piece of split, whole)` on each device."""
    specs = (sharding.spec, P())
    run = jax.shard_map(local, mesh=sharding.mesh, in_specs=specs, out_specs=out, check_vma=False)
    return run(split, whole)


@record
class ShardedRows:
    """A layout for each device's run of the entries, stacked along a sharded first axis."""

    parts: Any
    sharding: NamedSharding = static()
    width: int = static()

    def arrange(self, values: jax.Array, fill: jax.Array) -> Slots:
        def local(split: Any, fill: jax.Array) -> Slots:
            return _stacked(_first(split[0]).arrange(split[1], fill))

        return _on_devices(self.sharding, local, (self.parts, values), fill, self.sharding.spec)

    def transform(self, term: Term, slots: tuple[Slots, ...], operands: Operands) -> Slots:
        def local(split: Any, operands: Operands) -> Slots:
            part, slots = _first(split)
            return _stacked(part.transform(term, slots, operands))

        return _on_devices(self.sharding, local, (self.parts, slots), operands, self.sharding.spec)

    def reduce(self, fold: Fold, slots: tuple[Slots, ...], operands: Operands) -> jax.Array:
        def local(split: Any, operands: Operands) -> jax.Array:
            part, slots = _first(split)
            combine = lax.psum if fold.reduction == "sum" else lax.pmin
            return combine(part.reduce(fold, slots, operands), self.sharding.spec[0])

        return _on_devices(self.sharding, local, (self.parts, slots), operands, P())


@record
class ShardedStencil:
    """A stencil, of which each device reduces one slab of the grid."""

    whole: Diagonals
    sharding: NamedSharding = static()

    def __getattr__(self, name: str) -> Any:
        """All but the reduction is the whole stencil's, and costs nothing."""
        return getattr(object.__getattribute__(self, "whole"), name)

    def reduce(self, fold: Fold, slots: tuple[jax.Array, ...], operands: Operands) -> jax.Array:
        axis, (height, *rest) = self.sharding.spec[0], self.whole.rows
        devices = self.sharding.mesh.shape[axis]
        slab = -(-height // devices)

        def local(_: None, shared: Any) -> jax.Array:
            whole, slots, (row, col, scalars) = shared

            def cut(x: jax.Array) -> jax.Array:
                spare = [(0, slab * devices - height)] + [(0, 0)] * len(rest)
                first, size = lax.axis_index(axis) * slab, len(x) - height + slab
                return lax.dynamic_slice_in_dim(jnp.pad(x, spare), first, size)

            row = tuple(cut(x.reshape(whole.rows)) for x in row)
            col = tuple(map(cut, map(whole.padded, col, fold.outside)))
            edges = ((0, 0),) * len(whole.rows)
            part = Diagonals(whole.starts, None, (slab, *rest), col[0].shape, edges)
            result = part.reduce(fold, slots, Operands(row, col, scalars))
            return lax.all_gather(result, axis, tiled=True)[: math.prod(whole.rows)]

        return _on_devices(self.sharding, local, None, (self.whole, slots, operands), P())


def entry_sharding(mesh: Mesh, axis_name: str) -> NamedSharding:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
    if axis_name not in mesh.axis_names:
        raise ValueError(f"axis_name {axis_name!r} is not among the mesh's axes {mesh.axis_names}.")
    return NamedSharding(Mesh(mesh.devices, mesh.axis_names), P(axis_name))


def sharding_of(pattern: Pattern) -> NamedSharding | None:
    return getattr(pattern.by_row, "sharding", None)


def _place(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def spread_values(values: Any, pattern: EntryPattern) -> jax.Array:
    """Place one value for each entry as the pattern's entries are placed."""
    sharding = sharding_of(pattern)
    if sharding is None:
        return values
    spare = (0, pattern.row_list.shape[-1] - pattern.nse)
    if isinstance(values, np.ndarray):
        return _place(np.pad(values, spare), sharding)
    return jax.device_put(jnp.pad(values, spare), sharding)


def shard_pattern(pattern: Pattern, sharding: NamedSharding) -> Pattern:
    if sharding_of(pattern) is not None:
        raise ValueError("cost is already sharded. Shard the original cost instead.")
    if isinstance(pattern, GridPattern):
        by_row, by_col = (ShardedStencil(x, sharding) for x in (pattern.by_row, pattern.by_col))
        return dataclasses.replace(pattern, by_row=by_row, by_col=by_col)
    if pattern.padded or is_traced(pattern):
        raise TypeError(
            "cost.shard needs a concrete pattern. Build and shard the cost outside jit."
        )

    devices = sharding.mesh.shape[sharding.spec[0]]
    run = max(1, -(-pattern.nse // devices))
    rows, cols = np.asarray(pattern.row_list), np.asarray(pattern.col_list)

    def lay_out(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> ShardedRows:
        runs = [(rows[k * run :][:run], cols[k * run :][:run]) for k in range(devices)]
        parts = jax.tree.map(lambda *x: _place(np.stack(x), sharding), *fitted(runs, shape))
        return ShardedRows(parts, sharding, int(np.bincount(rows, minlength=1).max()))

    def listed(indices: np.ndarray, size: int) -> jax.Array:
        return _place(
            np.pad(indices, (0, run * devices - pattern.nse), constant_values=size), sharding
        )

    n, m = pattern.shape
    layouts = lay_out(rows, cols, (n, m)), lay_out(cols, rows, (m, n))
    return EntryPattern(listed(rows, n), listed(cols, m), *layouts, (n, m), pattern.nse, True)
