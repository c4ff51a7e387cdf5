"""The layout of a full cost, which stores no entries: it computes a block of rows at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding

from jaxot._base.records import record, static

# Outside the solver's loop, a block is this much smaller: derivatives and batches multiply it.
HEADROOM = 16


def block_numbers() -> int:
    """How many numbers to work on at once: a CPU core's cache, or enough to fill an accelerator."""
    return 2**18 if jax.default_backend() == "cpu" else 2**24


def lengthened(rows: Any, size: int) -> Any:
    """Each array with its last row repeated, up to `size` rows."""

    def pad(x: jax.Array) -> jax.Array:
        return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (size - len(x), *x.shape[1:]))])

    return jax.tree.map(lambda x: x if len(x) == size else pad(x), rows)


def map_blocks(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """Apply `function` to blocks of at most `most` rows."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= most:
        return function(rows)
    blocks = -(-n // max(most, 1))
    rows = lengthened(rows, n + -n % blocks)
    results = lax.map(function, jax.tree.map(lambda x: x.reshape(blocks, -1, *x.shape[1:]), rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], results)


@record
class Formula:
    """The matrix `rule(x, y)`. The first axis of each array in `x` runs over its rows.

    A rule has a transpose `T`, and a `width`: how many numbers it works with for each pair.
    """

    x: Any
    y: Any  # None if `x` is the matrix itself
    rule: Any

    @property
    def T(self) -> "Formula":
        if self.y is None:
            return replace(self, x=self.x.T)
        return Formula(self.y, self.x, self.rule.T)


@record
class AllPairs:
    """The pattern of a full cost."""

    shape: tuple[int, int] = static()
    grid: tuple[int, ...] | None = static(default=None)
    symmetric: bool = static(default=False)  # whether the cost is known to be
    transposed: bool = static(default=False)
    sharding: NamedSharding | None = static(default=None)
    wraps: tuple[bool, ...] = static(default=())  # for each axis of the grid

    is_stencil: ClassVar[bool] = False
    is_cheap: ClassVar[bool] = True

    @property
    def domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.grid or self.shape[:1], self.grid or self.shape[1:]

    @property
    def T(self) -> Self:
        flipped = replace(self, shape=self.shape[::-1], transposed=not self.transposed)
        return self if self.symmetric else flipped

    def oriented(self, formula: Formula) -> Formula:
        return formula.T if self.transposed else formula

    def map_rows(self, function: Callable[[Any], Any], rows: Any, numbers: int) -> Any:
        """`map_blocks` for rows that take this many `numbers`. Each device takes its share."""
        most = max(block_numbers() // numbers, min(16, 2**24 // numbers))
        if self.sharding is None:
            return map_blocks(function, rows, most)
        mesh, spec, n = self.sharding.mesh, self.sharding.spec, len(jax.tree.leaves(rows)[0])

        def local(rows: Any) -> Any:
            return lax.all_gather(map_blocks(function, rows, most), spec[0], tiled=True)

        run = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=jax.P(), check_vma=False)
        return jax.tree.map(lambda x: x[:n], run(lengthened(rows, n + -n % mesh.shape[spec[0]])))
