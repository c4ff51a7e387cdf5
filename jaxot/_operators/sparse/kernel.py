"""The paper's kernel: rank one plus sparse."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Flag, Pair
from jaxot._base.records import record, static
from jaxot._jax.batching import batch_max, branch
from jaxot._jax.xla import everywhere
from jaxot._operators.energy import CostRange, Scale, bits_per_unit, energy
from jaxot._operators.kernel import Annealing, Kernel, Multiply, Product, Products, Request, Result
from jaxot._operators.sparse.rows import SparseRows, rank_one_factors

# An iteration is cheap beside the start of a stage, so a direct attempt always comes first.
_ANNEALING = Annealing(
    first_sharpness=16,
    direct_sharpness=400,
    unprobed_sharpness=0,
    halvings=1,
    slack=1,
    costly_products=False,
)
# Frames stay zero if the costs span at most this share of the dtype's largest exponent, in bits.
# The kernel and the two scalings may each span that much.
_FLAT_RANGE = 0.39


@record
class SparseKernel(Kernel):
    rows: SparseRows
    cols: SparseRows
    cost_range: CostRange
    is_stencil: bool = static()  # its pairs share their entries, so frames cannot be stored in them

    @property
    def T(self) -> "SparseKernel":
        return SparseKernel(self.cols, self.rows, self.cost_range, self.is_stencil)

    @property
    def annealing(self) -> Annealing:
        return _ANNEALING

    @property
    def work(self) -> int:
        return self.rows.size * self.rows.layout.width

    def with_products(self, use: Callable[[Products], Result], request: Request) -> Result:
        can_store_frames = not (request.shared or self.is_stencil)

        def both_ways(
            build: Callable[[SparseRows, Pair, jax.Array], Multiply],
            flat: Flag,
            exact: bool = False,
        ) -> Result:
            (row_frame, col_frame), (u, v) = request.frames, request.typical
            times = build(self.rows.energies(request.scale), (row_frame, col_frame), v)
            back = build(self.cols.energies(request.scale), (col_frame, row_frame), u)
            return use(Products(times, back, flat, exact))

        def rebuilt() -> Result:
            return both_ways(SparseRows.rebuilt, request.flat)

        def unframed() -> Result:
            return both_ways(lambda rows, *_: rows.unframed(), flat=True)

        def fast() -> Result:
            if can_store_frames:
                return both_ways(SparseRows.framed, request.flat)
            if request.flat is False:
                return rebuilt()
            return branch(batch_max(jnp.logical_not(request.flat)), rebuilt, unframed)

        def exact() -> Result:
            return both_ways(
                lambda rows, frames, _: functools.partial(rows.exact, frames, known_dear=True),
                request.flat,
                exact=True,
            )

        if not self.rows.may_be_dear:
            return fast()
        return branch(batch_max(jnp.asarray(request.cancels)), exact, fast)

    def c_transform(self, scale: Scale, g: jax.Array) -> jax.Array:
        return self.rows.energies(scale).c_transform(g)

    def expm1_times(self, reference: jax.Array, reg: jax.Array, x: jax.Array) -> jax.Array:
        # With b the background's entry, an entry is b + (1 + b) expm1((background - C) / reg).
        common = jnp.expm1((reference - self.rows.background) / reg)
        entries = self.rows.relative(lambda cost, background: jnp.expm1((background - cost) / reg))
        return common * x.sum() + (1 + common) * self.rows.multiply(entries, x)

    def needs_frames_first(self, reg: jax.Array, is_cold: Flag) -> Flag:
        return True

    def is_flat(self, reg: jax.Array) -> Flag:
        limit = _FLAT_RANGE * int(np.finfo(reg.dtype).maxexp)
        return ~self.cost_range.forbids & (self.cost_range.span * bits_per_unit(reg) <= limit)

    def has_dear_entries(self, reg: jax.Array) -> Flag:
        return self.rows.is_dear(reg)

    def cancels(self, scale: Scale, frames: Pair, x: jax.Array, product: jax.Array) -> Flag:
        left, right = rank_one_factors(energy(self.rows.background, *scale), frames, x)
        return ~everywhere(jnp.asarray(Product(product, left * (right * x).sum()).is_safe()))
