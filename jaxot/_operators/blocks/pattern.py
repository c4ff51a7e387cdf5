"""The layout of a full cost, which stores no entries: it computes a block of rows at a time."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding

from jaxot._base.records import record, static
from jaxot._jax.blockwise import count_rows, lengthened, map_blocks
from jaxot._platforms.choice import platform

_Rows = TypeVar("_Rows")
_Result = TypeVar("_Result")

# Outside the solver's loop, blocks are this many times smaller, because derivatives and batches
# hold several arrays of a block's size.
HEADROOM = 16
_FEWEST_BATCHED_BLOCKS = 4


def batch_headroom(shape: tuple[int, int]) -> int:
    """How many times smaller again the blocks are, where a whole batch makes a pass at once.

    A solver's batch takes turns, but that of a derivative or of a plan's reader does not.
    """
    sizes = platform()
    numbers = max(math.prod(shape) // _FEWEST_BATCHED_BLOCKS, sizes.least_batched_block)
    return max(sizes.block_numbers // numbers, 1)


@record
class AllPairs:
    """The pattern of a full cost."""

    shape: tuple[int, int] = static()
    grid: tuple[int, ...] | None = static(default=None)  # its sides, if the points are a grid
    symmetric: bool = static(default=False)  # whether `C == C.T` is known
    transposed: bool = static(default=False)
    sharding: NamedSharding | None = static(default=None)
    wraps: tuple[bool, ...] = static(default=())  # for each axis of the grid

    @property
    def domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.grid or self.shape[:1], self.grid or self.shape[1:]

    @property
    def T(self) -> Self:
        flipped = replace(self, shape=self.shape[::-1], transposed=not self.transposed)
        return self if self.symmetric else flipped

    def map_rows(self, function: Callable[[_Rows], _Result], rows: _Rows, numbers: int) -> _Result:
        """`map_blocks`, with blocks sized for rows that each hold this many `numbers`."""
        sizes = platform()
        fewest = min(sizes.fewest_block_rows, sizes.largest_block // numbers)
        return self.map_blocks(function, rows, max(sizes.block_numbers // numbers, fewest))

    def map_blocks(self, function: Callable[[_Rows], _Result], rows: _Rows, most: int) -> _Result:
        """Apply `function` to at most `most` rows at a time. Sharded, each device takes a share."""
        if self.sharding is None:
            return map_blocks(function, rows, most)
        mesh, spec, n = self.sharding.mesh, self.sharding.spec, count_rows(rows)

        def local(share: _Rows) -> _Result:
            gathered: _Result = lax.all_gather(
                map_blocks(function, share, most), spec[0], tiled=True
            )
            return gathered

        run = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=jax.P(), check_vma=False)
        padded = run(lengthened(rows, n + -n % mesh.shape[spec[0]]))
        result: _Result = jax.tree.map(lambda x: x[:n], padded)
        return result
